"""The types of a checkpoint's leaves, which its plain NumPy arrays do not tell."""

import json
from collections.abc import Mapping
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from crjax.gradient.inputs import is_key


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


def guess_type(stored: np.ndarray, first: ArrayLike) -> LeafType:
    """For a checkpoint without types: that of the leaf before step 0, unless that would round."""
    like = LeafType.of(first)
    with np.errstate(invalid="ignore", over="ignore"):
        is_lossless = np.array_equal(like.restore(stored), stored, equal_nan=True)
    if is_lossless:
        return like
    return LeafType(stored.dtype.name, "jax" if like.kind == "weak" else like.kind)
