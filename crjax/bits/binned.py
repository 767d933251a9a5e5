"""Sums of floats whose bits depend neither on the order of the terms nor on their grouping.

After Demmel and Nguyen, "Parallel Reproducible Summation" (2015). The binary places of a float type
fall into fixed bins of 32. Each entry of a sum keeps the highest bin that any of its terms reaches
and the next one or two, as integers that take no carry. What a term has below those is dropped,
whenever the highest term comes.

The functions that take `numpy` also run under jit, with `jax.numpy` and 64-bit integers.
"""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

_BITS, _TOP_BITS = 32, 8
_MASK = (1 << _BITS) - 1
_NOT_FINITE = (1 << _TOP_BITS) - 1  # a bin above all others, which counts terms of +∞ and of −∞
MOST_TERMS = 1 << 63 - _BITS - _TOP_BITS


class Bins(NamedTuple):
    top: Any  # the number of each entry's highest bin
    slices: list[Any]  # what lies in that bin, and in those below


def packed_dtype(floats: np.dtype) -> np.dtype:
    """Of one entry as it travels. It holds more places than a float, wherever the bins fall."""
    return np.dtype((np.int64, (1 + floats.itemsize * 8 // _BITS,)))


def split(values: Any, numpy: Any = np) -> Bins:
    """One term, with nothing lost."""
    info, raw = np.finfo(values.dtype), values.view(f"i{values.dtype.itemsize}")
    exponent = ((raw >> info.nmant) & (1 << info.nexp) - 1).astype(np.int32)
    fraction = (raw & (1 << info.nmant) - 1).astype(np.int64)
    digits = numpy.where(exponent > 0, fraction | 1 << info.nmant, fraction)
    lowest = numpy.maximum(exponent, 1)  # the place of the last digit
    top, finite = (lowest + info.nmant) >> 5, exponent < (1 << info.nexp) - 1
    infinities = [(raw >= 0) | (fraction > 0), (raw < 0) | (fraction > 0), False]  # NaN is both
    slices = []
    for below in range(packed_dtype(values.dtype).shape[0]):
        shift = (_BITS * (top - below) - lowest).astype(np.int64)
        part = (digits >> numpy.maximum(shift, 0) << numpy.maximum(-shift, 0)) & _MASK
        slices.append(numpy.where(finite, numpy.where(raw < 0, -part, part), infinities[below]))
    return Bins(numpy.where(finite, top, _NOT_FINITE).astype(np.uint8), slices)


def added(terms: Sequence[Bins], numpy: Any = np) -> Bins:
    top, count = reduce(numpy.maximum, (term.top for term in terms)), len(terms[0].slices)
    columns: list[list[Any]] = [[] for _ in range(count)]
    for term in terms:
        for drop in range(count):
            chosen = top - term.top == drop
            for column, part in zip(columns[drop:], term.slices, strict=False):
                column.append(part * chosen)
    return Bins(top, [reduce(add, column) for column in columns])


def packed(bins: Bins, numpy: Any = np) -> Any:
    """A row of integers for each entry. Zeros are the sum of no terms."""
    first, *others = bins.slices
    return numpy.stack([first << _TOP_BITS | bins.top, *others], axis=1)


def unpacked(rows: np.ndarray) -> Bins:
    first, *others = rows.T
    return Bins(first.astype(np.uint8), [first >> _TOP_BITS, *others])


def rounded(rows: np.ndarray, floats: np.dtype) -> np.ndarray:
    """The packed sums as floats."""
    (top, slices), info = unpacked(rows), np.finfo(floats)
    # Carried first, so that slices of opposite signs cancel without rounding.
    carry: Any = 0
    digits = []
    for part in slices[:0:-1]:
        part = part + carry
        digits.append(part & _MASK)
        carry = part >> _BITS
    total = (slices[0] + carry).astype(np.float64)
    for digit in reversed(digits):
        total = total * 2.0**_BITS + digit
    place = _BITS * (top.astype(np.int32) - len(digits)) + info.minexp - 1 - info.nmant
    with np.errstate(all="ignore"):
        values = np.ldexp(total, place).astype(floats)
        if (odd := top == _NOT_FINITE).any():
            above, below = (np.where(part[odd] > 0, np.inf, 0) for part in slices[:2])
            values[odd] = above - below
    return values
