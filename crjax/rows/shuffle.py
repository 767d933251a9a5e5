"""Seeded permutations whose entries are computed one by one, so that none has to be stored."""

import numpy as np
from numpy.typing import ArrayLike

_ROUNDS = 3
_GOLDEN, _SCRAMBLE = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xBF58476D1CE4E5B9)


def shuffled(indices: ArrayLike, lengths: ArrayLike, keys: ArrayLike) -> np.ndarray:
    """Where each index goes, in the permutation of `range(length)` that its key picks.

    A Feistel network permutes the smallest rectangle that holds the range, and is applied again to
    what lands outside it (Black and Rogaway, "Ciphers with Arbitrary Finite Domains", 2002).
    """
    images, lengths, keys = (
        np.array(x, np.uint64) for x in np.broadcast_arrays(indices, lengths, keys)
    )
    widths = np.ceil(np.sqrt(lengths)).astype(np.uint64)
    heights = (lengths + widths - 1) // widths
    outside = np.arange(len(images))
    while len(outside):
        width, height, key = widths[outside], heights[outside], keys[outside]
        row, column = np.divmod(images[outside], width)
        for _ in range(_ROUNDS):
            column = (column + _hashed(row + (key := key + _GOLDEN))) % width
            row = (row + _hashed(column + (key := key + _GOLDEN))) % height
        images[outside] = row * width + column
        outside = outside[images[outside] >= lengths[outside]]
    return images.astype(np.int64)


def random_keys(count: int, *seed: int) -> np.ndarray:
    """`count` keys for `shuffled`, determined by the seed."""
    return np.random.default_rng(seed).integers(1 << 63, size=count)


def _hashed(values: np.ndarray) -> np.ndarray:
    values = values * _SCRAMBLE
    return ((values ^ (values >> 31)) * _SCRAMBLE) >> 24
