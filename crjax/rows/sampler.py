"""Minibatch sampling that every rank can repeat from the seed and the step, without a message."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from crjax.coding.allocation import RowRange, Shard
from crjax.coding.cells import Cells
from crjax.coding.placement import block_edges, rows_of
from crjax.rows.shuffle import random_keys, shuffled


class EpochStart(NamedTuple):
    """The step at which an epoch begins, from which a sampler counts later epochs.

    A run that changes its batch size has epochs of two lengths, so it cannot count from step 0.
    """

    step: int = 0
    epoch: int = 0


FROM_STEP_0 = EpochStart()


@dataclass(frozen=True)
class Sampler:
    """Draws the batch of each step, by stratified sampling.

    It cuts the rows into `size` strata, rotated by a random offset, and draws one row from each.
    The rotation makes every row equally likely. The strata give each shard its fair part of the
    batch under any scheme, so the load stays even and the batch depends only on the seed and the
    step. With `epochs`, the rotation lasts for an epoch, which goes through each stratum in a
    shuffled order.

    There are three numberings. A scheme allocates *units*. A unit is a range of *indices*, of which
    shards and draws consist. `ids` maps indices to the *rows* of the data. In this class all three
    are the same, and in `GroupSampler` they differ.
    """

    rows: int
    size: int
    seed: int
    epochs: bool = field(default=False, kw_only=True)
    epoch_start: EpochStart = field(default=FROM_STEP_0, kw_only=True)
    cells: Cells | None = field(default=None, kw_only=True)
    """Set after a heal. It changes which worker holds a row, and never what a step draws."""

    @property
    def epoch_steps(self) -> int:
        """The number of steps in an epoch."""
        return -(-self.rows // self.size)

    @property
    def last_size(self) -> int:
        """The size of an epoch's last batch."""
        return self.rows - (self.epoch_steps - 1) * self.size if self.epochs else self.size

    @property
    def fixed_size(self) -> int | None:
        """The size of every batch, or None if an epoch's last one is smaller."""
        return self.size if self.size == self.last_size else None

    def size_at(self, step: int) -> int:
        """The size of this step's batch."""
        return self.last_size if self.ends_epoch(step) else self.size

    def counting_from(self, epoch_start: EpochStart) -> Self:
        """The same sampler, with its epochs counted from `epoch_start`."""
        return replace(self, epoch_start=epoch_start)

    def epoch_position(self, step: int) -> tuple[int, int]:
        """This step's epoch, and how many steps of that epoch come before it."""
        start = self.epoch_start if step >= self.epoch_start.step else FROM_STEP_0
        epochs, position = divmod(step - start.step, self.epoch_steps)
        return start.epoch + epochs, position

    def ends_epoch(self, step: int) -> bool:
        """Whether sampling is by epochs, and this step is the last of one."""
        return self.epochs and self.epoch_position(step)[1] == self.epoch_steps - 1

    def first_step_of(self, epoch: int) -> int:
        """The step at which this epoch begins, if it is not before `epoch_start`."""
        return self.epoch_start.step + (epoch - self.epoch_start.epoch) * self.epoch_steps

    @property
    def full_batch(self) -> bool:
        """Whether every step uses every row."""
        return self.size == self.rows

    @property
    def units(self) -> int:
        """The number of units that a scheme has to allocate."""
        return self.rows

    def start_of(self, unit: np.ndarray) -> np.ndarray:
        """The first index of each of these units."""
        return unit

    def ids(self, indices: np.ndarray) -> np.ndarray:
        """The rows of the data that these indices stand for."""
        return indices

    def shard_of_units(self, units: Shard) -> Shard:
        """The indices of the units that a scheme has allocated to a worker."""
        units = self.cells.units_of(units) if self.cells else units
        starts, stops = self.start_of(units.table[0]).tolist()
        weights = (span.weight for span in units.ranges)
        return Shard(tuple(map(RowRange, starts, stops, weights)))

    def shard_of_blocks(self, blocks: Iterable[int], workers: int) -> Shard:
        """The indices of these blocks of HedgedReduce, which must be in ascending order."""
        return _shard_of_blocks(self, tuple(blocks), workers)

    def rows_per_block(self, step: int, workers: int) -> np.ndarray:
        """How many rows this step has in each block of HedgedReduce."""

        def before(units: np.ndarray) -> np.ndarray:
            starts = self.start_of(units)
            return starts if self.full_batch else np.searchsorted(self.draw(step), starts)

        edges = block_edges(workers, self.units)
        return np.diff(self.cells.count_before(edges, before) if self.cells else before(edges))

    def groups(self, step: int) -> list[np.ndarray]:
        """This step's rows, divided into the groups within which the loss may mix them."""
        return list(self.draw(step)[:, None].copy())

    def draw(self, step: int) -> np.ndarray:
        """This step's indices, in ascending order."""
        return np.arange(self.rows) if self.full_batch else _drawn(self, step)

    def some_rows(self, step: int, count: int, sample: int = 0) -> np.ndarray:
        """`count` of this step's rows, drawn at random. They repeat only if the step has fewer."""
        size, random = self.size_at(step), np.random.default_rng([self.seed, 8, step, sample])
        places = np.resize(random.choice(size, min(size, count), replace=False), count)
        return self.ids(places if self.full_batch else self.draw(step)[places])

    def minibatch(self, step: int) -> np.ndarray:
        """Compute this step's indices, in any order. `draw` sorts and caches them."""
        edges = np.arange(self.size + 1) * self.rows // self.size
        if self.epochs:
            epoch, nth = self.epoch_position(step)
            keys, lengths = random_keys(self.size + 1, self.seed, 7, epoch), np.diff(edges)
            left = np.flatnonzero(lengths > nth)
            drawn = edges[left] + shuffled(nth, lengths[left], keys[left]) + keys[-1] % self.rows
        else:
            random = np.random.default_rng([self.seed, 4, step])
            drawn = random.integers(edges[:-1], edges[1:]) + random.integers(self.rows)
        return drawn % self.rows

    def max_rows(self, shard: Shard) -> int:
        """An upper bound on the number of the shard's rows that one step draws."""
        lengths: list[int] = []
        end = None
        for start, stop, _ in shard.ranges:
            lengths.append((lengths.pop() if start == end else 0) + stop - start)
            end = stop
        # A range meets at most one stratum more than it has edges inside it.
        return sum(min(n, 1 - (1 - n) * self.size // self.rows) for n in lengths)


@lru_cache(maxsize=8)
def _shard_of_blocks(sampler: Sampler, blocks: tuple[int, ...], workers: int) -> Shard:
    return sampler.shard_of_units(rows_of(blocks, workers, sampler.units))


@lru_cache(maxsize=4)
def _drawn(sampler: Sampler, step: int) -> np.ndarray:
    indices = np.sort(sampler.minibatch(step))
    indices.flags.writeable = False
    return indices


def locate_rows(shard: Shard, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find those of the ascending `rows` that the shard holds.

    Returns their offsets in the shard, the rows themselves, and their weights.
    """
    bounds, offsets, weights = shard.table
    first, last = np.searchsorted(rows, bounds)
    span = np.repeat(np.arange(len(first)), last - first)
    held = rows[np.arange(len(span)) + (last - np.cumsum(last - first))[span]]
    return held + (offsets - bounds[0])[span], held, weights[span]
