"""Packs a list of arrays into one flat vector, the form in which ranks exchange them."""

from collections import deque
from collections.abc import Collection
from itertools import pairwise
from types import ModuleType

import jax
import numpy as np
from jax.typing import ArrayLike

from crjax.protocol.buffers import ALIGNMENT, Segments
from crjax.pytrees import Array, Leaves, PyTree

LARGE_BYTES = 4 << 20  # copying a leaf this large costs more than sending it as a piece of its own


class Layout:
    """The position of each leaf in a flat vector. Leaves are aligned, so JAX reads them in place.

    A leaf whose dtype is not the vector's is stored as its bytes, so a complex one as pairs of real
    numbers. The vector is divided into `segments`, which need not be adjacent in memory: one for
    each large leaf, and one for each run of small leaves between them.

    Args:
        shaped: the indices of leaves that are segments of their own, and that `gather` leaves in
            their shapes, so that they can stay split over devices.
    """

    def __init__(
        self, leaves: list[jax.ShapeDtypeStruct], dtype: np.dtype, shaped: Collection[int] = ()
    ) -> None:
        self.leaves, self.dtype = leaves, dtype
        self.spans: list[slice] = []
        self.size, edges = 0, {0}
        for index, leaf in enumerate(leaves):
            size = -(-leaf.size * leaf.dtype.itemsize // dtype.itemsize)
            if size > ALIGNMENT:
                self.size += -self.size % (ALIGNMENT // dtype.itemsize)
            self.spans.append(slice(self.size, self.size + size))
            if size * dtype.itemsize >= LARGE_BYTES or index in shaped:
                edges |= {self.size, self.size + size}
            self.size += size
        self.segments = [slice(*pair) for pair in pairwise(sorted({*edges, self.size}))]
        self.shaped = {self.segments.index(self.spans[index]): index for index in shaped}
        """For each segment that keeps the shape of a leaf: that leaf's index."""

    @property
    def part_shapes(self) -> list[jax.ShapeDtypeStruct]:
        """The shapes of what `gather` gives."""
        flat = [jax.ShapeDtypeStruct((x.stop - x.start,), self.dtype) for x in self.segments]
        return [self.leaves[self.shaped[i]] if i in self.shaped else x for i, x in enumerate(flat)]

    def views(self, vector: Array | Segments) -> Leaves:
        """The leaves in a vector, without a copy."""
        spans = zip(self.spans, self.leaves, strict=True)
        return [self._leaf(vector[span], like).reshape(like.shape) for span, like in spans]

    def gather(self, leaves: Leaves, numpy: ModuleType = np) -> Leaves:
        """The segments of the vector that holds these leaves. Large leaves are not copied.

        Under `jit`, pass `numpy=jax.numpy`.
        """
        filled = zip(self.spans, leaves, self.leaves, strict=True)
        pending = deque(entry for entry in filled if entry[0].stop > entry[0].start)
        segments = []
        for segment in self.segments:
            parts, end = [], segment.start
            while end < segment.stop:
                start = pending[0][0].start if pending else self.size
                if start > end:
                    parts.append(numpy.zeros(start - end, self.dtype))
                else:
                    _, leaf, like = pending.popleft()
                    parts.append(self._entries(numpy.asarray(leaf, like.dtype).ravel(), numpy))
                end += len(parts[-1])
            segments.append(numpy.concatenate(parts) if len(parts) > 1 else parts[0])
        for segment_index, index in self.shaped.items():
            segments[segment_index] = numpy.asarray(leaves[index], self.dtype)
        return segments

    def _leaf(self, entries: Array, like: jax.ShapeDtypeStruct) -> Array:
        """A flat leaf in its own dtype, from its entries in the vector."""
        if like.dtype == self.dtype:
            return entries
        flat = entries.view(like.dtype) if like.size else np.empty(0, like.dtype)
        return flat[: like.size]

    def _entries(self, flat: Array, numpy: ModuleType) -> Array:
        """A flat leaf's bytes, as entries of the vector."""
        if flat.dtype == self.dtype:
            return flat
        padding = -len(flat) % max(1, self.dtype.itemsize // flat.dtype.itemsize)
        return (numpy.pad(flat, (0, padding)) if padding else flat).view(self.dtype)


def widened(leaf: ArrayLike) -> np.ndarray:
    """The array in float64, or in complex128."""
    return np.asarray(leaf, np.complex128 if np.iscomplexobj(leaf) else np.float64)


def named_arrays(tree: PyTree, separator: str = "/") -> dict[str, PyTree]:
    """The leaves under their paths, such as `layers/0/kernel`.

    Two paths may read alike, as "a/b" and "a", "b" do. The later one then gets an apostrophe.
    """
    named = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = leaf_name(path).replace("/", separator)
        while name in named:
            name += "'"
        named[name] = leaf
    return named


def leaf_name(path: jax.tree_util.KeyPath) -> str:
    """A leaf's path, joined by slashes, without the `value` in which NNX wraps its arrays."""
    if path and path[-1] == jax.tree_util.GetAttrKey("value"):
        path = path[:-1]
    return jax.tree_util.keystr(path, simple=True, separator="/") or "params"
