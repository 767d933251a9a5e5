"""What the root hands a worker before the first round: its rows, what is frozen, and a job."""

import importlib
import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from crjax.buffers import aligned_empty
from crjax.checks.agreement import Witness
from crjax.coding.allocation import Shard
from crjax.coding.minibatch import Sampler
from crjax.collective.pickling import dump_code, load_code
from crjax.delays import Delays
from crjax.gradient.dataset import row_bytes, take
from crjax.gradient.layout import PyTree
from crjax.gradient.objective import Objective, Stepper
from crjax.gradient.precompiled import Precompiled
from crjax.gradient.source import source_of
from crjax.gradient.supply import HeldRows, ReadAhead, Supply
from crjax.gradient.traces import jax_settings
from crjax.protocol.link import Plan

BLOCK_BYTES = 16 << 20


class Block(NamedTuple):
    """Part of a shard's rows, from position `start` on."""

    shard: Shard
    start: int
    leaves: list[Any]


class FrozenPart(NamedTuple):
    """Entries of one of the frozen leaves, from `start` on."""

    leaf: int
    shape: tuple[int, ...]
    start: int
    entries: np.ndarray


def blocks(data: PyTree, shard: Shard, sampler: Sampler) -> Iterator[Block]:
    """A shard in blocks, so that neither side ever holds a second copy of it."""
    if source_of(data):
        yield Block(shard, 0, [])
        return
    leaves, rows = jax.tree.leaves(data), sampler.ids(shard.rows)
    length = max(1, BLOCK_BYTES // max(1, row_bytes(leaves)))
    for start in range(0, max(1, len(rows)), length):
        yield Block(shard, start, take(leaves, rows[start : start + length]))


def frozen_parts(leaves: list[Any]) -> Iterator[FrozenPart]:
    """In parts, for the same reason."""
    for index, leaf in enumerate(map(np.asarray, leaves)):
        length, flat = BLOCK_BYTES // leaf.itemsize, leaf.reshape(-1)
        for start in range(0, max(1, leaf.size), length):
            yield FrozenPart(index, leaf.shape, start, take(flat, slice(start, start + length)))


class Shelf:
    """A worker's shard, which is all the data it ever has, and the loss's frozen leaves."""

    def __init__(self) -> None:
        self.shard = Shard(())
        self.leaves: list[Any] = []
        self.frozen: list[Any] = []

    def put(self, part: Block | FrozenPart) -> None:
        if isinstance(part, FrozenPart):
            if part.start == 0:
                self.frozen[part.leaf :] = [aligned_empty(part.shape, part.entries.dtype)]
            self.frozen[-1].reshape(-1)[part.start :][: len(part.entries)] = part.entries
            return
        if part.start == 0:
            self.shard, rows = part.shard, len(part.shard)
            self.leaves = [aligned_empty((rows, *x.shape[1:]), x.dtype) for x in part.leaves]
        for whole, some in zip(self.leaves, part.leaves, strict=True):
            whole[part.start : part.start + len(some)] = some


class Code(NamedTuple):
    """The part of a job that may need the user's modules."""

    objective: Objective | Precompiled | None  # None: the last job's, with all that it compiled
    stepper: Stepper | None
    witness: Witness | None


@dataclass(frozen=True)
class Job:
    plan: Plan
    transport: str  # with "auto", mpi4jax where it works
    delays: Delays
    sampler: Sampler
    frozen_leaves: int
    timed: bool  # whether workers tell the root how long they compute
    settings: dict[str, Any]
    folders: list[str]  # where the caller finds its modules
    code: bytes  # pickled apart, so that a failure to load it is the user's and can be reported
    source: bytes | None  # likewise

    @classmethod
    def make(cls, code: Code, data: PyTree, **fields: Any) -> "Job":
        folders = [os.path.abspath(folder) for folder in sys.path]
        source = dump_code(found, "source") if (found := source_of(data)) else None
        fields |= {"settings": jax_settings(), "folders": folders, "source": source}
        return cls(**fields, code=dump_code(code))

    def open(self) -> Code:
        for name, value in self.settings.items():
            jax.config.update(name, value)
        sys.path[:] = dict.fromkeys([*self.folders, *sys.path])  # the caller's copies first
        importlib.invalidate_caches()
        return load_code(self.code)

    def supply(self, shelf: Shelf) -> Supply:
        """After `open`."""
        if self.source is None:
            return HeldRows(self.sampler, shelf.leaves, shelf.shard)
        source = load_code(self.source)
        source.check_same_here()
        sys.setswitchinterval(5e-4)  # or a reader in Python keeps each message waiting for 5 ms
        return ReadAhead(self.sampler, source)
