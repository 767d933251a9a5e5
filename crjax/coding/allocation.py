"""Which rows each worker holds, and their weights: the paper's CompAlloc and CR.Allocate."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from crjax.coding.tree import Tree


class RowRange(NamedTuple):
    """Rows start..stop−1, all with one weight."""

    start: int
    stop: int
    weight: float


@dataclass(frozen=True)
class Shard:
    """The weighted rows that a worker or a subtree holds, in ascending order: the paper's bD.

    A row's offset is the number of the shard's rows that come before it.
    """

    ranges: tuple[RowRange, ...]

    def __len__(self) -> int:
        return sum(span.stop - span.start for span in self.ranges)

    @property
    def rows(self) -> np.ndarray:
        """The rows' indices in the whole data set."""
        return np.concatenate([np.arange(0), *(np.arange(a, b) for a, b, _ in self.ranges)])

    @property
    def weights(self) -> np.ndarray:
        """The coefficient of each row's gradient."""
        lengths = np.array([span.stop - span.start for span in self.ranges], dtype=int)
        return np.repeat([span.weight for span in self.ranges], lengths)

    @cached_property
    def table(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The ranges as arrays: their starts and stops, their offsets, and their weights."""
        bounds = np.array([span[:2] for span in self.ranges], int).reshape(-1, 2).T
        lengths = bounds[1] - bounds[0]
        return bounds, np.cumsum(lengths) - lengths, np.array([span.weight for span in self.ranges])

    def count_before(self, rows: np.ndarray) -> np.ndarray:
        """For each of `rows`, how many of the shard's rows come before it."""
        (starts, stops), offsets, _ = self.table
        if not self.ranges:
            return np.zeros_like(rows)
        span = np.maximum(np.searchsorted(starts, rows) - 1, 0)
        return offsets[span] + np.clip(rows, starts[span], stops[span]) - starts[span]

    def overlaps(self, other: "Shard") -> list[tuple[int, int, int]]:
        """The stretches of rows that both shards hold, as (offset here, offset there, length)."""
        edges = np.union1d(self.table[0], other.table[0])
        here, there = self.count_before(edges), other.count_before(edges)
        lengths = np.minimum(np.diff(here), np.diff(there))
        return [tuple(row) for row in np.c_[here[:-1], there[:-1], lengths][lengths > 0].tolist()]

    def part(self, first: int, last: int, factor: float = 1.0) -> "Shard":
        """The rows at offsets first..last−1, with their weights multiplied by `factor`."""
        ranges = []
        for start, stop, weight in self.ranges:
            low, high = max(start, start + first), min(stop, start + last)
            if low < high:
                ranges.append(RowRange(low, high, weight * factor))
            first, last = first - (stop - start), last - (stop - start)
        return Shard(tuple(ranges))


def comp_alloc(data: Shard, matrix: np.ndarray) -> list[Shard]:
    """CompAlloc: cut `data` into one part per column of B, and give child i ∪ₖ Bᵢₖ·partₖ."""
    rows, parts = len(data), matrix.shape[1]
    cuts = [rows * part // parts for part in range(parts + 1)]
    return [
        Shard(
            tuple(
                span
                for part in np.flatnonzero(weights)
                for span in data.part(cuts[part], cuts[part + 1], float(weights[part])).ranges
            )
        )
        for weights in matrix
    ]


def allocate(tree: Tree, rows: int) -> dict[int, Shard]:
    """CR.Allocate: the shard of each worker.

    A worker keeps its share of its subtree's rows, and divides the rest among its children by
    `comp_alloc`.
    """
    subtree = {0: Shard((RowRange(0, rows, 1.0),))}
    shards = {}
    for position in range(len(tree.codes)):
        data = subtree.pop(position)
        rows_per_unit = len(data) / tree.capacities[position]
        units = Fraction(position > 0)  # the root keeps nothing
        cut = round(units * rows_per_unit)
        if position > 0:
            shards[position] = data.part(0, cut)
        for group, members, capacity in tree.groups(position):
            units += capacity
            first, cut = cut, round(units * rows_per_unit)
            subtree.update(
                zip(members, comp_alloc(data.part(first, cut), group.matrix), strict=True)
            )
    return shards
