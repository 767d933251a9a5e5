"""A pytree of arrays as one flat vector, which is what travels between ranks."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from crjax.buffers import ALIGNMENT

PyTree = Any


class Layout:
    """Where each leaf lies in the vector. Large leaves are aligned, so JAX reads them in place."""

    def __init__(self, tree: PyTree, dtype: Any) -> None:
        leaves = jax.tree.leaves(tree)
        self.structure: Any = jax.tree.structure(tree)
        self.dtype = np.dtype(dtype)
        self.shapes = [np.shape(leaf) for leaf in leaves]
        self.spans: list[slice] = []
        self.size = 0
        for size in map(math.prod, self.shapes):
            if size > ALIGNMENT:
                self.size += -self.size % (ALIGNMENT // self.dtype.itemsize)
            self.spans.append(slice(self.size, self.size + size))
            self.size += size

    def views(self, vector: Any) -> list[Any]:
        """The leaves, without a copy."""
        places = zip(self.spans, self.shapes, strict=True)
        return [vector[span].reshape(shape) for span, shape in places]

    def fill(self, vector: np.ndarray, tree: PyTree) -> np.ndarray:
        for view, leaf in zip(self.views(vector), jax.tree.leaves(tree), strict=True):
            view[...] = leaf
        return vector

    def concatenate(self, tree: PyTree) -> jax.Array:
        """The vector, for use under jit."""
        parts, end = [], 0
        for span, leaf in zip(self.spans, jax.tree.leaves(tree), strict=True):
            parts += [jnp.zeros(span.start - end, self.dtype), jnp.ravel(leaf).astype(self.dtype)]
            end = span.stop
        return jnp.concatenate(parts)


def leaf_name(path: tuple[Any, ...]) -> str:
    """A leaf's path, joined by slashes, less the `value` with which NNX boxes its arrays."""
    if path and path[-1] == jax.tree_util.GetAttrKey("value"):
        path = path[:-1]
    return jax.tree_util.keystr(path, simple=True, separator="/") or "params"
