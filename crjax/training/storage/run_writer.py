"""Writing a run's folder: its metrics, TensorBoard events, checkpoints and last parameters."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import optax

from crjax.errors import InputError
from crjax.gradient.layout import leaf_name
from crjax.gradient.problem import Problem
from crjax.schemes import Scheme
from crjax.training import interrupts
from crjax.training.optimizers import evaluation_point
from crjax.training.step import TrainingState
from crjax.training.storage.checkpoints import Checkpoints
from crjax.training.storage.epoch_history import EpochHistory
from crjax.training.storage.folder import RunFolder, plain_values, read_manifest
from crjax.training.storage.identity import RunIdentity

if TYPE_CHECKING:
    from crjax.training.storage.tensorboard import EventWriter

# Another version of one of these may trace the same loss in another way.
_TRACED_PACKAGES = ("crjax", "jax", "flax", "optax")


class RunWriter:
    """Writes all the files of one run, and keeps them consistent with each other.

    Making one locks the folder. The run that the folder holds stays as it is until `begin`.
    """

    def __init__(
        self, path: Path, *, resume: bool, checkpoint_every: int, tensorboard: bool
    ) -> None:
        self.folder = RunFolder(path, resume)
        self._checkpoints = Checkpoints(path / "checkpoints")
        self._every, self._tensorboard = checkpoint_every, tensorboard
        self._events: EventWriter | None = None
        self.has_begun = False
        self.elapsed_before = 0.0
        """The seconds that the steps before `begin` took, in earlier runs in this folder."""

    def restore(
        self, like: TrainingState, optimizer: optax.GradientTransformation, identity: RunIdentity
    ) -> TrainingState | None:
        """The newest checkpoint, in the structure of `like`, or None if there is none.

        Raises:
            InputError: if the folder's run has another identity.
        """
        folder = self.folder
        if difference := identity.difference(folder.manifest):
            config = folder.path / "config.yaml"
            raise InputError(
                f"The run in {folder.path} has {difference}, so this one cannot resume it. Use "
                f"{config if config.exists() else 'the same'}, or start anew with output=."
            )
        state = self._checkpoints.restore(like, optimizer)
        old, new = folder.earlier_versions, folder.manifest["versions"]
        comparable = all(old.get(name) == new.get(name) for name in _TRACED_PACKAGES)
        if state is not like and comparable and identity.has_other_loss(folder.manifest):
            warnings.warn(
                f"The loss does not compute what it did when the run in {folder.path} was saved, "
                "so the earlier steps may have minimised something else. If that is not meant, "
                "go back to the earlier loss and model, or start anew with output=.",
                stacklevel=2,
            )
        folder.manifest |= {key: value for key, value in asdict(identity).items() if value}
        return None if state is like else state

    def begin(self, step: int, problem: Problem, history: EpochHistory, transport: str) -> None:
        """Begin to write at `step`. What the folder holds of that and later steps is dropped."""
        self.elapsed_before = self.folder.rewind(step)
        self.has_begun = True
        self.folder.manifest |= {
            "transport": transport,
            "rows": problem.sampler.rows,
            "scheme": plain_values(problem.scheme.to_config()),
            "exact": problem.scheme.exact,
            "code_matrices": _code_matrices(problem.scheme),
            **history.manifest_entries(),
            "reproducible": problem.reproducible,
            "heals": [
                heal for heal in self.folder.manifest.get("heals", []) if heal["step"] < step
            ],
        }
        if periods := self.folder.manifest.get("hosts"):
            self.folder.manifest["hosts"] = [x for x in periods if x["step"] < step]
        for heal in self.folder.manifest["heals"]:
            heal["until"] = min(heal.get("until", step), step)
        if self._tensorboard:
            from crjax.training.storage.tensorboard import EventWriter  # slow to import

            with self.folder.writing("tensorboard"):
                self._events = EventWriter(self.folder.path / "tensorboard", step)

    def add(self, metrics: Mapping[str, Any], before: TrainingState) -> None:
        """Write one step's metrics, and start a checkpoint if one is due.

        The checkpoint is of the state `before` the step, whose loss and gradient proved finite.
        """
        self._checkpoints.raise_error()
        self.folder.log(metrics)
        if heal := metrics.get("heal"):
            heals = [*self.folder.manifest["heals"], {"step": metrics["step"], **heal}]
            self.folder.write_manifest(heals=heals, dead=heal["dead"])
        if ranks := metrics.get("placement"):
            self.folder.write_manifest(ranks=ranks, hosts=self._host_periods(metrics))
        if self._events:
            with self.folder.writing("tensorboard"):
                self._events.log(plain_values(metrics))
        if self._every and before.step % self._every == 0:
            self._checkpoints.save_soon(before)

    def finish(self, state: TrainingState, status: str, dead: Sequence[int]) -> None:
        """Save the last state and the final manifest, and close."""
        with closing(self):
            if not self.has_begun:
                return
            try:
                self._save(state)
            except BaseException:
                status = "failed"
                raise
            finally:
                self.folder.write_manifest(status=status, dead=list(dead))

    def close(self) -> None:
        """Close the files, which unlocks the folder."""
        with suppress(OSError):  # each event was flushed, and any failure reported then
            if self._events:
                self._events.close()
        self._events = None
        self.folder.close()

    def _host_periods(self, metrics: Mapping[str, Any]) -> list[dict[str, Any]]:
        """The manifest's `hosts`, with an entry for this step if they have changed."""
        periods = self.folder.manifest.get("hosts", [])
        if periods and periods[-1]["workers"] == metrics["hosts"]:
            return periods
        began = metrics["elapsed"] - metrics["round_seconds"]
        return [*periods, {"step": metrics["step"], "elapsed": began, "workers": metrics["hosts"]}]

    def _save(self, state: TrainingState) -> None:
        if interrupts.terminated():  # the quick things first, for SIGKILL may follow at once
            self._checkpoints.save_plain_copy(state)
            self.folder.write_manifest(status="interrupted")
        point = evaluation_point(state.params, state.optimizer)
        for name, tree in ("params.npz", point), ("state.npz", state.state):
            if leaves := jax.tree.leaves_with_path(tree):
                self.folder.save_arrays(name, {leaf_name(path): leaf for path, leaf in leaves})
        self._checkpoints.save_now(state)


def _code_matrices(scheme: Scheme) -> list[list[list[float]]]:
    """A custom code's matrix for each number of children, so that plots need not run the code."""
    codes = {code.size: code for code in scheme.tree.codes if code.is_custom}
    return [code.groups[0].matrix.tolist() for code in codes.values()]


def state_in(
    path: Path, like: TrainingState, optimizer: optax.GradientTransformation
) -> TrainingState:
    """The newest checkpoint of the run in another folder, which is only read."""
    read_manifest(path)
    checkpoints = Checkpoints(path / "checkpoints")
    state = checkpoints.restore(like, optimizer, read_only=True, may_convert=True)
    if state is like:
        raise InputError(f"start is {path}, which has no checkpoint. Name a run that has one.")
    return state
