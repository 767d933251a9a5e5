"""The types of pytrees and their leaves, and PRNG keys as plain arrays."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

PyTree = Any
"""Arrays in any nesting of containers that JAX knows."""
Leaves = list[PyTree]
"""The leaves of a pytree: arrays or Python numbers, or for a trace their shapes."""
Array = np.ndarray | jax.Array


def is_key(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def plain(leaf: ArrayLike) -> ArrayLike:
    """A PRNG key as its data, and anything else as it is."""
    return jax.random.key_data(leaf) if is_key(leaf) else leaf


def plain_leaves(tree: PyTree) -> Leaves:
    """The leaves, with each PRNG key as its data."""
    return [plain(leaf) for leaf in jax.tree.leaves(tree)]


def shapes_of(tree: PyTree) -> PyTree:
    """The tree with each JAX array as its shape and dtype, for a trace that ignores its devices."""

    def shape_of(leaf: PyTree) -> PyTree:
        if not isinstance(leaf, jax.Array):
            return leaf
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, weak_type=jax.typeof(leaf).weak_type)

    return jax.tree.map(shape_of, tree)
