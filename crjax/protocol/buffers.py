"""Flat arrays that MPI and JAX can both use in place."""

import weakref
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import accumulate
from typing import Self

import numpy as np
from numpy.typing import DTypeLike

from crjax.protocol import binned_sums

ALIGNMENT = 64  # bytes; XLA on a CPU takes a NumPy array without a copy only if so aligned
_BLOCK = 1 << 16  # elements summed at a time, so that the running sum stays in cache

Terms = Sequence[tuple[float, np.ndarray]]
Allocate = Callable[[Sequence[int], DTypeLike], np.ndarray]
"""Makes an array of a shape and a dtype, as `aligned_empty` does."""


def aligned_empty(shape: Sequence[int], dtype: DTypeLike) -> np.ndarray:
    """Like `np.empty`, at an address that JAX can use without a copy."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.empty(size + ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % ALIGNMENT
    return np.ndarray(shape, dtype, raw, start)


def aligned(array: np.ndarray) -> np.ndarray:
    """The array, or a copy of it at an address that JAX can use without another."""
    if array.ctypes.data % ALIGNMENT == 0:
        return array
    copy = aligned_empty(array.shape, array.dtype)
    copy[...] = array
    return copy


class Pool:
    """A supply of vectors of one size, each reused only when nothing refers to it any more.

    Fresh memory costs a page fault every 4 kB, and a send to a frozen rank may hold its buffer
    for ever. Leaving the bookkeeping to reference counts makes early reuse impossible.
    """

    def __init__(self, size: int, dtype: DTypeLike, allocate: Allocate = aligned_empty) -> None:
        self._size, self._dtype, self._allocate = size, dtype, allocate
        self._in_use: list[tuple[weakref.ref[np.ndarray], memoryview]] = []

    def take(self) -> np.ndarray:
        for index, (user, memory) in enumerate(self._in_use):  # noqa: B007
            if user() is None:
                del self._in_use[index]
                break
        else:
            memory = self._allocate([self._size], self._dtype).data
        vector = np.frombuffer(memory, self._dtype)  # every view of it keeps this object alive
        self._in_use.append((weakref.ref(vector), memory))
        return vector


class Segments:
    """A vector whose parts lie in separate arrays, and which is only ever sliced within one."""

    def __init__(self, parts: Sequence[np.ndarray]) -> None:
        self.parts = parts
        self._starts = list(accumulate(map(len, parts), initial=0))

    def __getitem__(self, span: slice) -> np.ndarray:
        index = bisect_right(self._starts, span.start, hi=len(self.parts)) - 1
        offset = self._starts[index]
        return self.parts[index][span.start - offset : span.stop - offset]

    def joined(self, out: np.ndarray) -> np.ndarray:
        return np.concatenate(self.parts, out=out)


class DeviceVector(Segments, ABC):
    """A vector on a device, which comes to the host only when its `parts` are first read."""

    def __init__(self, lengths: Sequence[int]) -> None:
        self._starts = list(accumulate(lengths, initial=0))

    @cached_property
    def parts(self) -> Sequence[np.ndarray]:  # type: ignore[override]
        return self.fetch()

    @abstractmethod
    def fetch(self) -> Sequence[np.ndarray]:
        """Copy the parts to the host."""

    @abstractmethod
    def plus(self, other: Self) -> "DeviceVector":
        """The sum of the two, on the device. This one's memory is reused, so it becomes invalid."""


Vector = np.ndarray | Segments


def is_writable(vector: Vector) -> bool:
    parts = vector.parts if isinstance(vector, Segments) else [vector]
    return all(part.flags.writeable for part in parts)


def combine(terms: Terms, out: np.ndarray) -> np.ndarray:
    """out = Σ coefficient · vector, added in the order given. Two axes mean binned sums.

    `out` may be any one of the vectors, since only the last addition writes to it.
    """
    if out.ndim == 2:
        assert all(factor == 1 for factor, _ in terms)
        for block in _blocks(out):
            total, *others = (vector[block] for _, vector in terms)
            for term in others[:-1]:
                total = binned_sums.add_packed(total, term, np.empty_like(term))
            if others:
                binned_sums.add_packed(total, others[-1], out[block])
            else:
                out[block] = total
        return out
    with np.errstate(all="ignore"):  # the training loop reports values that are not finite
        if len(out) <= _BLOCK:  # the usual case, with less of Python's overhead
            _add([v if factor == 1 else factor * v for factor, v in terms], out)
            return out
        for block in _blocks(out):
            _add(
                [v[block] if factor == 1 else factor * v[block] for factor, v in terms], out[block]
            )
    return out


def _add(terms: list[np.ndarray], out: np.ndarray) -> None:
    if len(terms) == 1:
        out[:] = terms[0]
    else:
        np.add(sum(terms[1:-1], terms[0]), terms[-1], out=out)


def as_floats(sums: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Round binned sums into `out`, and return that."""
    for block in _blocks(sums):
        out[block] = binned_sums.rounded(sums[block], out.dtype)
    return out


def _blocks(vector: np.ndarray) -> Iterator[slice]:
    return (slice(start, start + _BLOCK) for start in range(0, len(vector), _BLOCK))
