"""The state from which a run resumes or starts a stored run, if their identities allow that."""

import optax

from crjax.errors import InputError
from crjax.runs import older_folders
from crjax.runs.checkpoints import Checkpoint
from crjax.runs.identity import RunIdentity
from crjax.runs.state import TrainingState
from crjax.runs.stored_run import StoredRun


def resumed_state(
    stored: StoredRun,
    identity: RunIdentity,
    like: TrainingState,
    optimizer: optax.GradientTransformation,
) -> TrainingState | None:
    """The stored run's newest checkpoint, in the structure of `like`, or None if it has none.

    Raises:
        InputError: if the run that wrote it had another identity.
    """
    _check_parameters_fit(stored, identity)
    difference, state = compare(stored, identity, like, optimizer)
    if difference:
        start = f" To continue from it on purpose, also pass start={stored.path}."
        raise InputError(
            f"The run in {stored.path} has {difference}, so this one is not the same run. Go back "
            f"to what it had, or choose another output.{start if stored.checkpoint else ''}"
        )
    return state


def compare(
    stored: StoredRun,
    identity: RunIdentity,
    like: TrainingState,
    optimizer: optax.GradientTransformation,
) -> tuple[str | None, TrainingState | None]:
    """What differs in the stored run, in words, and if nothing does, its newest checkpoint."""
    if not (stored.checkpoint or stored.manifest.get("step") or stored.has_metrics):
        return None, None  # it never took a step
    record, upgraded = stored.identity, stored.has_other_versions
    if record:
        upgraded |= identity.has_other_packages(record)
        difference = identity.parameter_mismatch(record)
        difference = difference or identity.input_difference(record, upgraded)
    else:
        difference = older_folders.difference(stored.path, stored.manifest, identity, upgraded)
    if difference:
        return difference, None
    state = stored.checkpoint and _state_in(stored.checkpoint, like, optimizer, may_convert=False)
    if record and identity.has_other_loss(record, state, upgraded):
        return "another model or loss", None
    return None, state


def started_state(
    stored: StoredRun,
    identity: RunIdentity,
    like: TrainingState,
    optimizer: optax.GradientTransformation,
) -> TrainingState:
    """The newest checkpoint of another run, which may have had other data and another loss."""
    if not stored.checkpoint:
        raise InputError(f"start is {stored.path}, which has no checkpoint. Name a run with one.")
    _check_parameters_fit(stored, identity)
    return _state_in(stored.checkpoint, like, optimizer, may_convert=True)


def _check_parameters_fit(stored: StoredRun, identity: RunIdentity) -> None:
    record = stored.identity or older_folders.identity(stored.path)
    if difference := identity.parameter_mismatch(record):
        raise InputError(
            f"The run in {stored.path} has {difference}, so its parameters would mean something "
            "else here. Go back to what it had, or train anew in another folder."
        )


def _state_in(
    checkpoint: Checkpoint,
    like: TrainingState,
    optimizer: optax.GradientTransformation,
    may_convert: bool,
) -> TrainingState:
    if not checkpoint.about:
        checkpoint = older_folders.completed(checkpoint, like, optimizer)
    return checkpoint.restored(like, may_convert)
