"""`crjax.load_run`: a run folder as a result."""

import sys
import warnings
import zipfile
from os import PathLike
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from crjax.errors import InputError
from crjax.gradient.layout import PyTree, leaf_name
from crjax.training.options import checked_folder
from crjax.training.result import LoadedRun
from crjax.training.storage.checkpoints import Checkpoints
from crjax.training.storage.folder import is_abandoned, read_manifest, read_metrics
from crjax.training.storage.leaves import Arrays


def load_run(folder: str | PathLike[str], like: PyTree = None) -> LoadedRun:
    """Read a run's folder. It runs none of the run's code, and changes nothing in the folder.

    Args:
        folder: the `output` of a run. If that is live or was killed, the parameters are those of
            its newest checkpoint. A killed run could not record that, and gets the status "killed".
        like: a pytree or an NNX model with the structure of the run's. It is not changed.

    Returns:
        A result with the run's `metrics`, `manifest`, `step`, `params` and `state`. With `like`,
        `params` has its form, and includes any running statistics. Without it, `params` is a dict
        of NumPy arrays by their paths, as `state` always is. It may be passed as `start`.

    Examples:
        >>> import crjax, numpy as np, optax, tempfile
        >>> folder, params = tempfile.TemporaryDirectory(), {"w": 0.0}
        >>> job = lambda p, x: (p["w"] - x) ** 2, params, optax.sgd(0.5), np.ones(3)
        >>> _ = crjax.simulate(*job, crjax.MasterWorker(1), steps=2, output=folder.name)
        >>> run = crjax.load_run(folder.name, like=params)
        >>> print(run.params["w"], run.step, run.manifest["status"], run.metrics[0]["loss"])
        1.0 2 finished 1.0
        >>> folder.cleanup()
    """
    path = checked_folder("folder", folder)
    was_abandoned = is_abandoned(path)
    manifest, metrics = read_manifest(path), read_metrics(path)
    step, params, state = _newest_arrays(path, has_ended=manifest.get("status") != "running")
    # Asked before and after, since the run may have just ended, or just begun.
    if manifest.get("status") == "running" and was_abandoned and is_abandoned(path):
        manifest["status"] = "killed"
    if like is not None and not params:
        raise InputError(f"The run in {path} has saved no parameters yet. Leave like out.")
    return LoadedRun(
        params=params if like is None else _filled(like, params, state, path),
        metrics=metrics,
        state=state or None,
        step=step,
        optimizer_state=None,
        origin=None,
        transport=manifest.get("transport"),
        folder=path.absolute(),
        manifest=manifest,
    )


def _newest_arrays(path: Path, has_ended: bool) -> tuple[int, Arrays, Arrays]:
    """The step, the parameters and the state. A run updates its .npz files only as it ends."""
    checkpoints, saved = Checkpoints(path / "checkpoints"), path / "params.npz"
    if has_ended and saved.exists() and not checkpoints.has_newer_copy():
        step = checkpoints.newest_step()
        step = len(read_metrics(path)) if step is None else step
        return step, _read_arrays(saved), _read_arrays(path / "state.npz")
    arrays = checkpoints.newest_arrays()

    def part(name: str) -> Arrays:
        found = {key: array for key, array in arrays.items() if key.split(".")[0] == name}
        return {key.partition(".")[2].replace(".", "/") or "params": x for key, x in found.items()}

    return int(arrays.get("step", 0)), part("params"), part("state")


def _read_arrays(path: Path) -> Arrays:
    if not path.exists():
        return {}
    try:
        with np.load(path, allow_pickle=False) as arrays:
            return dict(arrays)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} cannot be read ({error}). Restore it.") from None


def _filled(like: PyTree, params: Arrays, state: Arrays, path: Path) -> PyTree:
    """`like` with the stored arrays. Leaves that were not trained keep their values."""
    # Statistics are under `model/` in a run from Python, and Linen's are a collection of their own.
    is_config = (path / "config.yaml").exists()
    statistics = {
        name.removeprefix("" if is_config else "model/"): array
        for name, array in state.items()
        if is_config or name.startswith("model/")
    }
    nnx = sys.modules.get("flax.nnx")
    if nnx and isinstance(like, nnx.Module):
        model, stored = nnx.clone(like), params | statistics
        nnx.update(model, _with_arrays(nnx.state(model), stored, path))
        _warn_of_unstored(nnx.state(model, nnx.Param), stored, path)
        return model
    if is_config and hasattr(like, "keys") and "params" in like:
        params = {f"params/{name}": array for name, array in params.items()}
        params |= {f"batch_stats/{name}": array for name, array in statistics.items()}
    filled = _with_arrays(like, params, path)
    if missing := _unstored(like, params):
        if not is_config:  # a plain pytree is trained as a whole
            raise _does_not_fit(path, f"it has no {missing[0]}", params)
        _warn_of_unstored(like, params, path)
    return filled


def _with_arrays(tree: PyTree, stored: Arrays, path: Path) -> PyTree:
    unused = {_key(name): name for name in stored}

    def replace(leaf_path: jax.tree_util.KeyPath, leaf: Any) -> Any:
        if (name := unused.pop(_key(leaf_name(leaf_path)), None)) is None:
            return leaf
        if stored[name].shape != np.shape(leaf):
            problem = f"{name} has the shape {stored[name].shape} there, and {np.shape(leaf)} here"
            raise _does_not_fit(path, problem, stored)
        return _as_leaf(stored[name], leaf)

    filled = jax.tree.map_with_path(replace, tree)
    if unused:
        raise _does_not_fit(path, f"like has no {min(unused.values())}", stored)
    return filled


def _key(name: str) -> str:
    """A name as far as a checkpoint keeps it, which writes slashes as dots."""
    return name.replace(".", "/")


def _as_leaf(array: np.ndarray, like: Any) -> Any:
    """The stored values, unrounded: as a JAX array if JAX can hold their type."""
    dtype = getattr(like, "dtype", array.dtype)
    is_narrow = isinstance(dtype, np.dtype) and dtype.isbuiltin == 2  # these are stored as float32
    if is_narrow and np.array_equal(array.astype(dtype), array, equal_nan=True):
        array = array.astype(dtype)
    fits = jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
    return jnp.asarray(array) if fits and not isinstance(like, np.ndarray) else array


def _unstored(tree: PyTree, stored: Arrays) -> list[str]:
    keys = set(map(_key, stored))
    names = (leaf_name(path) for path, leaf in jax.tree.leaves_with_path(tree) if np.size(leaf))
    return [name for name in names if _key(name) not in keys]


def _warn_of_unstored(tree: PyTree, stored: Arrays, path: Path) -> None:
    if names := _unstored(tree, stored):
        more = f" and {len(names) - 1} more" * (len(names) > 1)
        warnings.warn(
            f"The run in {path} did not train {names[0]}{more}, so the values are those of like. "
            "That is right only if they were frozen in the run, with the same values.",
            stacklevel=4,
        )


def _does_not_fit(path: Path, problem: str, stored: Arrays) -> InputError:
    listed = ", ".join(list(stored)[:6]) + ", ..." * (len(stored) > 6)
    return InputError(
        f"like does not fit the run in {path}: {problem}. Build it as for that run, whose arrays "
        f"are {listed}."
    )
