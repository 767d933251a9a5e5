"""Converting between a training state and the flat dict of NumPy arrays that a checkpoint holds.

The arrays do not tell each leaf's type, so a checkpoint stores the types too. For one that has
none, they are inferred from the state before step 0.
"""

import json
from collections.abc import Mapping
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from crjax.errors import InputError
from crjax.gradient.inputs import is_key, plain
from crjax.gradient.layout import PyTree, leaf_name
from crjax.training.step import TrainingState
from crjax.training.storage.folder import storable

Arrays = dict[str, np.ndarray]
_PYTHON_TYPES = ("bool", "int64", "float64", "complex128")


class LeafType(NamedTuple):
    """A leaf's dtype and the kind of value that holds it. Both decide how arithmetic rounds."""

    dtype: str
    kind: Literal["jax", "weak", "numpy", "python"]  # "weak" is a weakly typed JAX array

    @classmethod
    def of(cls, leaf: ArrayLike) -> "LeafType":
        if isinstance(leaf, jax.Array):
            return cls(leaf.dtype.name, "weak" if leaf.weak_type else "jax")
        is_numpy = isinstance(leaf, np.ndarray | np.generic)
        return cls(np.asarray(leaf).dtype.name, "numpy" if is_numpy else "python")

    def restore(self, stored: np.ndarray) -> ArrayLike:
        """The stored values as a leaf of this type."""
        values = stored.astype(jnp.dtype(self.dtype))
        if self.kind == "python":
            return values.item()
        if self.kind == "numpy":
            return values[()]
        array = jnp.asarray(values)
        if self.kind == "weak":
            # An array is weakly typed if it comes from a Python number, and `set` keeps that.
            weak = jnp.full(array.shape, values.flat[0].item())
            return weak.at[...].set(array) if weak.dtype == array.dtype else array
        return array


def encode_types(leaves: Mapping[str, ArrayLike]) -> np.ndarray:
    """The types of these leaves, apart from PRNG keys, as the bytes of a JSON object."""
    types = {name: LeafType.of(leaf) for name, leaf in leaves.items() if not is_key(leaf)}
    return np.frombuffer(json.dumps(types).encode(), np.uint8)


def decode_types(encoded: np.ndarray) -> dict[str, LeafType]:
    """The inverse of `encode_types`."""
    entries = json.loads(encoded.tobytes())
    return {name: LeafType(dtype=dtype, kind=kind) for name, (dtype, kind) in entries.items()}


def _inferred_type(stored: np.ndarray, first: ArrayLike) -> LeafType:
    """The type of the leaf before step 0, or that of the stored array if the first would round."""
    like = LeafType.of(first)
    with np.errstate(invalid="ignore", over="ignore"):
        is_lossless = np.array_equal(like.restore(stored), stored, equal_nan=True)
    if is_lossless:
        return like
    return LeafType(stored.dtype.name, "jax" if like.kind == "weak" else like.kind)


def named_leaves(state: TrainingState) -> dict[str, PyTree]:
    """The leaves under the names that they have in a checkpoint."""
    leaves = jax.tree.leaves_with_path(state)
    return {_name(path): leaf for path, leaf in leaves}


def stored_form(leaf: ArrayLike) -> np.ndarray:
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
    # Earlier releases kept only the statistics among a model's variables, and froze the others.
    unsaved = _model_variables(like) - arrays.keys()
    _check_shapes(arrays, {name: leaf for name, leaf in named.items() if name not in unsaved})
    change = _dtype_change(arrays, types, named)
    if change and not may_convert:
        raise InputError(
            f"{change}, so this run cannot resume it. Pass parameters of the same dtype, or "
            "continue in the new one with start=FOLDER and another output."
        )

    def restored(name: str, first: PyTree) -> ArrayLike:
        if name not in arrays:  # an empty array, or a variable that was frozen
            return first
        stored = arrays[name]
        if is_key(first):
            return jax.random.wrap_key_data(jnp.asarray(stored), impl=jax.random.key_impl(first))
        part = name.split(".")[0]
        if name in types and not change:
            return types[name].restore(stored)
        if part == "state":
            return _state_leaf(stored, first, may_round=bool(change))
        if part == "optimizer" and not change:
            return _inferred_type(stored, jnp.asarray(first)).restore(stored)
        return jnp.asarray(stored, jnp.result_type(first))

    leaves = [restored(name, leaf) for name, leaf in named.items()]
    return jax.tree.unflatten(jax.tree.structure(like), leaves)._replace(step=int(arrays["step"]))


def _model_variables(state: TrainingState) -> set[str]:
    """The names of the leaves of the loss's state that are NNX variables."""
    paths = (
        path for path, _ in jax.tree.leaves_with_path(state._replace(params=None, optimizer=None))
    )
    return {_name(path) for path in paths if path[-1] == jax.tree_util.GetAttrKey("value")}


def _name(path: jax.tree_util.KeyPath) -> str:
    return leaf_name(path).replace("/", ".")


def _check_shapes(arrays: Arrays, named: dict[str, PyTree]) -> None:
    wanted = {name: stored_form(leaf).shape for name, leaf in named.items() if np.size(leaf)}
    if odd := set(wanted.items()) ^ {(name, array.shape) for name, array in arrays.items()}:
        raise InputError(
            f"The checkpoint does not fit this model and optimizer: they differ in {min(odd)[0]}. "
            "Continue with those that the run had, or start anew with output=."
        )


def _dtype_change(
    arrays: Arrays, types: dict[str, LeafType], named: dict[str, PyTree]
) -> str | None:
    """Describes the first parameter whose dtype is not the checkpoint's, if there is one."""
    for name, leaf in named.items():
        if name.split(".")[0] != "params" or name not in arrays:
            continue
        stored = arrays[name]
        if name in types:
            old = types[name].dtype
        elif stored.dtype == stored_form(leaf).dtype:  # float32 may stand for bfloat16
            old = _inferred_type(stored, leaf).dtype
        else:
            old = stored.dtype.name
        if old != leaf.dtype.name:
            return f"The checkpoint has {name} in {old}, and the given one is {leaf.dtype.name}"
    return None


def _state_leaf(stored: np.ndarray, first: ArrayLike, may_round: bool) -> ArrayLike:
    """A leaf of the loss's state whose type was not saved, or is not to be kept.

    `update_state` may have changed its type, and may compute in Python's or NumPy's 64 bits.
    """
    if stored_form(first).dtype != np.asarray(first).dtype:
        return (LeafType.of(first) if may_round else _inferred_type(stored, first)).restore(stored)
    if isinstance(first, jax.Array):
        return jnp.asarray(stored)
    is_python = type(first) in (bool, int, float, complex)
    return stored.item() if is_python and stored.dtype.name in _PYTHON_TYPES else stored.copy()[()]
