"""Converting between a training state and the flat dict of NumPy arrays that a checkpoint holds.

The arrays do not tell each leaf's type, so a checkpoint stores the types too.
"""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from crjax.errors import InputError
from crjax.loss.layout import named_arrays
from crjax.pytrees import PyTree, is_key, plain
from crjax.runs.state import TrainingState

Arrays = dict[str, np.ndarray]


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
        values = stored.astype(jnp.dtype(self.dtype), copy=self.kind == "numpy")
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


def named_leaves(state: TrainingState) -> dict[str, PyTree]:
    """The leaves under the names that they have in a checkpoint."""
    return named_arrays(state, separator=".")


def restored_state(
    arrays: Arrays, types: dict[str, LeafType], like: TrainingState, may_convert: bool
) -> TrainingState:
    """The arrays in the structure of `like`, each with the type that it had when it was saved.

    If the parameters had other dtypes than those of `like`, all JAX floats get those of `like`.

    Raises:
        InputError: if the names or shapes differ, or such dtypes do without `may_convert`.
    """
    named = named_leaves(like)
    wanted = {name: np.shape(plain(leaf)) for name, leaf in named.items() if np.size(leaf)}
    if odd := set(wanted.items()) ^ {(name, array.shape) for name, array in arrays.items()}:
        raise InputError(
            f"The checkpoint does not fit this model and optimizer: they differ in {min(odd)[0]}. "
            "Continue with those that the run had, or start anew with output=."
        )
    params = (name for name in wanted if name.split(".")[0] == "params")
    converted = next((x for x in params if types[x].dtype != named[x].dtype.name), None)
    if converted and not may_convert:
        raise InputError(
            f"The checkpoint has {converted} in {types[converted].dtype}, and the given one is "
            f"{named[converted].dtype.name}, so this run cannot resume it. Pass parameters of the "
            "same dtype, or continue in the new one with start=FOLDER and another output."
        )

    def restored(name: str, first: PyTree) -> ArrayLike:
        if name not in arrays:  # it is empty
            return first
        stored = arrays[name]
        if is_key(first):
            return jax.random.wrap_key_data(jnp.asarray(stored), impl=jax.random.key_impl(first))
        is_float = isinstance(first, jax.Array) and jnp.issubdtype(first.dtype, jnp.inexact)
        return (LeafType.of(first) if converted and is_float else types[name]).restore(stored)

    leaves = [restored(name, leaf) for name, leaf in named.items()]
    return jax.tree.unflatten(jax.tree.structure(like), leaves)._replace(step=int(arrays["step"]))
