"""`crjax.load_run`: a run folder as a result."""

import sys
import warnings
from collections.abc import Collection
from os import PathLike
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from crjax.errors import InputError, flag, printable
from crjax.loss.layout import named_arrays
from crjax.options import checked_folder
from crjax.pytrees import PyTree
from crjax.runs import older_folders
from crjax.runs.identity import base_arrays, changed_base_array
from crjax.runs.leaves import Arrays
from crjax.runs.result import LoadedRun
from crjax.runs.stored_run import SavedArrays, StoredRun


def load_run(folder: str | PathLike[str], like: PyTree = None, *, best: bool = False) -> LoadedRun:
    """Read a run's folder. It runs none of the run's code, and changes nothing in the folder.

    Args:
        folder: the `output` of a run. If that is live or was killed, the parameters are those of
            its newest checkpoint. A killed run could not record that, and gets the status "killed".
        like: a pytree or an NNX model with the structure of the run's, and with its frozen
            parameters. It is not changed.
        best: read the parameters that the option `keep_best` has kept, in place of the last.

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
    run = StoredRun(checked_folder("folder", folder))
    saved = run.best_arrays() if flag("best", best) else run.newest_arrays()
    if like is not None and not saved.params:
        raise InputError(f"The run in {run.path} has saved no parameters yet. Leave like out.")
    return LoadedRun(
        params=saved.params if like is None else _filled(like, saved, run),
        metrics=run.metrics,
        state=saved.state or None,
        step=saved.step,
        optimizer_state=None,
        origin=None,
        transport=run.manifest.get("transport"),
        folder=run.path.absolute(),
        manifest=run.manifest,
        is_best=best,
    )


def _filled(like: PyTree, saved: SavedArrays, run: StoredRun) -> PyTree:
    """`like` with the stored arrays. Leaves that were not trained keep their values."""
    statistics = {
        name.removeprefix("model/"): array
        for name, array in saved.state.items()
        if name.startswith("model/")
    }
    nnx, stored = sys.modules.get("flax.nnx"), saved.params
    if nnx and isinstance(like, nnx.Module):
        model = nnx.clone(like)
        filled, others = _with_arrays(nnx.state(model), stored | statistics, run)
        nnx.update(model, filled)
        _check_frozen(others, named_arrays(nnx.state(model, nnx.Param)).keys(), run)
        return model
    if run.config and hasattr(like, "keys") and "params" in like:  # a Linen model's variables
        stored = {f"params/{name}": array for name, array in stored.items()}
        stored |= {f"batch_stats/{name}": array for name, array in statistics.items()}
    filled, others = _with_arrays(like, stored, run)
    if others and not run.config:  # a plain pytree is trained as a whole
        raise _does_not_fit(run, f"it has no {min(others)}", stored)
    _check_frozen(others, others.keys(), run)
    return filled


def _with_arrays(tree: PyTree, stored: Arrays, run: StoredRun) -> tuple[PyTree, dict[str, Any]]:
    """The tree with the stored arrays, and by name its leaves for which there is none."""
    leaves, unused, others = named_arrays(tree), dict(stored), dict[str, Any]()
    for name, leaf in leaves.items():
        key = name if name in stored else older_folders.name_in_checkpoint(name)
        if key not in unused or (key != name and key in leaves):
            if np.size(leaf):
                others[name] = leaf
        elif unused[key].shape == np.shape(leaf):
            leaves[name] = _as_leaf(unused.pop(key), leaf)
        else:
            problem = f"{name} has the shape {unused[key].shape} there, and {np.shape(leaf)} here"
            raise _does_not_fit(run, problem, stored)
    if unused:
        raise _does_not_fit(run, f"like has no {min(unused)}", stored)
    return jax.tree.unflatten(jax.tree.structure(tree), leaves.values()), others


def _as_leaf(array: np.ndarray, like: Any) -> Any:
    """The stored values, unrounded: as a JAX array if JAX can hold their type."""
    dtype = getattr(like, "dtype", array.dtype)
    is_narrow = isinstance(dtype, np.dtype) and dtype.isbuiltin == 2  # these are stored as float32
    if is_narrow and np.array_equal(array.astype(dtype), array, equal_nan=True):
        array = array.astype(dtype)
    fits = jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
    return jnp.asarray(array) if fits and not isinstance(like, np.ndarray) else array


def _check_frozen(unstored: dict[str, Any], parameters: Collection[str], run: StoredRun) -> None:
    """Refuse leaves that the run had frozen with other values than those of `like`."""
    identity = run.identity_as_begun or {}
    if name := changed_base_array(identity, base_arrays(unstored)):
        raise InputError(
            f"like does not fit the run in {run.path}, which had other values in the frozen "
            f"parameter {name}. Build it as for that run, with the same seed or pretrained weights."
        )
    known = identity.get("base", {})
    unknown = [x for x in unstored if x in parameters and x.removeprefix("params/") not in known]
    if unknown:
        warnings.warn(
            f"The run in {run.path} did not train {printable(', '.join(unknown), 200)}, and has no "
            "record of their values. Those of like are right only if the run had the same.",
            stacklevel=4,
        )


def _does_not_fit(run: StoredRun, problem: str, stored: Arrays) -> InputError:
    return InputError(
        f"like does not fit the run in {run.path}: {problem}. Build it as for that run, whose "
        f"arrays are {printable(', '.join(stored), 200)}."
    )
