"""Another order in which to deal out the data, so that a new tree finds most rows in place."""

from bisect import bisect_right
from collections.abc import Callable

import numpy as np

from crjax.coding.allocation import RowRange, Shard


def cell_edges(cells: int, units: int) -> np.ndarray:
    return np.arange(cells + 1) * units // cells


class Cells:
    """The units, cut into even cells that are laid in a line. A scheme deals from that line."""

    def __init__(self, order: np.ndarray, units: int) -> None:
        edges = cell_edges(len(order), units)
        self.order, self._starts, self._stops = order, edges[order], edges[order + 1]
        self._line: list[int] = [0, *np.cumsum(self._stops - self._starts).tolist()]

    def units_of(self, dealt: Shard) -> Shard:
        line, found = self._line, []
        for start, stop, weight in dealt.ranges:
            for cell in range(bisect_right(line, start) - 1, bisect_right(line, stop - 1)):
                shift = int(self._starts[cell]) - line[cell]
                first, last = max(start, line[cell]), min(stop, line[cell + 1])
                found.append(RowRange(first + shift, last + shift, weight))
        runs: list[RowRange] = []
        for run in sorted(found):
            joins = runs and (runs[-1].stop, runs[-1].weight) == (run.start, run.weight)
            runs.append(run._replace(start=runs.pop().start) if joins else run)
        return Shard(tuple(runs))

    def count_before(self, places: np.ndarray, before: Callable[..., np.ndarray]) -> np.ndarray:
        """How many of something lie before places of the line, given how many lie before a unit."""
        line, first = np.array(self._line[:-1]), before(self._starts)
        whole = np.r_[0, np.cumsum(before(self._stops) - first)]
        cell = np.searchsorted(line, places, "right") - 1
        return whole[cell] + before(self._starts[cell] + places - line[cell]) - first[cell]
