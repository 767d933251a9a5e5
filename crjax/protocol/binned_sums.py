"""Sums of floats whose bits depend neither on the order of the terms nor on their grouping.

After Demmel and Nguyen, "Parallel Reproducible Summation" (2015). The binary places of a float type
fall into fixed bins of 32. Each entry of a sum keeps the highest bin that any of its terms reaches
and the next one or two, as integers that take no carry. What a term has below those is dropped,
whenever the highest term comes.

The functions that take `numpy` also run under jit, with `jax.numpy` and 64-bit integers.
"""

from collections.abc import Sequence
from functools import cache, reduce
from operator import add
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

_BITS, _TOP_BITS = 32, 8
_NOT_FINITE = (1 << _TOP_BITS) - 1  # a bin above all others, which counts terms of +∞ and of −∞


Array = Any
"""A NumPy array, or under jit a JAX array. This package does not import JAX."""


class Bins(NamedTuple):
    """A binned sum, unpacked."""

    top: Array  # the number of each entry's highest bin
    slices: list[Array]  # what lies in that bin, and in those below


def packed_dtype(floats: np.dtype) -> np.dtype:
    """The type of one entry as it travels. It has more places than a float in any bins."""
    return np.dtype((np.int64, (1 + floats.itemsize * 8 // _BITS,)))


def split(values: Array, numpy: ModuleType = np) -> Bins:
    """One term, with nothing lost. It works in integers as wide as the floats, which is quicker."""
    info, width = np.finfo(values.dtype), 8 * values.dtype.itemsize
    raw, negative = values.view(f"u{width // 8}"), values.view(f"i{width // 8}") < 0
    exponent, fraction = (raw >> info.nmant) & (1 << info.nexp) - 1, raw & (1 << info.nmant) - 1
    digits = numpy.where(exponent > 0, fraction | 1 << info.nmant, fraction)
    lowest = numpy.maximum(exponent, 1)  # the place of the last digit
    top, finite = (lowest + info.nmant) >> 5, exponent < (1 << info.nexp) - 1
    infinities = [~negative | (fraction > 0), negative | (fraction > 0), False]  # NaN is both
    slices = []
    for below in range(packed_dtype(values.dtype).shape[0]):
        floor, last = _BITS * top, lowest + _BITS * below
        moved = numpy.where(floor > last, digits >> floor - last, digits << last - floor)
        part = numpy.where(finite, moved.astype(np.uint32), infinities[below]).astype(np.int64)
        slices.append(numpy.where(negative & finite, -part, part))
    return Bins(numpy.where(finite, top, _NOT_FINITE).astype(np.int32), slices)


def added(terms: Sequence[Bins], numpy: ModuleType = np) -> Bins:
    top, count = reduce(numpy.maximum, (term.top for term in terms)), len(terms[0].slices)
    columns: list[list[Array]] = [[] for _ in range(count)]
    for term in terms:
        for drop in range(count):
            chosen = top - term.top == drop
            for column, part in zip(columns[drop:], term.slices, strict=False):
                column.append(numpy.where(chosen, part, 0))
    return Bins(top, [reduce(add, column) for column in columns])


def add_packed(first: np.ndarray, second: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Most entries have the same highest bin in both, and then simply add."""
    top = first[:, 0].astype(np.uint8)
    odd = np.flatnonzero(top != second[:, 0].astype(np.uint8))
    unaligned = [rows.take(odd, 0) for rows in (first, second)]
    np.add(first, second, out=out)
    out[:, 0] -= top
    if len(odd):
        aligned = packed(added([*map(unpacked, unaligned)]))
        for column, entries in zip(out.T, aligned.T, strict=True):
            column[odd] = entries
    return out


def packed(bins: Bins, numpy: ModuleType = np) -> Array:
    """A row of integers for each entry. Zeros are the sum of no terms."""
    first, *others = bins.slices
    return numpy.stack([first << _TOP_BITS | bins.top, *others], axis=1)


def unpacked(rows: np.ndarray) -> Bins:
    first, *others = rows.T
    return Bins(first & _NOT_FINITE, [first >> _TOP_BITS, *others])


def rounded(rows: np.ndarray, floats: np.dtype) -> np.ndarray:
    """The packed sums as floats."""
    top, slices = unpacked(rows)
    total = slices[0].astype(float)
    for below, part in enumerate(slices[1:], 1):
        total += part.astype(float) * 2.0 ** (-_BITS * below)
    with np.errstate(all="ignore"):
        for factors in _units(floats):
            total *= factors.take(top, mode="clip")
        values = total.astype(floats, copy=False)
        if top.max(initial=0) == _NOT_FINITE:
            odd = top == _NOT_FINITE
            upward, downward = (np.where(part[odd] > 0, np.inf, 0) for part in slices[:2])
            values[odd] = upward - downward
    return values


@cache
def _units(floats: np.dtype) -> list[np.ndarray]:
    """What 1 is worth in each bin. For float64 that may be out of range, so it is two factors."""
    info = np.finfo(floats)
    powers = info.minexp - 1 - info.nmant + _BITS * np.arange(_NOT_FINITE + 1)
    parts = [powers] if info.bits < 64 else [powers - powers // 2, powers // 2]
    return [np.ldexp(1.0, np.minimum(part, 1023)) for part in parts]
