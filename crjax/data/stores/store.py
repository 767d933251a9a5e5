"""Rows that are kept by column, and so are best read many at a time."""

from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Iterator
from typing import Any

import numpy as np


class Store(ABC):
    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def read(self, rows: np.ndarray) -> Any:
        """These ascending rows, as an array, or as a dict or tuple of arrays."""


class Recent(OrderedDict[Any, Any]):
    """What a process has opened lately. A pickle leaves it behind."""

    def __reduce__(self) -> Any:
        return Recent, ()


def by_part(rows: np.ndarray, starts: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each part that holds some of the ascending `rows`, and their places in it."""
    cuts = np.searchsorted(rows, starts)
    for part in np.flatnonzero(np.diff(cuts)).tolist():
        yield part, rows[cuts[part] : cuts[part + 1]] - starts[part]


def holds_exactly(dtype: np.dtype, values: np.ndarray) -> bool:
    """Whether these real numbers stay the same when they are converted to `dtype`."""
    with np.errstate(invalid="ignore"):
        return np.array_equal(values.astype(dtype), values)
