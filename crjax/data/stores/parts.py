"""Rows that are kept by column, and so are best read many at a time."""

from collections import OrderedDict
from collections.abc import Iterator
from typing import Any

import numpy as np


class ProcessCache(OrderedDict[Any, Any]):
    """What a process has opened lately. A pickle leaves it behind."""

    def __reduce__(self) -> Any:
        return ProcessCache, ()


def by_part(rows: np.ndarray, starts: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each part that holds some of the ascending `rows`, and their places in it."""
    cuts = np.searchsorted(rows, starts)
    for part in np.flatnonzero(np.diff(cuts)).tolist():
        yield part, rows[cuts[part] : cuts[part + 1]] - starts[part]
