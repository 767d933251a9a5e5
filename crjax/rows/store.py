"""The interface of rows that are read in batches, and helpers for it. None of this needs JAX."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

ArrayTree = Any
"""An array, or a dict or tuple of arrays, whose first axis runs over rows."""


class Store(ABC):
    """Rows that are kept by column, as in a file, and so are best read many at a time."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def read(self, rows: np.ndarray) -> ArrayTree:
        """The rows with these ascending numbers."""

    def paths(self) -> list[str]:
        """The files that a worker has to be able to read."""
        return []


def spread_rows(length: int, blocks: int, block_rows: int) -> np.ndarray:
    """The row numbers in `blocks` runs of `block_rows` rows, spread evenly over `length` rows.

    If that would be all the rows or more, it returns all of them.
    """
    if length <= blocks * block_rows:
        return np.arange(length)
    starts = [math.floor(start) for start in np.linspace(0, length - block_rows, blocks)]
    return np.unique(np.add.outer(starts, np.arange(block_rows)))


def holds_exactly(dtype: np.dtype, values: np.ndarray) -> bool:
    """Whether these real numbers stay the same when they are converted to `dtype`."""
    with np.errstate(invalid="ignore"):
        return np.array_equal(values.astype(dtype), values)
