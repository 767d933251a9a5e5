"""Getting one new tree ready: the uploads that each of its ranks lacks, and when they go."""

import math
import pickle
from collections import Counter
from collections.abc import Iterator, Mapping
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from crjax.coding.allocation import Shard
from crjax.host import compile_cache
from crjax.protocol.node import Submit
from crjax.rows.source import source_of
from crjax.runtime.job import Job, Upload
from crjax.runtime.job_spec import JobSpec
from crjax.runtime.reassignment import reassign, rows_to_move
from crjax.runtime.root_calls import NextJob, WorkerStatus
from crjax.runtime.shard_store import (
    UPLOAD_BYTES,
    ArrayPart,
    array_updates,
    shard_updates,
)
from crjax.topology import Topology

UPLOADS_IN_FLIGHT = 4
LEAST_UPLOAD_BYTES = 32 << 10
HOST_SHARE = 8  # while training goes on, one in so many of a host's ranks compiles at a time


class Installed(NamedTuple):
    """What a rank has, from the last tree in which it had a position."""

    spec: JobSpec
    shard: Shard


class Reconfiguration:
    """Sends `ranks` what they lack for a job, while the tree that trains stays as it is.

    Args:
        fixed: the tree to use, in which the other ranks count as stragglers. With None, as under
            `heal`, a tree of just these ranks is formed.
        last: the tree whose shards most of the ranks hold.
    """

    def __init__(
        self,
        spec: JobSpec,
        ranks: set[int],
        *,
        fixed: Topology | None,
        installed: Mapping[int, Installed],
        last: Topology | None,
        hosts: Mapping[int, str],
        next_job: NextJob,
        submit: Submit,
    ) -> None:
        self.spec, self.ranks, self.next_job, self._hosts = spec, ranks, next_job, hosts
        self._installed = {rank: installed[rank] for rank in ranks & installed.keys()}
        self._held = {
            rank: previous.shard
            for rank, previous in self._installed.items()
            if spec.has_rows_of(previous.spec)
        }

        def form_tree() -> Topology:
            scheme, sampler = spec.full.scheme, spec.full.sampler
            return fixed or reassign(scheme, sampler, sorted(ranks), self._held, last, hosts)

        def make_job() -> Job:
            topology = self.topology
            plan = replace(
                spec.plan_for(topology),
                job=next_job.number,
                channel=next_job.channel,
                absent=frozenset(topology.shards.keys() - ranks),
            )
            return replace(spec.job, plan=plan, sampler=topology.sampler)

        self._topology: Future[Topology] = submit(form_tree)
        self._job: Future[Job] = submit(make_job)
        has_frozen = {
            rank
            for rank, previous in self._installed.items()
            if spec.frozen_checksums.equals(previous.spec.frozen_checksums)
        }
        self._common_parts = self._common_uploads(lacking_frozen=sorted(ranks - has_frozen))
        self._uploads = {rank: self._uploads_for(rank) for rank in sorted(ranks)}
        self._begun: set[int] = set()
        self._job_in_flight: set[int] = set()
        self._given_job: set[int] = set()
        self._budget = 0
        self.bytes = 0

    @property
    def topology(self) -> Topology:
        return self._topology.result()

    @property
    def job(self) -> Job:
        return self._job.result()

    @property
    def has_job(self) -> bool:
        """Whether the thread has worked out the tree and the job."""
        return self._job.done()

    @property
    def rows(self) -> int:
        """How many rows have to be sent."""
        return 0 if source_of(self.spec.data) else rows_to_move(self.topology, self._held)

    def installed(self) -> dict[int, Installed]:
        """What each rank has once it is ready."""
        shards = self.topology.shards
        return {rank: Installed(self.spec, shards[rank]) for rank in self.ranks}

    def has_sent_all(self, status: WorkerStatus) -> bool:
        """Whether every rank has taken its job, and needs nothing more from the root."""
        return self._given_job == self.ranks and not status.uploading & self.ranks

    def give_up(self) -> None:
        self._job.cancel()

    def newly_received_job(self, status: WorkerStatus) -> set[int]:
        """The ranks that have taken their last upload since the previous call."""
        received = self._job_in_flight - status.uploading
        self._job_in_flight -= received
        return received

    def due(self, status: WorkerStatus, budget: float | None) -> Iterator[tuple[list[int], bytes]]:
        """Uploads to start now, each with its ranks, of about `budget` bytes in all.

        With no `budget`, training waits for them, and they go as fast as the ranks take them.
        """
        wanted = math.inf if budget is None else budget
        free = UPLOADS_IN_FLIGHT - len(status.uploading & self.ranks)
        self._budget = int(min(free * UPLOAD_BYTES, max(LEAST_UPLOAD_BYTES, wanted)))
        # What is the same for every rank goes first, and each part of it is made once.
        if self._common_parts:
            receivers, parts = self._common_parts[0]
            if self._budget <= 0 or status.uploading.intersection(receivers):
                return
            if (common_part := next(parts, None)) is not None:
                yield self._upload(receivers, common_part)
                return
            del self._common_parts[0]
            yield from self.due(status, budget)
            return
        ranks_per_host = Counter(map(self._hosts.get, self.ranks))
        busy = Counter(map(self._hosts.get, self._begun - status.ready.keys()))
        for rank, uploads in self._uploads.items():
            host = self._hosts.get(rank)
            most_busy = max(1, ranks_per_host[host] // HOST_SHARE)
            must_wait = budget is not None and rank not in self._begun and busy[host] >= most_busy
            if must_wait or self._budget <= 0 or rank in status.uploading:
                continue
            busy[host] += rank not in self._begun
            self._begun.add(rank)
            if (part := next(uploads, None)) is not None:
                yield self._upload([rank], part)

    def _common_uploads(
        self, lacking_frozen: list[int]
    ) -> list[tuple[list[int], Iterator[ArrayPart]]]:
        """The frozen arrays and the optimizer's state, each with the ranks that lack it."""
        spec, everyone = self.spec, sorted(self.ranks)
        frozen = array_updates(
            "frozen",
            spec.frozen,
            budget=lambda: self._part_bytes() // len(lacking_frozen),
            check=spec.frozen_checksums.check,
        )
        state = array_updates(
            "optimizer_state",
            spec.optimizer_state,
            budget=lambda: self._part_bytes() // len(everyone),
        )
        found = [(lacking_frozen, frozen)] if lacking_frozen and spec.frozen else []
        return found + ([(everyone, state)] if spec.optimizer_state else [])

    def _part_bytes(self) -> int:
        return min(self._budget, UPLOAD_BYTES)

    def _upload(self, ranks: list[int], part: Upload) -> tuple[list[int], bytes]:
        upload = pickle.dumps(part, protocol=5)
        self._budget -= len(upload) * len(ranks)
        self.bytes += len(upload) * len(ranks)
        return ranks, upload

    def _uploads_for(self, rank: int) -> Iterator[Upload | None]:
        """The rank's rows, and then its job. None stands for an upload that is not ready yet."""
        spec, previous, held = self.spec, self._installed.get(rank), self._held.get(rank)
        if not previous and (kept := spec.compiled.get(self._hosts.get(rank, ""))):
            yield partial(compile_cache.restore, kept)
        while not self._topology.done():
            yield None
        if (shard := self.topology.shards[rank]) != held:
            yield from shard_updates(
                spec.data,
                shard,
                self.topology.sampler,
                held=held,
                budget=self._part_bytes,
                check=spec.data_checksums.check,
            )
        while not self.has_job:
            yield None
        code = b"" if previous and previous.spec is spec else self.job.code
        self._job_in_flight.add(rank)
        self._given_job.add(rank)
        is_kept = self._hosts.get(rank) in spec.compiled
        yield replace(
            self.job, code=code, reports_compiled=self.job.reports_compiled and not is_kept
        )
