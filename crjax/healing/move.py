"""Getting one new tree ready: the parcels that each of its ranks lacks, and when they go."""

import math
import pickle
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from crjax.coding.allocation import Shard
from crjax.coding.formation import Formation
from crjax.collective.answers import Readiness, Roll
from crjax.collective.job import Code, Job
from crjax.collective.pickling import dump_code
from crjax.collective.shelf import BLOCK_BYTES, blocks, frozen_parts
from crjax.gradient.layout import PyTree
from crjax.gradient.source import source_of
from crjax.healing.deal import deal, rows_to_move
from crjax.protocol.hedged import Submit

PARCELS_IN_FLIGHT = 4
LEAST_PARCEL_BYTES = 32 << 10
HOST_SHARE = 8  # while training goes on, one in so many of a host's ranks compiles at a time


@dataclass(eq=False)
class Cargo:
    """A job, apart from the ranks that do it."""

    full: Formation  # over all the workers; its shards stay the same object while the rows do
    data: PyTree
    frozen: list[Any]
    job_for: Callable[[Formation], Job]  # may take as long as compiling
    vet: Callable[[dict[int, Readiness]], None]  # raises if a new tree's answers are unsound


class Holding(NamedTuple):
    """What a rank has, from the last tree in which it had a seat."""

    cargo: Cargo
    shard: Shard
    code: bytes


class Move:
    def __init__(
        self,
        cargo: Cargo,
        ranks: set[int],
        holdings: Mapping[int, Holding],
        last: Formation | None,
        hosts: Mapping[int, str],
        submit: Submit,
    ) -> None:
        self.cargo, self.ranks, self._hosts = cargo, ranks, hosts
        self._holdings = {rank: holdings[rank] for rank in ranks & holdings.keys()}
        self._held = {
            rank: holding.shard
            for rank, holding in self._holdings.items()
            if holding.cargo.full.shards is cargo.full.shards and not source_of(cargo.data)
        }
        self._formation: Future[Formation] = submit(
            lambda: deal(cargo.full.scheme, cargo.full.sampler, sorted(ranks), self._held, last)
        )
        self._job: Future[Job] = submit(lambda: cargo.job_for(self._formation.result()))
        self._parcels = {rank: self._parcels_for(rank) for rank in sorted(ranks)}
        self._begun: set[int] = set()
        self._room = 0
        self.bytes = 0

    @property
    def formation(self) -> Formation:
        return self._formation.result()

    @property
    def job(self) -> Job:
        return self._job.result()

    @property
    def planned(self) -> bool:
        return self._job.done()

    @property
    def rows(self) -> int:
        return 0 if source_of(self.cargo.data) else rows_to_move(self.formation, self._held)

    def holdings(self) -> dict[int, Holding]:
        shards = self.formation.shards.items()
        return {rank: Holding(self.cargo, shard, self.job.code) for rank, shard in shards}

    def give_up(self) -> None:
        self._job.cancel()

    def due(self, roll: Roll, room: float | None) -> Iterator[tuple[int, bytes]]:
        """Parcels to ship now, of about `room` bytes in all. With None, training waits for them."""
        wanted = math.inf if room is None else room
        free = PARCELS_IN_FLIGHT - len(roll.untaken & self.ranks)
        self._room = int(min(free * BLOCK_BYTES, max(LEAST_PARCEL_BYTES, wanted)))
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
                parcel = pickle.dumps(part, protocol=5)
                self._room, self.bytes = self._room - len(parcel), self.bytes + len(parcel)
                yield rank, parcel

    def _parcels_for(self, rank: int) -> Iterator[Any]:
        """None stands for a parcel that is not ready yet."""
        cargo, holding, held = self.cargo, self._holdings.get(rank), self._held.get(rank)
        room = lambda: min(self._room, BLOCK_BYTES)  # noqa: E731
        while not self._formation.done():
            yield None
        if (shard := self.formation.shards[rank]) != held:
            yield from blocks(cargo.data, shard, self.formation.sampler, held, room)
        if not holding or holding.cargo.frozen is not cargo.frozen:
            yield from frozen_parts(cargo.frozen, room)
        while not self.planned:
            yield None
        code = dump_code(Code()) if holding and holding.code is self.job.code else self.job.code
        yield replace(self.job, code=code, resumed=bool(holding and holding.cargo is cargo))
