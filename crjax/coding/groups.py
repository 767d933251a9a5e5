"""Batches in groups of rows that a loss may mix, so that no group is ever split over workers."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from crjax.coding.allocation import Shard
from crjax.coding.minibatch import Sampler
from crjax.errors import InputError, whole_number


@dataclass(frozen=True)
class GroupSampler(Sampler):
    """Shuffles the rows once, and cuts them into one pool for each of a step's groups.

    A step draws each group from its pool; with every row in the batch, the pool is the group. The
    pools are the units that a scheme deals out, so a worker has the same load in every step.
    """

    group_size: int

    @property
    def units(self) -> int:
        return -(-self.size // self.group_size)

    def start_of(self, unit: Any) -> Any:
        return np.minimum(unit * self.group_size, self.size) * self.rows // self.size

    def ids(self, positions: np.ndarray) -> np.ndarray:
        return _shuffled(self.rows, self.seed)[positions]

    def draw(self, step: int) -> np.ndarray:
        if self.whole:
            return np.arange(self.rows)
        random, edges = np.random.default_rng([self.seed, 6, step]), self._edges()
        sizes = np.diff(np.minimum(np.arange(self.units + 1) * self.group_size, self.size))
        pools = zip(edges, np.diff(edges), sizes, strict=False)
        drawn = [start + random.choice(length, size, False) for start, length, size in pools]
        return np.sort(np.concatenate(drawn))

    def groups(self, step: int) -> list[np.ndarray]:
        cuts = range(self.group_size, self.size, self.group_size)
        return np.split(self.ids(self.draw(step)), cuts)

    def most_rows(self, shard: Shard) -> int:
        ends = np.searchsorted(self._edges(), [run[:2] for run in shard.runs] or [(0, 0)])
        return int(np.diff(np.minimum(ends * self.group_size, self.size)).sum())

    def _edges(self) -> np.ndarray:
        return self.start_of(np.arange(self.units + 1))


@lru_cache(maxsize=1)
def _shuffled(rows: int, seed: int) -> np.ndarray:
    return np.random.default_rng([seed, 5]).permutation(rows)


def make_sampler(rows: int, batch_size: int | None, seed: int, group_size: int | None) -> Sampler:
    size = rows if batch_size is None else whole_number("batch_size", batch_size, least=1)
    if size > rows:
        raise InputError(f"batch_size is {size}, but there are only {rows} rows. Lower it.")
    seed = whole_number("seed", seed, least=0)
    if group_size is None:
        return Sampler(rows, size, seed)
    return GroupSampler(rows, size, seed, min(size, whole_number("group_size", group_size, 1)))
