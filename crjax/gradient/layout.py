"""A list of arrays as one flat vector, which is what travels between ranks."""

from collections import deque
from itertools import pairwise
from typing import Any

import jax
import numpy as np

from crjax.protocol.buffers import ALIGNMENT

PyTree = Any
LARGE_BYTES = 4 << 20  # copying a leaf this large costs more than a message of its own


class Layout:
    """Where each leaf lies in the vector. Leaves are aligned, so that JAX reads them in place.

    A leaf of another dtype lies there as its bytes, so a complex one as pairs of real numbers. The
    vector falls into `segments`: each large leaf by itself, and the others between them.
    """

    def __init__(self, leaves: list[jax.ShapeDtypeStruct], dtype: np.dtype) -> None:
        self.leaves, self.dtype = leaves, dtype
        self.spans: list[slice] = []
        self.size, edges = 0, {0}
        for leaf in leaves:
            size = -(-leaf.size * leaf.dtype.itemsize // dtype.itemsize)
            if size > ALIGNMENT:
                self.size += -self.size % (ALIGNMENT // dtype.itemsize)
            self.spans.append(slice(self.size, self.size + size))
            if size * dtype.itemsize >= LARGE_BYTES:
                edges |= {self.size, self.size + size}
            self.size += size
        self.segments = [slice(*pair) for pair in pairwise(sorted({*edges, self.size}))]

    def views(self, vector: Any) -> list[Any]:
        """The leaves, without a copy."""
        places = zip(self.spans, self.leaves, strict=True)
        return [self._leaf(vector[span], like).reshape(like.shape) for span, like in places]

    def gather(self, leaves: list[Any], numpy: Any = np) -> list[Any]:
        """The segments of the vector; under jit, with `numpy=jax.numpy`. Large leaves stay put."""
        filled = zip(self.spans, leaves, self.leaves, strict=True)
        waiting = deque(entry for entry in filled if entry[0].stop > entry[0].start)
        segments = []
        for segment in self.segments:
            parts, end = [], segment.start
            while end < segment.stop:
                start = waiting[0][0].start if waiting else self.size
                if start > end:
                    parts.append(numpy.zeros(start - end, self.dtype))
                else:
                    _, leaf, like = waiting.popleft()
                    parts.append(self._entries(numpy.asarray(leaf, like.dtype).ravel(), numpy))
                end += len(parts[-1])
            segments.append(numpy.concatenate(parts) if len(parts) > 1 else parts[0])
        return segments

    def _leaf(self, entries: Any, like: jax.ShapeDtypeStruct) -> Any:
        if like.dtype == self.dtype:
            return entries
        flat = entries.view(like.dtype) if like.size else np.empty(0, like.dtype)
        return flat[: like.size]

    def _entries(self, flat: Any, numpy: Any) -> Any:
        if flat.dtype == self.dtype:
            return flat
        spare = -len(flat) % max(1, self.dtype.itemsize // flat.dtype.itemsize)
        return (numpy.pad(flat, (0, spare)) if spare else flat).view(self.dtype)


def leaf_name(path: tuple[Any, ...]) -> str:
    """A leaf's path, joined by slashes, less the `value` with which NNX boxes its arrays."""
    if path and path[-1] == jax.tree_util.GetAttrKey("value"):
        path = path[:-1]
    return jax.tree_util.keystr(path, simple=True, separator="/") or "params"
