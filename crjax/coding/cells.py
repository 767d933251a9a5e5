"""A reordering of the data for allocation, so that after a heal most rows stay on their worker."""

from bisect import bisect_right
from collections.abc import Callable

import numpy as np

from crjax.coding.allocation import RowRange, Shard


def cell_edges(cells: int, units: int) -> np.ndarray:
    """The boundaries of `cells` equal cells: cell c is the units from edge c up to edge c + 1."""
    return np.arange(cells + 1) * units // cells


class Cells:
    """A permutation of the sampler's units that moves equal runs of them, the cells, as wholes.

    A scheme allocates ranges of the permuted sequence, in which the cells follow `order`.
    """

    def __init__(self, order: np.ndarray, units: int) -> None:
        edges = cell_edges(len(order), units)
        self.order, self._starts, self._stops = order, edges[order], edges[order + 1]
        self._offsets: list[int] = [0, *np.cumsum(self._stops - self._starts).tolist()]

    def units_of(self, allocated: Shard) -> Shard:
        """Translate a shard of the permuted sequence into the original units."""
        edges, found = self._offsets, []
        for start, stop, weight in allocated.ranges:
            for cell in range(bisect_right(edges, start) - 1, bisect_right(edges, stop - 1)):
                shift = int(self._starts[cell]) - edges[cell]
                first, last = max(start, edges[cell]), min(stop, edges[cell + 1])
                found.append(RowRange(first + shift, last + shift, weight))
        ranges: list[RowRange] = []
        for span in sorted(found):
            joins = ranges and (ranges[-1].stop, ranges[-1].weight) == (span.start, span.weight)
            ranges.append(span._replace(start=ranges.pop().start) if joins else span)
        return Shard(tuple(ranges))

    def count_before(self, offsets: np.ndarray, before: Callable[..., np.ndarray]) -> np.ndarray:
        """Count the items, such as drawn rows, before each offset in the permuted sequence.

        `before(units)` counts the items that come before each unit in the original order.
        """
        edges, first = np.array(self._offsets[:-1]), before(self._starts)
        whole = np.r_[0, np.cumsum(before(self._stops) - first)]
        cell = np.searchsorted(edges, offsets, "right") - 1
        return whole[cell] + before(self._starts[cell] + offsets - edges[cell]) - first[cell]
