"""Computes one worker's coded gradient, by running a function over chunks of its rows."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, partial
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from crjax.loss.layout import Layout
from crjax.loss.one_thread import on_one_thread, uncommitted
from crjax.protocol import binned_sums
from crjax.protocol.buffers import Pool, Segments, Vector, combine
from crjax.pytrees import Array, Leaves, PyTree
from crjax.rows.batches import take
from crjax.rows.supply import SelectedRows

CHUNK_BYTES = 6 << 20  # so that a chunk's activations are still in the cache in the backward pass
MOST_CHUNK_BYTES = 256 << 20
FEWEST_CHUNK_ROWS = 64  # below this, matrix products run far from their peak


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


def chunk_rows(row_bytes: int, sum_bytes: int, fewest: int = FEWEST_CHUNK_ROWS) -> int:
    """The rows that one call should take, if each needs so much memory."""
    row_bytes = max(row_bytes, 64)
    # Each chunk also writes a whole sum, so large models want larger chunks.
    rows = max(max(CHUNK_BYTES, 16 * sum_bytes) // row_bytes, fewest)
    return max(1, min(rows, MOST_CHUNK_BYTES // row_bytes))


def chunk_lengths(
    most_rows: int, usual_rows: int, group_size: int | None, blocks: int
) -> list[int]:
    """The lengths of the chunks of a worker that computes up to `most_rows` rows in a round.

    If those are assigned in several `blocks`, it also gets shorter chunks that suit one block.
    """
    lengths, group = [_longest_chunk(most_rows, usual_rows, group_size)], group_size or 1
    block_rows = max(group_size or 2, -(-most_rows // blocks))
    while blocks > 1 and lengths[-1] > block_rows:
        lengths.append(group * -(-lengths[-1] // (4 * group)))
    return lengths


def _longest_chunk(most_rows: int, usual_rows: int, group_size: int | None) -> int:
    """The length of the equal chunks into which up to `most_rows` rows are divided."""
    if group_size:
        groups = max(1, most_rows // group_size)
        chunks = -(-groups // max(1, usual_rows // group_size))
        return group_size * -(-groups // chunks)
    # A second chunk has to be worth its overhead.
    chunks = -(-most_rows // usual_rows) if most_rows > 2 * usual_rows else 1
    rows = max(1, -(-most_rows // chunks))
    # A multiple of 16, so that every chunk starts on an aligned address.
    return rows + -rows % 16 if chunks > 1 and rows > 16 else rows


class KernelShapes(NamedTuple):
    """The shapes for which a kernel is compiled."""

    model: Layout
    sum_layout: Layout
    lengths: list[int]  # of chunks, the longest first
    group: int = 1  # every length is a multiple of it
    last_group_lengths: Sequence[int] = ()  # of a batch's last group, if it is not full
    binned: bool = False  # each chunk is one group, run on one thread, and the sum is binned
    one_weight_lengths: frozenset[int] = frozenset()  # for which one weight is quicker than many

    @property
    def kinds(self) -> list[ChunkKind]:
        usual = [ChunkKind(rows, self.binned) for rows in [*self.lengths, *self.last_group_lengths]]
        return usual + [ChunkKind(rows, True) for rows in sorted(self.one_weight_lengths)]


RowSum = Callable[[Leaves, np.uint32, Leaves, Array, Array], Leaves]
"""The one thing that a worker computes: the segments of Σⱼ weightⱼ · (something of row j).

It takes the leaves of the model and the frozen arrays, the step, and the fields of a `Chunk`.
"""


class Kernel:
    """Adds up a `RowSum` over chunks of rows. `function_for` gives it for a kind of chunk."""

    take_rows = staticmethod(take)

    def __init__(
        self,
        function_for: Callable[[ChunkKind], RowSum],
        shapes: KernelShapes,
        frozen: Sequence[Array] = (),
    ) -> None:
        self._function_for, self.shapes = function_for, shapes
        self.model, self.sum_layout, self.lengths = shapes.model, shapes.sum_layout, shapes.lengths
        self.group, self._binned = shapes.group, shapes.binned
        self._frozen = uncommitted(list(frozen)) if self._binned else list(frozen)
        self._totals = Pool(self.sum_layout.size, self.sum_layout.dtype)
        self._on_cpu = jax.default_backend() == "cpu"

    def cheapest_lengths(self, rows: int, call_rows: float | None = None) -> list[int]:
        """The lengths of the chunks for the full groups among so many rows.

        Args:
            call_rows: how many rows take as long as the fixed cost of a call.
        """
        overhead = self.lengths[0] / 8 if call_rows is None else call_rows
        return _cheapest(rows - rows % self.group, self.lengths, overhead)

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
        weights = np.ones(() if kind.one_weight else kind.rows, self.sum_layout.dtype)
        return chunk._replace(weights=weights)

    def _chunk(
        self, data: PyTree, indices: np.ndarray, ids: np.ndarray, weights: np.ndarray, length: int
    ) -> Chunk:
        in_place = len(indices) == length and (np.diff(indices) == 1).all()
        # Pad with real rows: zeros could make the loss NaN, which a weight of 0 would keep.
        rows = slice(indices[0], indices[-1] + 1) if in_place else np.resize(indices, length)
        weights = np.pad(weights, (0, length - len(weights)))
        if self._binned or (length in self.shapes.one_weight_lengths and _all_equal(weights)):
            weights = weights[0, ...]
        return Chunk(
            self.take_rows(jax.tree.leaves(data), rows),
            np.resize(ids, length).astype(np.uint32),
            weights.astype(self.sum_layout.dtype),
        )

    def compile(self, chunk: Chunk) -> None:
        """Compile the function for such a chunk, without running it."""
        jitted: Any = self._function_for(chunk.kind)
        with on_one_thread(self._binned):
            jitted.lower(self.model.leaves + self._frozen, np.uint32(0), *chunk).compile()

    def place(self, arrays: PyTree) -> PyTree:
        """Put arrays that the kernel takes in every round on its device."""
        with on_one_thread(self._binned):
            return jax.device_put(arrays)

    @cached_property
    def _frozen_on_device(self) -> Leaves:
        return self.place(self._frozen)

    def call(self, model: Vector, step: int, chunk: Chunk) -> Leaves:
        """The segments of one chunk's sum, as floats."""
        leaves = self.model.views(model) + self._frozen_on_device
        with on_one_thread(self._binned):
            return self._function_for(chunk.kind)(leaves, np.uint32(step), *chunk)

    def run(
        self,
        model: Vector,
        step: int,
        chunks: Iterable[Chunk],
        still_wanted: Callable[[], bool] = lambda: True,
    ) -> Segments | None:
        """The total of the chunks' sums, or None if `still_wanted` says no between two chunks."""
        leaves = self.model.views(model) + self._frozen_on_device
        if not self._on_cpu:
            leaves = self.place(leaves)
        total: Leaves = []
        out: list[np.ndarray] = []
        with on_one_thread(self._binned):
            for chunk in chunks:
                if total and not still_wanted():
                    return None
                chunk_sums = self._function_for(chunk.kind)(leaves, np.uint32(step), *chunk)
                if self._binned:
                    with jax.enable_x64():
                        total = add_to_bins(total, chunk_sums)
                elif total:
                    out = out or self._split(self._totals.take())
                    both = zip(total, map(np.asarray, chunk_sums), out, strict=True)
                    total = [combine([(1, old), (1, new)], into) for old, new, into in both]
                else:
                    total = list(map(np.asarray, chunk_sums))
            if total and self._binned:
                with jax.enable_x64():
                    total = list(map(np.asarray, pack_bins(total)))
        if total:
            return Segments(total)
        dtype = (
            binned_sums.packed_dtype(self.sum_layout.dtype)
            if self._binned
            else self.sum_layout.dtype
        )
        return Segments(self._split(np.zeros(self.sum_layout.size, dtype)))

    def _split(self, vector: np.ndarray) -> list[np.ndarray]:
        return [vector[segment] for segment in self.sum_layout.segments]


def _cheapest(rows: int, lengths: Sequence[int], overhead: float) -> list[int]:
    """Chunk lengths for these rows. A remainder gets one padded chunk, or several shorter ones."""
    longest, *shorter = lengths
    whole, rest = divmod(rows, longest)
    if not rest:
        return [longest] * whole
    endings = [[longest], _cheapest(rest, shorter, overhead)] if shorter else [[longest]]
    return [longest] * whole + min(endings, key=lambda x: sum(x) + len(x) * overhead)


def _all_equal(weights: np.ndarray) -> bool:
    return bool((weights == weights[0]).all())


@partial(jax.jit, donate_argnums=0)
def add_to_bins(total: list[binned_sums.Bins], segments: Leaves) -> list[binned_sums.Bins]:
    """Add a chunk's sums to a binned sum, which is empty at first. It needs `jax.enable_x64`."""
    terms = [binned_sums.split(segment, jnp) for segment in segments]
    if not total:
        return terms
    return [binned_sums.added(pair, jnp) for pair in zip(total, terms, strict=True)]


@jax.jit
def pack_bins(total: list[binned_sums.Bins]) -> Leaves:
    """A binned sum's segments, as they are sent. It needs `jax.enable_x64`."""
    return [binned_sums.packed(bins, jnp) for bins in total]
