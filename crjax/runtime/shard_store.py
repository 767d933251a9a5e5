"""A worker's rows and frozen leaves, and the parts in which it is sent those that it lacks."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from crjax.coding.allocation import Shard
from crjax.coding.minibatch import Sampler
from crjax.gradient.dataset import batch_shapes, row_bytes, take
from crjax.gradient.layout import PyTree
from crjax.gradient.source import source_of
from crjax.host.memory import free_memory
from crjax.protocol.buffers import aligned_empty

BLOCK_BYTES = 16 << 20  # so that neither side ever holds a second copy of all that is sent
Room = Callable[[], int]
"""The bytes that the next part may have."""
Check = Callable[[int, np.ndarray | slice], None]
"""Gets a leaf's index and the rows or entries of it that are about to be sent. It may raise."""


class NewShard(NamedTuple):
    shard: Shard
    shapes: list[Any]  # of its leaves; none if the worker reads them from a source
    keep: bool  # the rows that the worker has are of the same data


class RowBlock(NamedTuple):
    places: slice | np.ndarray  # in the shard
    leaves: list[Any]


class FrozenPart(NamedTuple):
    """Entries of one of the frozen leaves, from `start` on."""

    leaf: int
    shape: tuple[int, ...]
    start: int
    entries: np.ndarray


def blocks(
    data: PyTree,
    shard: Shard,
    sampler: Sampler,
    held: Shard | None,
    room: Room,
    check: Check,
) -> Iterator[NewShard | RowBlock]:
    """What turns the shard that a worker holds into this one."""
    leaves = [] if source_of(data) else jax.tree.leaves(data)
    yield NewShard(shard, batch_shapes(leaves, len(shard)), held is not None)
    if not leaves:
        return
    lacking, positions = np.ones(len(shard), bool), shard.rows
    for place, _, length in shard.overlaps(held) if held else ():
        lacking[place : place + length] = False
    left, size = np.flatnonzero(lacking), max(1, row_bytes(leaves))
    while len(left):
        places, left = np.split(left, [max(1, room() // size)])
        rows = take(leaves, ids := sampler.ids(positions[places]))
        for index in range(len(leaves)):
            check(index, ids)
        in_a_row = places[-1] - places[0] == len(places) - 1
        yield RowBlock(slice(places[0], places[-1] + 1) if in_a_row else places, rows)


def frozen_parts(leaves: list[Any], room: Room, check: Check) -> Iterator[FrozenPart]:
    """The frozen leaves, a part at a time."""
    for index, leaf in enumerate(map(np.asarray, leaves)):
        start, flat = 0, leaf.reshape(-1)
        while start < max(1, leaf.size):
            part = slice(start, start + max(1, room() // leaf.itemsize))
            check(index, part)
            yield FrozenPart(index, leaf.shape, start, take(flat, part))
            start = part.stop


class ShardStore:
    """It never changes an array that is whole, so a copy of it can be restocked by itself."""

    def __init__(self) -> None:
        self.shard = Shard(())
        self.leaves: list[Any] = []
        self.frozen: list[Any] = []
        self.lacking = 0  # rows

    def put(self, part: NewShard | RowBlock | FrozenPart) -> None:
        if isinstance(part, NewShard):
            self._restock(*part)
        elif isinstance(part, RowBlock):
            self._fill(*part)
        else:
            if part.start == 0:
                fresh = aligned_empty(part.shape, part.entries.dtype)
                self.frozen = [*self.frozen[: part.leaf], fresh]
            self.frozen[-1].reshape(-1)[part.start :][: len(part.entries)] = part.entries

    def _check_room(self) -> None:
        """Also in between, since the host's other ranks fill their shards at the same time."""
        needed = self.lacking * self._row_bytes
        if needed > BLOCK_BYTES // 16 and needed > (free := free_memory()):
            raise MemoryError(f"It needs {needed / 1e6:,.0f} MB more, and has {free / 1e6:,.0f}")

    def _restock(self, shard: Shard, shapes: list[Any], keep: bool) -> None:
        kept, old = shard.overlaps(self.shard) if keep and shapes else [], self.leaves
        self.shard, self.leaves, self.lacking = shard, [], len(shard) if shapes else 0
        self._row_bytes = max(1, row_bytes(shapes))
        self._check_room()
        self.leaves = [aligned_empty(like.shape, like.dtype) for like in shapes]
        most = max(1, BLOCK_BYTES // self._row_bytes)
        for here, there, length in kept:
            for done in range(0, length, most):
                count = min(most, length - done)
                rows = [leaf[there + done :][:count] for leaf in old]
                self._fill(slice(here + done, here + done + count), rows)

    def _fill(self, places: slice | np.ndarray, leaves: list[Any]) -> None:
        if len(leaves[0]) * self._row_bytes > BLOCK_BYTES // 16:
            self._check_room()
        for whole, some in zip(self.leaves, leaves, strict=True):
            whole[places] = some
        self.lacking -= len(leaves[0])
