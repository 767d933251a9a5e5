"""Divides a worker's rows into chunks, which have the few shapes that are compiled."""

import math
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import PartitionSpec

from crjax.coding.chunk_lengths import cheapest_lengths
from crjax.loss.layout import Layout
from crjax.loss.mesh import WorkerMesh
from crjax.pytrees import Array, Leaves, PyTree
from crjax.rows.batches import take
from crjax.rows.supply import SelectedRows


class ChunkKind(NamedTuple):
    """What is equal for chunks that run the same compiled function."""

    rows: int
    one_weight: bool


class Chunk(NamedTuple):
    """The rows of one kernel call."""

    batch: Leaves
    ids: Array  # the rows' numbers in the data
    weights: Array  # one for each row, or one for all; 0 for padding

    @property
    def kind(self) -> ChunkKind:
        return ChunkKind(len(self.ids), self.weights.ndim == 0)


class KernelShapes(NamedTuple):
    """The shapes for which a kernel is compiled."""

    model: Layout
    sum_layout: Layout
    lengths: list[int]  # of chunks, the longest first
    group: int = 1  # every length is a multiple of it
    last_group_lengths: Sequence[int] = ()  # of a batch's last group, if it is not full
    binned: bool = False  # each chunk is one group, run on one thread, and the sum is binned
    one_weight_lengths: frozenset[int] = frozenset()  # for which one weight is quicker than many
    unpadded: bool = False  # every chunk has one weight, so none can be padded
    mesh: WorkerMesh = WorkerMesh()
    input_specs: Sequence[PartitionSpec] = ()  # of the model's leaves and the frozen arrays
    sum_specs: Sequence[PartitionSpec] = ()  # of the sum's parts

    def kind(self, rows: int) -> ChunkKind:
        """The kind of a chunk of this length, whatever the weights of its rows."""
        return ChunkKind(rows, one_weight=self.binned or self.unpadded)

    @property
    def kinds(self) -> list[ChunkKind]:
        usual = [*map(self.kind, [*self.lengths, *self.last_group_lengths])]
        return usual + [ChunkKind(rows, True) for rows in sorted(self.one_weight_lengths)]


class Chunker:
    """Makes the chunks that suit these shapes."""

    take_rows = staticmethod(take)

    def __init__(self, shapes: KernelShapes) -> None:
        self.shapes, self.lengths, self.group = shapes, shapes.lengths, shapes.group

    def cheapest_lengths(self, rows: int, call_rows: float | None = None) -> list[int]:
        """The lengths of the chunks for the full groups among so many rows.

        Args:
            call_rows: how many rows take as long as the fixed cost of a call.
        """
        overhead = self.lengths[0] / 8 if call_rows is None else call_rows
        return cheapest_lengths(rows - rows % self.group, self.lengths, overhead)

    def unpadded_lengths(self, selected: SelectedRows) -> list[int]:
        """Lengths that need only one weight and no padding for these rows, if there are any."""
        whole, rest = divmod(len(selected.ids), self.lengths[0])
        is_even = rest in self.shapes.one_weight_lengths and _all_equal(selected.weights)
        return [*self.lengths[:1] * whole, rest] if is_even else []

    def chunks(self, selected: SelectedRows, lengths: Sequence[int] = ()) -> Iterator[Chunk]:
        """Divide rows into chunks, and pad the last.

        `lengths` are those of the chunks of full groups, and may be more than the rows need. A last
        group that is not full becomes a chunk of its own.
        """
        if self.shapes.unpadded:
            yield from self._unpadded_chunks(selected)
            return
        data, indices, ids, weights = selected
        full = len(indices) - len(indices) % self.group
        lengths = lengths or self.cheapest_lengths(full)
        for length, stop in zip(lengths, accumulate(lengths), strict=True):
            part = slice(stop - length, min(stop, full))
            if part.start < full:
                yield self._chunk(data, indices[part], ids[part], weights[part], length)
        if full < len(indices):
            yield self._chunk(data, indices[full:], ids[full:], weights[full:], len(ids) - full)

    def example(self, data: PyTree, kind: ChunkKind) -> Chunk:
        """A chunk of the first rows, for compiling or timing the kernel."""
        indices = np.arange(min(kind.rows, len(jax.tree.leaves(data)[0])))
        chunk = self._chunk(data, indices, indices, np.ones(len(indices)), kind.rows)
        weights = np.ones(() if kind.one_weight else kind.rows, self.shapes.sum_layout.dtype)
        return chunk._replace(weights=weights)

    def _unpadded_chunks(self, selected: SelectedRows) -> Iterator[Chunk]:
        """Chunks of rows with equal weights. Copies of the last few fill the shortest length."""
        data, indices, ids, weights = selected
        edges = [0, *np.flatnonzero(np.diff(weights)) + 1, len(weights)]
        for start, stop in pairwise(edges):
            while left := stop - start:
                length = next((x for x in self.lengths if x <= left), self.lengths[-1])
                rows = length if length <= left else math.gcd(length, left)
                part = np.resize(np.arange(start, start + rows), length)
                shares = weights[part] / (length // rows)
                yield self._chunk(data, indices[part], ids[part], shares, length)
                start += rows

    def _chunk(
        self, data: PyTree, indices: np.ndarray, ids: np.ndarray, weights: np.ndarray, length: int
    ) -> Chunk:
        rows: np.ndarray | slice = indices
        if len(indices) < length:
            # Pad with real rows: zeros could make the loss NaN, which a weight of 0 would keep.
            repeated = np.arange(length) % len(indices)
            rows, ids = indices[repeated], ids[repeated]
            weights = np.concatenate([weights, np.zeros(length - len(weights))])
        elif (indices[1:] - indices[:-1] == 1).all():
            rows = slice(indices[0], indices[-1] + 1)
        if self.shapes.kind(length).one_weight or (
            length in self.shapes.one_weight_lengths and _all_equal(weights)
        ):
            weights = weights[0, ...]
        return Chunk(
            self.take_rows(jax.tree.leaves(data), rows),
            ids.astype(np.uint32),
            weights.astype(self.shapes.sum_layout.dtype),
        )


def _all_equal(weights: np.ndarray) -> bool:
    return bool((weights == weights[0]).all())
