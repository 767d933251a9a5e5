"""Getting one new tree ready: the parcels that each of its ranks lacks, and when they go."""

import math
import pickle
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from crjax.coding.allocation import Shard
from crjax.gradient.layout import PyTree
from crjax.gradient.pickling import dump_code
from crjax.gradient.problem import Version
from crjax.gradient.source import source_of
from crjax.protocol.hedged import Submit
from crjax.runtime.checksums import Checksums
from crjax.runtime.job import Job, JobCode
from crjax.runtime.reassignment import reassign, rows_to_move
from crjax.runtime.replies import Draft, Readiness, WorkerStatus
from crjax.runtime.shard_store import (
    BLOCK_BYTES,
    FrozenPart,
    NewShard,
    RowBlock,
    blocks,
    frozen_parts,
)
from crjax.topology import Topology

PARCELS_IN_FLIGHT = 4
LEAST_PARCEL_BYTES = 32 << 10
HOST_SHARE = 8  # while training goes on, one in so many of a host's ranks compiles at a time


@dataclass(eq=False)
class JobSpec:
    """A job, apart from the ranks that do it."""

    full: Topology  # over all the workers
    version: Version  # tells which rows and frozen arrays a worker can keep from an earlier job
    data: PyTree
    frozen: list[Any]
    job_for: Callable[[Topology], Job]  # may take as long as compiling
    vet: Callable[[dict[int, Readiness]], None]  # raises if a new tree's answers are unsound
    code_update: bytes = dump_code(JobCode())
    """Sent in place of the job's code to a worker that has compiled that code already."""
    data_checksums: Checksums = field(init=False)
    frozen_checksums: Checksums = field(init=False)

    def __post_init__(self) -> None:
        rows = [] if source_of(self.data) else jax.tree.leaves(self.data)
        self.data_checksums = Checksums("data", rows)
        self.frozen_checksums = Checksums("frozen", [*map(_mutable_entries, self.frozen)])

    def follow(self, earlier: "JobSpec") -> None:
        """Keep the checksums of the arrays that workers keep from the `earlier` job."""
        if self.version.rows == earlier.version.rows:
            self.data_checksums = earlier.data_checksums
        if self.version.frozen == earlier.version.frozen:
            self.frozen_checksums = earlier.frozen_checksums


def _mutable_entries(leaf: object) -> Any:
    """A flat view of a NumPy array. JAX arrays and numbers cannot change, and give None."""
    if not isinstance(leaf, np.ndarray):
        return None
    return leaf.reshape(-1) if leaf.flags.c_contiguous else leaf.flat


class Holding(NamedTuple):
    """What a rank has, from the last tree in which it had a seat."""

    spec: JobSpec
    shard: Shard
    code: bytes


class Reconfiguration:
    """Sends `ranks` what they lack for a job, while the tree that trains stays as it is.

    Args:
        heal: whether to form a tree of just these ranks. Otherwise the tree stays the full one,
            and the other ranks count as stragglers in it.
        last: the tree whose shards most of the ranks hold.
    """

    def __init__(
        self,
        spec: JobSpec,
        ranks: set[int],
        *,
        heal: bool,
        holdings: Mapping[int, Holding],
        last: Topology | None,
        hosts: Mapping[int, str],
        draft: Draft,
        submit: Submit,
    ) -> None:
        self.spec, self.ranks, self.draft, self._hosts = spec, ranks, draft, hosts
        self._holdings = {rank: holdings[rank] for rank in ranks & holdings.keys()}
        self._held = {
            rank: holding.shard
            for rank, holding in self._holdings.items()
            if holding.spec.version.rows == spec.version.rows and not source_of(spec.data)
        }

        def form_tree() -> Topology:
            if not heal:
                return spec.full
            return reassign(spec.full.scheme, spec.full.sampler, sorted(ranks), self._held, last)

        def make_job() -> Job:
            job = spec.job_for(self.topology)
            absent = frozenset(self.topology.shards.keys() - ranks)
            return replace(job, plan=replace(job.plan, absent=absent, channel=draft.channel))

        self._topology: Future[Topology] = submit(form_tree)
        self._job: Future[Job] = submit(make_job)
        has_frozen = {
            r
            for r, held in self._holdings.items()
            if held.spec.version.frozen == spec.version.frozen
        }
        self._lacking_frozen = sorted(ranks - has_frozen)
        self._frozen_parts = frozen_parts(
            spec.frozen if self._lacking_frozen else [],
            room=lambda: self._part_bytes() // len(self._lacking_frozen),
            check=spec.frozen_checksums.check,
        )
        self._parcels = {rank: self._parcels_for(rank) for rank in sorted(ranks)}
        self._begun: set[int] = set()
        self._job_in_flight: set[int] = set()
        self._room = 0
        self.bytes = 0

    @property
    def topology(self) -> Topology:
        return self._topology.result()

    @property
    def job(self) -> Job:
        return self._job.result()

    @property
    def planned(self) -> bool:
        return self._job.done()

    @property
    def rows(self) -> int:
        return 0 if source_of(self.spec.data) else rows_to_move(self.topology, self._held)

    def holdings(self) -> dict[int, Holding]:
        shards = self.topology.shards
        return {rank: Holding(self.spec, shards[rank], self.job.code) for rank in self.ranks}

    def give_up(self) -> None:
        self._job.cancel()

    def newly_received_job(self, roll: WorkerStatus) -> set[int]:
        """The ranks that have taken their last parcel since the previous call."""
        received = self._job_in_flight - roll.untaken
        self._job_in_flight -= received
        return received

    def due(self, roll: WorkerStatus, room: float | None) -> Iterator[tuple[list[int], bytes]]:
        """Parcels to ship now, each with its ranks, of about `room` bytes in all.

        With no `room`, training waits for them, and they go as fast as the ranks take them.
        """
        wanted = math.inf if room is None else room
        free = PARCELS_IN_FLIGHT - len(roll.untaken & self.ranks)
        self._room = int(min(free * BLOCK_BYTES, max(LEAST_PARCEL_BYTES, wanted)))
        # The frozen arrays go first. They are the same for every rank, so each part is made once.
        if self._lacking_frozen and self.spec.frozen:
            if self._room <= 0 or roll.untaken.intersection(self._lacking_frozen):
                return
            if (frozen_part := next(self._frozen_parts, None)) is not None:
                yield self._parcel(self._lacking_frozen, frozen_part)
                return
            self._lacking_frozen = []
        crowds = Counter(map(self._hosts.get, self.ranks))
        busy = Counter(map(self._hosts.get, self._begun - roll.answers.keys()))
        for rank, parcels in self._parcels.items():
            host = self._hosts.get(rank)
            crowded = room is not None and busy[host] >= max(1, crowds[host] // HOST_SHARE)
            if self._room <= 0 or rank in roll.untaken or (crowded and rank not in self._begun):
                continue
            busy[host] += rank not in self._begun
            self._begun.add(rank)
            if (part := next(parcels, None)) is not None:
                yield self._parcel([rank], part)

    def _part_bytes(self) -> int:
        return min(self._room, BLOCK_BYTES)

    def _parcel(
        self, ranks: list[int], part: NewShard | RowBlock | FrozenPart | Job
    ) -> tuple[list[int], bytes]:
        parcel = pickle.dumps(part, protocol=5)
        self._room -= len(parcel) * len(ranks)
        self.bytes += len(parcel) * len(ranks)
        return ranks, parcel

    def _parcels_for(self, rank: int) -> Iterator[NewShard | RowBlock | Job | None]:
        """The rank's rows, and then its job. None stands for a parcel that is not ready yet."""
        spec, holding, held = self.spec, self._holdings.get(rank), self._held.get(rank)
        while not self._topology.done():
            yield None
        if (shard := self.topology.shards[rank]) != held:
            yield from blocks(
                spec.data,
                shard,
                self.topology.sampler,
                held=held,
                room=self._part_bytes,
                check=spec.data_checksums.check,
            )
        while not self.planned:
            yield None
        code = spec.code_update if holding and holding.code is self.job.code else self.job.code
        self._job_in_flight.add(rank)
        yield replace(self.job, code=code, resumed=bool(holding and holding.spec is spec))
