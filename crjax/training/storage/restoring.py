"""Turning a checkpoint's flat arrays back into a training state."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from crjax.errors import InputError
from crjax.gradient.inputs import is_key, plain
from crjax.gradient.layout import leaf_name
from crjax.training.step import TrainingState
from crjax.training.storage.folder import storable
from crjax.training.storage.leaf_types import LeafType, guess_type

Arrays = dict[str, np.ndarray]
_PYTHON_TYPES = ("bool", "int64", "float64", "complex128")


def named_leaves(state: TrainingState) -> dict[str, Any]:
    """The leaves under the names that they have in a checkpoint."""
    leaves = jax.tree.leaves_with_path(state)
    return {leaf_name(path).replace("/", "."): leaf for path, leaf in leaves}


def stored_form(leaf: Any) -> np.ndarray:
    """The array that a checkpoint holds for this leaf."""
    return storable(plain(leaf))


def restored_state(
    arrays: Arrays, types: dict[str, LeafType], like: TrainingState, may_convert: bool
) -> TrainingState:
    """The arrays in the structure of `like`, each with the type that it had when it was saved.

    If the parameters had other dtypes than those of `like`, all leaves get the types of `like`.

    Raises:
        InputError: if the names or shapes differ, or such dtypes do without `may_convert`.
    """
    named = named_leaves(like)
    _check_shapes(arrays, named)
    change = _dtype_change(arrays, types, named)
    if change and not may_convert:
        raise InputError(
            f"{change}, so this run cannot resume it. Pass parameters of the same dtype, or go on "
            "in the new one with start=FOLDER and another output."
        )

    def restored(name: str, first: Any) -> Any:
        if name not in arrays:  # an empty array
            return first
        stored = arrays[name]
        if is_key(first):
            return jax.random.wrap_key_data(jnp.asarray(stored), impl=jax.random.key_impl(first))
        part = name.split(".")[0]
        if name in types and not change:
            return types[name].restore(stored)
        if part == "state":
            return _as_state(stored, first, may_round=bool(change))
        if part == "optimizer" and not change:
            return guess_type(stored, jnp.asarray(first)).restore(stored)
        return jnp.asarray(stored, jnp.result_type(first))

    leaves = [restored(name, leaf) for name, leaf in named.items()]
    return jax.tree.unflatten(jax.tree.structure(like), leaves)._replace(step=int(arrays["step"]))


def _check_shapes(arrays: Arrays, named: dict[str, Any]) -> None:
    wanted = {name: stored_form(leaf).shape for name, leaf in named.items() if np.size(leaf)}
    if odd := set(wanted.items()) ^ {(name, array.shape) for name, array in arrays.items()}:
        raise InputError(
            f"The checkpoint does not fit this model and optimizer: they differ in {min(odd)[0]}. "
            "Go on with those that the run had, or start anew with output=."
        )


def _dtype_change(arrays: Arrays, types: dict[str, LeafType], named: dict[str, Any]) -> str | None:
    """Describes the first parameter whose dtype is not the checkpoint's, if there is one."""
    for name, leaf in named.items():
        if name.split(".")[0] != "params" or name not in arrays:
            continue
        stored = arrays[name]
        if name in types:
            old = types[name].dtype
        elif stored.dtype == stored_form(leaf).dtype:  # float32 may stand for bfloat16
            old = guess_type(stored, leaf).dtype
        else:
            old = stored.dtype.name
        if old != leaf.dtype.name:
            return f"The checkpoint has {name} in {old}, and the given one is {leaf.dtype.name}"
    return None


def _as_state(stored: np.ndarray, first: Any, may_round: bool) -> Any:
    """A leaf of the loss's state whose type was not saved, or is not to be kept.

    `update_state` may have changed its type, and may compute in Python's or NumPy's 64 bits.
    """
    if stored_form(first).dtype != np.asarray(first).dtype:
        return (LeafType.of(first) if may_round else guess_type(stored, first)).restore(stored)
    if isinstance(first, jax.Array):
        return jnp.asarray(stored)
    is_python = type(first) in (bool, int, float, complex)
    return stored.item() if is_python and stored.dtype.name in _PYTHON_TYPES else stored.copy()[()]
