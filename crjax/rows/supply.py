"""Supplies a worker with a step's rows: from all the data, from its shard, or from a source."""

from concurrent.futures import Future
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from crjax.coding.allocation import Shard
from crjax.host.threads import BackgroundExecutor
from crjax.pytrees import Leaves, PyTree
from crjax.rows.batches import row_bytes, take_unconverted
from crjax.rows.sampler import Sampler, locate_rows
from crjax.rows.source import Source

MOST_AHEAD_BYTES = 64 << 20  # a step with more bytes of rows is read chunk by chunk instead


class SelectedRows(NamedTuple):
    """The rows of `leaves` at `indices`, with their numbers in the whole data and their weights."""

    leaves: Leaves
    indices: np.ndarray
    ids: np.ndarray
    weights: np.ndarray


class RowSupply:
    """Selects a step's rows in a process that has all the data.

    `leaves` are its arrays or columns. `sample` has rows with which to compile or time a kernel.
    """

    reads_ahead = False

    def __init__(self, sampler: Sampler, data: PyTree) -> None:
        self._sampler = sampler
        self.leaves = self.sample = jax.tree.leaves(data)

    @property
    def has_rows(self) -> bool:
        return bool(self.sample) and len(self.sample[0]) > 0

    def pick(self, step: int, shard: Shard) -> SelectedRows:
        """The rows of `shard` that are in this step's batch."""
        if self._sampler.full_batch:
            positions, weights = shard.rows, shard.weights
        else:
            _, positions, weights = locate_rows(shard, self._sampler.draw(step))
        ids = self._sampler.ids(positions)
        return SelectedRows(self.leaves, self._indices(positions, ids), ids, weights)

    def expect(self, step: int, shard: Shard) -> None:
        """Announce the rows that a later step is likely to pick, so that they can be read ahead."""

    def _indices(self, positions: np.ndarray, ids: np.ndarray) -> np.ndarray:
        """Where the rows are in this supply's arrays."""
        return ids


class HeldRows(RowSupply):
    """Selects a step's rows on a worker that was sent only its shard."""

    def __init__(self, sampler: Sampler, leaves: Leaves, held: Shard) -> None:
        super().__init__(sampler, leaves)
        self._held = held

    def _indices(self, positions: np.ndarray, ids: np.ndarray) -> np.ndarray:
        indices = locate_rows(self._held, positions)[0]
        assert len(indices) == len(positions), "some of these rows are not held here"
        return indices


class _Read(NamedTuple):
    """The rows of a shard in one step, as they are being read."""

    shard: Shard
    rows: Future[SelectedRows]


class ReadAhead(RowSupply):
    """Reads a step's rows from a source, in a thread, while the step before it is computed."""

    reads_ahead = True

    def __init__(self, sampler: Sampler, source: Source) -> None:
        super().__init__(sampler, source.as_columns())
        self.sample, self._row_bytes = source.sample, row_bytes(source.sample)
        self._thread = BackgroundExecutor()
        self._reads: dict[int, _Read] = {}  # by step: at most the current one and the next

    def pick(self, step: int, shard: Shard) -> SelectedRows:
        """Rows that were read ahead, if those include all that are asked for."""
        read = self._reads.get(self._key(step))
        if read and read.shard == shard:
            return read.rows.result()
        selected = super().pick(step, shard)
        if read:
            leaves, _, ids, _ = read.rows.result()
            if np.isin(selected.ids, ids).all():
                order = np.argsort(ids)
                indices = order[np.searchsorted(ids, selected.ids, sorter=order)]
                return selected._replace(leaves=leaves, indices=indices)
        return selected

    def expect(self, step: int, shard: Shard) -> None:
        key = self._key(step)
        if key in self._reads and self._reads[key].shard == shard:
            return
        for other in self._reads.keys() - {key - 1}:
            self._reads.pop(other).rows.cancel()
        if self._sampler.max_rows(shard) * self._row_bytes <= MOST_AHEAD_BYTES:
            self._reads[key] = _Read(shard, self._thread.submit(partial(self._read, step, shard)))

    def _key(self, step: int) -> int:
        return 0 if self._sampler.full_batch else step

    def _read(self, step: int, shard: Shard) -> SelectedRows:
        leaves, _, ids, weights = super().pick(step, shard)
        return SelectedRows(take_unconverted(leaves, ids), np.arange(len(ids)), ids, weights)
