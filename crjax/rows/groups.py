"""Sampling in groups: sets of rows that a loss may mix, and that are never split over workers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from crjax.coding.allocation import Shard
from crjax.errors import InputError, suggestion, whole_number
from crjax.rows.sampler import Sampler
from crjax.rows.shuffle import random_keys, shuffled

SAMPLINGS = ("random", "epochs")
MAX_TERMS = 2**21  # in a binned sum: more terms of 32 bits would not be exact as a float64
MAX_ROWS = 2**32  # a row's number goes into its PRNG key
# Changing this, or the rule that uses it, would change the results of `reproducible` runs.
MAX_DEFAULT_GROUP_SIZE = 256


@dataclass(frozen=True)
class GroupSampler(Sampler):
    """A sampler whose batches consist of groups of `group_size` rows.

    It shuffles the rows once, and cuts them into one pool for each group of a batch. A step draws
    each group from its pool; in a full batch, the pool is the group. The pools are the units that a
    scheme allocates, so a worker has the same load in every step.
    """

    group_size: int

    @property
    def units(self) -> int:
        return -(-self.size // self.group_size)

    def start_of(self, unit: np.ndarray) -> np.ndarray:
        drawn = np.minimum(unit * self.group_size, self.size)
        if not self.epochs:
            return drawn * self.rows // self.size
        # An epoch's last batch is short. Its full groups come from evenly spaced pools, and its
        # remaining rows from the last pool.
        full, rest = divmod(self.last_size, self.group_size)
        pools = max(1, self.units - bool(rest or self.size % self.group_size))
        last = self.group_size * (np.minimum(unit, pools) * full // pools)
        return drawn * (self.epoch_steps - 1) + last + rest * (unit == self.units)

    def ids(self, indices: np.ndarray) -> np.ndarray:
        return shuffled(indices, self.rows, self._key)

    def minibatch(self, step: int) -> np.ndarray:
        edges = self._edges()
        pools, nth = np.divmod(np.arange(self.size), self.group_size)
        period, done = self.epoch_position(step) if self.epochs else (step, 0)
        sizes, lengths = np.bincount(pools), np.diff(edges)
        if self.epochs and done == self.epoch_steps - 1:
            pools = np.repeat(np.arange(self.units), lengths - done * sizes)
            nth = np.arange(len(pools)) - np.searchsorted(pools, pools)
        keys = random_keys(self.units, self.seed, 6, period)
        return edges[pools] + shuffled(done * sizes[pools] + nth, lengths[pools], keys[pools])

    def groups(self, step: int) -> list[np.ndarray]:
        cuts = range(self.group_size, self.size_at(step), self.group_size)
        return np.split(self.ids(self.draw(step)), cuts)

    def max_rows(self, shard: Shard) -> int:
        ends = np.searchsorted(self._edges(), [span[:2] for span in shard.ranges] or [(0, 0)])
        return int(np.diff(np.minimum(ends * self.group_size, self.size)).sum())

    def _edges(self) -> np.ndarray:
        """The first index of each pool, and then the end of the last."""
        return self.start_of(np.arange(self.units + 1))

    @cached_property
    def _key(self) -> np.ndarray:
        return random_keys(1, self.seed, 5)


def make_sampler(
    rows: int,
    batch_size: int | None,
    seed: int,
    group_size: int | None,
    sampling: str | None = None,
    reproducible: bool = False,
) -> Sampler:
    """Check the sampling options, and return the sampler for them."""
    size = rows if batch_size is None else whole_number("batch_size", batch_size, least=1)
    if size > rows:
        raise InputError(f"batch_size is {size}, but there are only {rows} rows. Lower it.")
    if rows > MAX_ROWS:
        raise InputError(f"The data has {rows:,} rows, and the limit is {MAX_ROWS:,}. Use a part.")
    if sampling is not None and sampling not in SAMPLINGS:
        raise InputError(f"sampling {sampling!r} is unknown. {suggestion(sampling, SAMPLINGS)}")
    seed, epochs = whole_number("seed", seed, least=0), sampling == "epochs"
    if group_size is None and not reproducible:
        return Sampler(rows, size, seed, epochs=epochs)
    if group_size is None:
        # About the square root: large groups compute faster, but many keep more workers busy.
        group_size = min(MAX_DEFAULT_GROUP_SIZE, 1 << (size.bit_length() - 1) // 2)
    group_size = min(size, whole_number("group_size", group_size, 1))
    if reproducible and size > MAX_TERMS * group_size:
        raise InputError(
            f"reproducible adds up to {MAX_TERMS:,} groups in a step, and {size:,} rows make "
            f"more groups of {group_size}. Raise group_size, or lower batch_size."
        )
    return GroupSampler(rows, size, seed, group_size=group_size, epochs=epochs)
