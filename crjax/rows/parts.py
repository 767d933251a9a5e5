"""Helpers for a store whose rows lie in several parts, such as files or row groups."""

from collections import OrderedDict
from collections.abc import Iterator
from typing import TypeVar

import numpy as np

_Part = TypeVar("_Part")


class ProcessCache(OrderedDict[int, _Part]):
    """The parts that this process has opened, oldest first. It is pickled as an empty cache."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return ProcessCache, ()


def by_part(rows: np.ndarray, starts: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each part that holds some of the ascending `rows`, with their numbers within that part.

    `starts` has the first row of each part, and then the total number of rows.
    """
    cuts = np.searchsorted(rows, starts)
    for part in np.flatnonzero(np.diff(cuts)).tolist():
        yield part, rows[cuts[part] : cuts[part + 1]] - starts[part]
