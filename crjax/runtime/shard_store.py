"""A worker's rows and frozen arrays, and the uploads in which it gets those that it lacks."""

from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from crjax.coding.allocation import Shard
from crjax.host.freed_memory import release_freed_memory
from crjax.host.memory import free_memory
from crjax.loss.mesh import WorkerMesh
from crjax.protocol.buffers import aligned_empty
from crjax.pytrees import PyTree
from crjax.rows.batches import batch_shapes, row_bytes, take
from crjax.rows.sampler import Sampler
from crjax.rows.source import source_of

UPLOAD_BYTES = 16 << 20  # at most, so that neither side holds a second copy of all that is sent
Budget = Callable[[], int]
"""Gives the bytes that the next upload may have."""
Check = Callable[[int, np.ndarray | slice], None]
"""Gets a leaf's index and the rows or entries of it that are about to be sent. It may raise."""


class NewShard(NamedTuple):
    """Tells a worker which rows it is to hold. Those that it lacks follow as `ShardRows`."""

    shard: Shard
    shapes: list[jax.ShapeDtypeStruct]  # of the leaves; none if the worker reads from a source
    keep: bool  # whether the rows that the worker has are of the same data


class ShardRows(NamedTuple):
    """Some rows of a worker's shard."""

    indices: slice | np.ndarray  # within the shard
    leaves: list[np.ndarray]


class ArrayPart(NamedTuple):
    """Entries of one of the arrays that all workers get, from `start` on."""

    of: Literal["frozen", "optimizer_state"]
    leaf: int
    shape: tuple[int, ...]
    start: int
    entries: np.ndarray


StoreUpdate = NewShard | ShardRows | ArrayPart


def shard_updates(
    data: PyTree,
    shard: Shard,
    sampler: Sampler,
    *,
    held: Shard | None,
    budget: Budget,
    check: Check,
) -> Iterator[NewShard | ShardRows]:
    """In the caller: the updates that turn the shard that a worker holds, `held`, into `shard`."""
    leaves = [] if source_of(data) else jax.tree.leaves(data)
    yield NewShard(shard, batch_shapes(leaves, len(shard)), keep=held is not None)
    if not leaves:
        return
    is_missing, shard_rows = np.ones(len(shard), bool), shard.rows
    for start, _, length in shard.overlaps(held) if held else ():
        is_missing[start : start + length] = False
    left, size = np.flatnonzero(is_missing), max(1, row_bytes(leaves))
    while len(left):
        indices, left = np.split(left, [max(1, budget() // size)])
        rows = take(leaves, ids := sampler.ids(shard_rows[indices]))
        for leaf in range(len(leaves)):
            check(leaf, ids)
        is_contiguous = indices[-1] - indices[0] == len(indices) - 1
        yield ShardRows(slice(indices[0], indices[-1] + 1) if is_contiguous else indices, rows)


def array_updates(
    of: Literal["frozen", "optimizer_state"],
    leaves: list[ArrayLike],
    *,
    budget: Budget,
    check: Check = lambda leaf, entries: None,
) -> Iterator[ArrayPart]:
    """In the caller: these arrays, a part at a time."""
    for index, leaf in enumerate(map(np.asarray, leaves)):
        start, flat = 0, leaf.reshape(-1)
        while start < max(1, leaf.size):
            part = slice(start, start + max(1, budget() // leaf.itemsize))
            check(index, part)
            yield ArrayPart(of, index, leaf.shape, start, take(flat, part))
            start = part.stop


class ShardStore:
    """A worker's rows and frozen arrays.

    It never changes an array that is complete, so a shallow copy of it can be updated for the next
    job while the current job reads the original.
    """

    def __init__(self) -> None:
        self.shard = Shard(())
        self.leaves: list[np.ndarray] = []
        self.frozen: list[np.ndarray] = []
        self.optimizer_state: list[np.ndarray] = []
        self.missing_rows = 0
        self._row_bytes = 1

    def update(self, part: StoreUpdate) -> None:
        if isinstance(part, NewShard):
            self._allocate(part)
        elif isinstance(part, ShardRows):
            self._fill(part)
        else:
            if part.start == 0:
                fresh = aligned_empty(part.shape, part.entries.dtype)
                setattr(self, part.of, [*getattr(self, part.of)[: part.leaf], fresh])
            getattr(self, part.of)[-1].reshape(-1)[part.start :][: len(part.entries)] = part.entries

    def take_optimizer_state(self) -> list[jax.Array]:
        """Move the optimizer's state to the device, where each update can overwrite it."""
        moved, (device,) = [], WorkerMesh().devices
        while self.optimizer_state:
            # On a CPU, the first of these only wraps the NumPy array, which JAX may not overwrite.
            leaf = jax.device_put(self.optimizer_state.pop(0), device)
            moved.append(jax.device_put(leaf, device, may_alias=False))
            release_freed_memory(sum(leaf.nbytes for leaf in moved))
        return moved

    def _allocate(self, new: NewShard) -> None:
        """Make the new shard's arrays, and copy into them the rows that are here already."""
        kept = new.shard.overlaps(self.shard) if new.keep and new.shapes else []
        old_leaves, self.shard, self.leaves = self.leaves, new.shard, []
        self.missing_rows = len(new.shard) if new.shapes else 0
        self._row_bytes = max(1, row_bytes(new.shapes))
        self._check_memory()
        self.leaves = [aligned_empty(like.shape, like.dtype) for like in new.shapes]
        most = max(1, UPLOAD_BYTES // self._row_bytes)
        for new_start, old_start, length in kept:
            for done in range(0, length, most):
                count = min(most, length - done)
                rows = [leaf[old_start + done :][:count] for leaf in old_leaves]
                self._fill(ShardRows(slice(new_start + done, new_start + done + count), rows))

    def _fill(self, rows: ShardRows) -> None:
        count = len(rows.leaves[0])
        if count * self._row_bytes > UPLOAD_BYTES // 16:
            self._check_memory()  # again, since the host's other ranks fill their shards too
        for whole, some in zip(self.leaves, rows.leaves, strict=True):
            whole[rows.indices] = some
        self.missing_rows -= count

    def _check_memory(self) -> None:
        needed = self.missing_rows * self._row_bytes
        if needed > UPLOAD_BYTES // 16 and needed > (free := free_memory()):
            raise MemoryError(f"It needs {needed / 1e6:,.0f} MB more, and has {free / 1e6:,.0f}")
