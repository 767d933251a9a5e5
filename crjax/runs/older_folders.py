"""Reading what earlier releases wrote, by filling in what their run folders lack.

Such a folder has no identity.json, and its checkpoints have no `about`. The tests keep examples.
"""

import re
import warnings
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from crjax.errors import BadRow, InputError, log
from crjax.loss.checks.optimizers import extra_arguments, trial_update
from crjax.loss.jaxprs import changes
from crjax.pytrees import PyTree, is_key
from crjax.rows.batches import as_rows
from crjax.rows.identity import digest
from crjax.rows.source import Source, source_of
from crjax.rows.store import spread_rows
from crjax.runs.checkpoints import Checkpoint, saved_checkpoints, settings_of
from crjax.runs.folder import read_npz, read_yaml, storable
from crjax.runs.identity import Record, RunIdentity
from crjax.runs.leaves import Arrays, LeafType, named_leaves
from crjax.runs.state import TrainingState

_PYTHON_TYPES = ("bool", "int64", "float64", "complex128")


def completed_manifest(path: Path, manifest: dict[str, Any]) -> dict[str, Any]:
    """The manifest with the keys `files`, `scheme`, `exact`, `epoch_history` and `step`."""
    files = ["params.npz", "state.npz"]
    files += ["config.yaml", "preprocessing.npz"] if _is_of_config(manifest) else []
    scheme = manifest.get("scheme") or read_yaml(path / "config.yaml")["scheme"]
    missing = {
        "files": [name for name in files if (path / name).exists()],
        "scheme": scheme,
        "exact": scheme["name"] != "sgd",
        "epoch_history": [{"step": 0, "epoch": 0, "order": manifest.get("epoch_order")}],
    }
    if "params.npz" in missing["files"]:
        steps = [int(x.name) for x in saved_checkpoints(path / "checkpoints") if x.is_dir()]
        lines = path / "metrics.jsonl"
        missing["step"] = max(steps) if steps else lines.read_bytes().count(b"\n")
    return missing | manifest


def identity(path: Path) -> Record:
    """As much of an identity's record as the folder shows."""
    classes = read_npz(path / "preprocessing.npz").get("classes")
    return {"classes": None if classes is None else classes.tolist()}


def difference(
    path: Path, manifest: dict[str, Any], ours: RunIdentity, upgraded: bool
) -> str | None:
    """What differs from the digests that the manifest has in place of an identity, in words."""
    problem, of_config = ours.problem, ours.description.model
    data = as_rows(problem.data, by_name=True)[0]
    source = source_of(data)
    found = digest([np.int64(len(source)), *source.sample] if source else data)
    old_blocks = manifest.get("source_sha256") or ()
    blocks = zip(old_blocks, _block_digests(source), strict=False) if source else ()
    if manifest.get("data_sha256", found) != found or any(a and b and a != b for a, b in blocks):
        return "other data"
    model = of_config or {"group_size": problem.group_size, "frozen": digest(problem.frozen)}
    if manifest.get("model", model) != model:
        return "another model"
    if manifest.get("loss_sha256", ours.loss.digest) == ours.loss.digest:
        return None
    if not (of_config or upgraded or _is_traced_anew(ours)):
        return "another model or loss"
    warnings.warn(
        f"The run in {path} is from an earlier release, whose record of your own loss or model "
        "cannot be compared. It is taken to be unchanged.",
        stacklevel=2,
    )
    return None


def renamed_statistics(manifest: dict[str, Any], state: Arrays) -> Arrays:
    """The arrays of a state, in which a config's statistics were not yet under `model/`."""
    return {f"model/{name}": x for name, x in state.items()} if _is_of_config(manifest) else state


def parts_of(path: Path, checkpoint: Checkpoint) -> tuple[Arrays, Arrays]:
    """The evaluation point and the state."""
    leaves = dict(checkpoint.leaves)
    for prefix in [name.removesuffix("b1") for name in leaves if name.endswith(".b1")]:
        if f"{prefix}weight_sum" in leaves:  # the state of a schedule-free optimizer
            leaves |= _averaged(path, leaves, prefix)

    def part(wanted: str) -> Arrays:
        found = {key: array for key, array in leaves.items() if key.split(".")[0] == wanted}
        return {name_in_checkpoint(x.partition(".")[2]) or "params": found[x] for x in found}

    return part("params"), part("state")


def name_in_checkpoint(name: str) -> str:
    """A leaf's path as far as a checkpoint tells it, which wrote both dots and slashes as dots."""
    return name.replace(".", "/")


def completed(
    checkpoint: Checkpoint, like: TrainingState, optimizer: optax.GradientTransformation
) -> Checkpoint:
    """The checkpoint with all the leaves of `like`, their types, and the optimizer's settings."""
    named = named_leaves(like)

    def renamed(name: str) -> str:
        new = name.replace("state.", "state.model.", 1)
        return new if name.startswith("state.") and name not in named and new in named else name

    leaves = {renamed(name): array for name, array in checkpoint.leaves.items()}
    types = {renamed(name): kind for name, kind in checkpoint.types.items()}
    for name, first in named.items():
        # Of a model's variables, only the statistics were kept, and the others were frozen.
        if name.startswith("state.model.") and np.size(first):
            leaves.setdefault(name, storable(first))
        if name in leaves and name not in types and not is_key(first):
            types[name] = _inferred_type(name.split(".")[0], leaves[name], first)
    configured = dict(checkpoint.configured)
    for name, new in settings_of(like).items():
        if name in configured or name not in leaves or np.array_equal(leaves[name], new):
            continue
        if _is_changed_by_steps(name, optimizer, like):
            log.warning(
                "%s stays at the checkpoint's %s, not the config's %s, since the optimizer "
                "may have set it. From the next checkpoint on, a change in the config wins.",
                name,
                leaves[name],
                new,
            )
        else:
            configured[name] = leaves[name]
    return checkpoint._replace(leaves=leaves, types=types, configured=configured)


def swept_values(name: str) -> dict[str, str]:
    """Those of a sweep's run, from the name of its folder, unless that had to end in a hash."""
    pairs = [part.split("=", 1) for part in name.split(",")]
    is_plain = all(len(pair) == 2 for pair in pairs) and not re.search("-[0-9a-f]{8}$", name)
    return dict(pairs) if is_plain else {}


def _is_traced_anew(ours: RunIdentity) -> bool:
    """Whether the same loss had another trace: one inside `jit`, or with variables kept frozen."""
    problem, function = ours.problem, ours.given_loss
    while hasattr(function, "func") or hasattr(function, "__func__"):  # a partial or a method
        function = getattr(function, "func", None) or function.__func__
    has_variables = ours.has_model_state and not problem.group_size
    is_jitted = isinstance(function, jax.stages.Wrapped)
    return is_jitted or has_variables or problem.loss.properties.after_forward is not None


def _is_of_config(manifest: dict[str, Any]) -> bool:
    return "name" in manifest.get("model", {})


def _block_digests(source: Source) -> list[str | None]:
    """A digest for each of 16 spread blocks of rows, or None for one with an unreadable row."""
    row_bytes = max(1, sum(leaf[:1].nbytes for leaf in source.sample))
    rows = spread_rows(len(source), blocks=16, block_rows=max(1, min(64, (1 << 20) // row_bytes)))
    digests: list[str | None] = []
    for block in np.array_split(rows, min(16, len(rows))):
        try:
            digests.append(digest(source.read(block)))
        except BadRow:
            digests.append(None)
    return digests


def _averaged(path: Path, leaves: Arrays, prefix: str) -> Arrays:
    """The evaluation point of the parameters that this schedule-free state is for."""
    b1, found = leaves[f"{prefix}b1"], {}
    for name, z in leaves.items():
        if f"{name}.".startswith(f"{prefix}z."):
            key = "params" + name.removeprefix(f"{prefix}z")
            if key not in leaves or leaves[key].shape != z.shape:
                raise InputError(
                    f"The run in {path} has not saved its evaluation point. Resume it first."
                )
            found[key] = ((leaves[key] - (1 - b1) * z) / b1).astype(leaves[key].dtype)
    return found


def _inferred_type(part: str, stored: np.ndarray, first: ArrayLike) -> LeafType:
    """The type of the leaf before step 0, or that of the stored array if the first would round."""
    like = LeafType.of(jnp.asarray(first) if part == "optimizer" else first)
    as_stored = LeafType(stored.dtype.name, "jax" if like.kind == "weak" else like.kind)
    is_widened = storable(first).dtype != np.asarray(first).dtype  # as bfloat16 is
    if part == "state" and not is_widened:  # `update_state` may have changed its type
        is_numpy = like.kind == "python" and stored.dtype.name not in _PYTHON_TYPES
        return as_stored._replace(kind="numpy") if is_numpy else as_stored
    if part == "params" and stored.dtype != storable(first).dtype:
        return as_stored
    with np.errstate(invalid="ignore", over="ignore"):
        return like if np.array_equal(like.restore(stored), stored, equal_nan=True) else as_stored


def _is_changed_by_steps(
    name: str, optimizer: optax.GradientTransformation, like: TrainingState
) -> bool:
    """Whether the optimizer's update may change this leaf of its state."""
    leaves, structure = jax.tree.flatten(like.optimizer)
    keywords = extra_arguments(optimizer, like.params)

    def step(leaves: list[jax.Array], params: PyTree) -> list[jax.Array]:
        before = jax.tree.unflatten(structure, leaves)
        return jax.tree.leaves(trial_update(optimizer, keywords, params, before, params)[1])

    flags = jax.tree.unflatten(structure, changes(jax.make_jaxpr(step)(leaves, like.params)))
    return named_leaves(like._replace(optimizer=flags))[name]
