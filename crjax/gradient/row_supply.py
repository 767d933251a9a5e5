"""Where a node finds the rows of a step: in the data, on its own shelf, or by reading ahead."""

from concurrent.futures import Future
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from crjax.coding.allocation import Shard
from crjax.coding.minibatch import Sampler, locate_rows
from crjax.gradient.dataset import row_bytes, take
from crjax.gradient.layout import PyTree
from crjax.gradient.source import RowSource
from crjax.host.threads import BackgroundExecutor

MOST_AHEAD_BYTES = 64 << 20  # of a step's rows; more are read chunk by chunk


class SelectedRows(NamedTuple):
    """The rows of `leaves` at `places`. `ids` number them in the whole data."""

    leaves: list[Any]
    places: np.ndarray
    ids: np.ndarray
    weights: np.ndarray


class RowSupply:
    """For a node that has all the data. `sample` has rows to compile with and to time."""

    def __init__(self, sampler: Sampler, data: PyTree) -> None:
        self._sampler = sampler
        self._leaves = self.sample = jax.tree.leaves(data)

    def pick(self, step: int, shard: Shard) -> SelectedRows:
        """What this step draws of `shard`."""
        if self._sampler.full_batch:
            positions, weights = shard.rows, shard.weights
        else:
            _, positions, weights = locate_rows(shard, self._sampler.draw(step))
        ids = self._sampler.ids(positions)
        return SelectedRows(self._leaves, self._places(positions, ids), ids, weights)

    def expect(self, step: int, shard: Shard) -> None:
        """That `pick` is likely to come next."""

    def _places(self, positions: np.ndarray, ids: np.ndarray) -> np.ndarray:
        return ids


class HeldRows(RowSupply):
    """For a worker that was sent the rows of its shard."""

    def __init__(self, sampler: Sampler, leaves: list[Any], held: Shard) -> None:
        super().__init__(sampler, leaves)
        self._held = held

    def _places(self, positions: np.ndarray, ids: np.ndarray) -> np.ndarray:
        places = locate_rows(self._held, positions)[0]
        assert len(places) == len(positions), "some of these rows are not held here"
        return places


class ReadAhead(RowSupply):
    """For a worker with a source. A thread reads the next step's rows."""

    def __init__(self, sampler: Sampler, source: RowSource) -> None:
        super().__init__(sampler, source.as_columns())
        self.sample, self._row_bytes = source.sample, row_bytes(source.sample)
        self._thread = BackgroundExecutor()
        self._expected: tuple[Any, Future[SelectedRows]] | None = None

    def pick(self, step: int, shard: Shard) -> SelectedRows:
        key, future = self._expected or (None, None)
        if future and key == self._key(step, shard):
            return future.result()
        return super().pick(step, shard)

    def expect(self, step: int, shard: Shard) -> None:
        key, future = self._expected or (None, None)
        if key == self._key(step, shard):
            return
        if future:
            future.cancel()
        fits = self._sampler.max_rows(shard) * self._row_bytes <= MOST_AHEAD_BYTES
        self._expected = (
            (self._key(step, shard), self._thread.submit(partial(self._read, step, shard)))
            if fits
            else None
        )

    def _key(self, step: int, shard: Shard) -> tuple[int, Shard]:
        return 0 if self._sampler.full_batch else step, shard

    def _read(self, step: int, shard: Shard) -> SelectedRows:
        leaves, _, ids, weights = super().pick(step, shard)
        return SelectedRows(take(leaves, ids), np.arange(len(ids)), ids, weights)
