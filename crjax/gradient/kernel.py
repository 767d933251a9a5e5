"""One node's coded gradient: the objective, jitted and run over a shard in chunks."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import numpy as np

from crjax.gradient import binned_total
from crjax.gradient.dataset import take
from crjax.gradient.layout import Layout, PyTree
from crjax.gradient.objective import Objective
from crjax.gradient.one_thread import on_one_thread, unpinned
from crjax.gradient.row_supply import SelectedRows
from crjax.protocol import binned_sums
from crjax.protocol.buffers import Pool, Segments, Vector, combine


class Chunk(NamedTuple):
    batch: list[Any]
    ids: Any
    weights: Any

    @property
    def kind(self) -> tuple[int, int]:
        """Chunks of one kind run the same compiled function."""
        return len(self.ids), self.weights.ndim


def chunk_length(objective: Objective, most_rows: int) -> int:
    """Rows in each of the equal chunks of a shard. A second chunk must be worth its overhead."""
    if size := objective.loss.group_size:
        groups = max(1, most_rows // size)
        return size * -(-groups // -(-groups // max(1, objective.chunk_rows // size)))
    chunks = -(-most_rows // objective.chunk_rows) if most_rows > 2 * objective.chunk_rows else 1
    rows = max(1, -(-most_rows // chunks))
    # A multiple of 16, so that every chunk starts on an aligned address.
    return rows + -rows % 16 if chunks > 1 and rows > 16 else rows


class Shapes(NamedTuple):
    model: Layout
    message: Layout
    lengths: list[int]  # of chunks, the longest first
    group: int  # every length is a multiple of it
    shorts: list[int]  # rows in a batch's last group, if it is not full: a chunk of its own
    binned: bool  # each chunk is one group, run on one thread, and the sum is binned


class Kernel:
    """Runs `function`, an objective's jitted `coded_gradient`, on chunks of a few lengths."""

    def __init__(self, function: Any, shapes: Shapes, frozen: Sequence[Any]) -> None:
        self.function, self.shapes = function, shapes
        self.model, self.message, self.lengths, self.group, self.shorts, self._binned = shapes
        self._frozen = unpinned(list(frozen)) if self._binned else list(frozen)
        self._totals = Pool(self.message.size, self.message.dtype)
        self._on_cpu = jax.default_backend() == "cpu"

    @classmethod
    def of(
        cls, objective: Objective, most_rows: int, blocks: int = 1, frozen: Sequence[Any] = ()
    ) -> "Kernel":
        """Where work comes in `blocks` parts of `most_rows`, it has shorter lengths to suit one."""
        lengths, group = [chunk_length(objective, most_rows)], objective.loss.group_size or 1
        enough = max(objective.loss.group_size or 2, -(-most_rows // blocks))
        while blocks > 1 and lengths[-1] > enough:
            lengths.append(group * -(-lengths[-1] // (4 * group)))
        if unit := objective.unit:
            lengths, group = [unit], unit
        shorts = sorted({size % group for size in objective.batch_sizes} - {0})
        shapes = Shapes(objective.model, objective.message, lengths, group, shorts, bool(unit))
        return cls(objective.jitted, shapes, frozen)

    def chunks(self, picked: SelectedRows, lengths: Sequence[int] = ()) -> Iterator[Chunk]:
        """Group after group. `lengths` are for the full groups, and by default all the longest."""
        data, places, ids, weights = picked
        full = len(places) - len(places) % self.group
        lengths = lengths or self.lengths[:1] * -(-full // self.lengths[0])
        for length, stop in zip(lengths, accumulate(lengths), strict=True):
            part = slice(stop - length, min(stop, full))
            yield self._chunk(data, places[part], ids[part], weights[part], length)
        if full < len(places):
            yield self._chunk(data, places[full:], ids[full:], weights[full:], len(ids) - full)

    def example(self, data: PyTree, length: int) -> Chunk:
        """A chunk to compile or to time, whose sum is of no use."""
        places = np.arange(min(length, len(jax.tree.leaves(data)[0])))
        return self._chunk(data, places, places, np.ones(len(places)), length)

    def _chunk(
        self, data: PyTree, places: np.ndarray, ids: np.ndarray, weights: np.ndarray, length: int
    ) -> Chunk:
        in_place = len(places) == length and (np.diff(places) == 1).all()
        # Pad with real rows: zeros could make the loss NaN, which a weight of 0 would keep.
        rows = slice(places[0], places[-1] + 1) if in_place else np.resize(places, length)
        weights = np.ones(()) if self._binned else np.pad(weights, (0, length - len(weights)))
        return Chunk(
            take(jax.tree.leaves(data), rows),
            np.resize(ids, length).astype(np.uint32),
            weights.astype(self.message.dtype),
        )

    def even_chunks(self, picked: SelectedRows) -> Iterator[Chunk]:
        """Rows of one weight. With no padding, the last chunk may have a shape of its own."""
        leaves, places, ids, weights = picked
        for start in range(0, len(ids), self.lengths[0]):
            part = slice(start, start + self.lengths[0])
            chunk = self._chunk(leaves, places[part], ids[part], weights[part], len(ids[part]))
            yield chunk._replace(weights=np.asarray(chunk.weights[0]))

    def lower(self, chunk: Chunk) -> Any:
        """To be compiled ahead of the first round, without running the loss."""
        with on_one_thread(self._binned):
            return self.function.lower(self.model.leaves + self._frozen, np.uint32(0), *chunk)

    def place(self, arrays: PyTree) -> PyTree:
        """On the kernel's device, for what it takes in every round."""
        with on_one_thread(self._binned):
            return jax.device_put(arrays)

    @cached_property
    def _placed(self) -> list[Any]:
        return self.place(self._frozen)

    def run(
        self,
        model: Vector,
        step: int,
        chunks: Iterable[Chunk],
        still_wanted: Callable[[], bool] = lambda: True,
    ) -> Segments | None:
        """The sum of the chunks' messages, or None if it was not wanted between two of them."""
        leaves = self.model.views(model) + self._placed
        if not self._on_cpu:
            leaves = self.place(leaves)
        total: list[Any] = []
        out: list[np.ndarray] = []
        with on_one_thread(self._binned):
            for chunk in chunks:
                if total and not still_wanted():
                    return None
                message = self.function(leaves, np.uint32(step), *chunk)
                if self._binned:
                    total = binned_total.add(total, message)
                elif total:
                    out = out or self._split(self._totals.take())
                    both = zip(total, map(np.asarray, message), out, strict=True)
                    total = [combine([(1, old), (1, new)], into) for old, new, into in both]
                else:
                    total = list(map(np.asarray, message))
            if total:
                return Segments(binned_total.packed(total) if self._binned else total)
        dtype = binned_sums.packed_dtype(self.message.dtype) if self._binned else self.message.dtype
        return Segments(self._split(np.zeros(self.message.size, dtype)))

    def _split(self, vector: np.ndarray) -> list[np.ndarray]:
        return [vector[segment] for segment in self.message.segments]
