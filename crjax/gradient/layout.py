"""A pytree of arrays as one flat vector, which is what travels between ranks."""

import math
from collections import deque
from itertools import pairwise
from typing import Any

import jax
import numpy as np

from crjax.buffers import ALIGNMENT

PyTree = Any
LARGE_BYTES = 4 << 20  # copying a leaf this large costs more than a message of its own


class Layout:
    """Where each leaf lies in the vector. Leaves are aligned, so that JAX reads them in place.

    The vector falls into `segments`: each large leaf by itself, and the others between them.
    """

    def __init__(self, tree: PyTree, dtype: Any) -> None:
        self.structure: Any = jax.tree.structure(tree)
        self.dtype = np.dtype(dtype)
        self.shapes = [np.shape(leaf) for leaf in jax.tree.leaves(tree)]
        self.leaves = [jax.ShapeDtypeStruct(shape, self.dtype) for shape in self.shapes]
        self.spans: list[slice] = []
        self.size, edges = 0, {0}
        for size in map(math.prod, self.shapes):
            if size > ALIGNMENT:
                self.size += -self.size % (ALIGNMENT // self.dtype.itemsize)
            self.spans.append(slice(self.size, self.size + size))
            if size * self.dtype.itemsize >= LARGE_BYTES:
                edges |= {self.size, self.size + size}
            self.size += size
        self.segments = [slice(*pair) for pair in pairwise(sorted({*edges, self.size}))]

    def views(self, vector: Any) -> list[Any]:
        """The leaves, without a copy."""
        places = zip(self.spans, self.shapes, strict=True)
        return [vector[span].reshape(shape) for span, shape in places]

    def gather(self, tree: PyTree, numpy: Any = np) -> list[Any]:
        """The segments of the vector; under jit, with `numpy=jax.numpy`. Large leaves stay put."""
        filled = zip(self.spans, jax.tree.leaves(tree), strict=True)
        waiting = deque((span, leaf) for span, leaf in filled if span.stop > span.start)
        segments = []
        for segment in self.segments:
            parts, end = [], segment.start
            while end < segment.stop:
                start = waiting[0][0].start if waiting else self.size
                if start > end:
                    parts.append(numpy.zeros(start - end, self.dtype))
                else:
                    parts.append(numpy.asarray(waiting.popleft()[1], self.dtype).reshape(-1))
                end += len(parts[-1])
            segments.append(numpy.concatenate(parts) if len(parts) > 1 else parts[0])
        return segments


def leaf_name(path: tuple[Any, ...]) -> str:
    """A leaf's path, joined by slashes, less the `value` with which NNX boxes its arrays."""
    if path and path[-1] == jax.tree_util.GetAttrKey("value"):
        path = path[:-1]
    return jax.tree_util.keystr(path, simple=True, separator="/") or "params"
