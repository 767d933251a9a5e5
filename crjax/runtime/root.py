"""Rank 0's event loop, which uploads jobs to the workers and runs the root's node in each round.

It needs no JAX. Every call returns within a second or so, with `Waiting` if it is not done, so that
the caller can enforce deadlines and handle signals.
"""

import os
import signal
import socket
from collections.abc import Callable, Collection, Sequence
from concurrent import futures
from functools import partial
from typing import TypeVar

import numpy as np

from crjax.errors import WorkerError
from crjax.host.awake_clock import AwakeClock
from crjax.host.process_identity import ProcessIdentity, signal_if_local
from crjax.host.threads import BackgroundExecutor
from crjax.protocol import messages
from crjax.protocol.buffers import Allocate, Pool, aligned_empty, as_floats
from crjax.protocol.messages import Failure, JobMessage, Message, Readiness
from crjax.protocol.node import Nodes, RootNode, Submit
from crjax.protocol.node_table import NodeTable
from crjax.protocol.payload import Payload, make_label
from crjax.protocol.plan import Plan, upload_pieces
from crjax.protocol.transport import TREE_CHANNELS, UPLOAD_CHANNEL, Transport
from crjax.runtime.fault_policy import FaultPolicy
from crjax.runtime.root_calls import NextJob, Reduced, RoundRequest, Waiting, WorkerStatus

SLICE_SECONDS = 0.5
QUICK_WORK_SECONDS = 0.003
START_SILENCE = 30.0  # the seconds for which a run that heals waits for a rank that is starting
LEAST_HEARTBEAT_INTERVAL = 0.5
HEARTBEATS_PER_SECOND = 200
LONGEST_CLOCK_STEP = 0.25  # in a longer gap between two calls, the root itself was not listening
T = TypeVar("T")


class Heartbeats:
    """Measures how long each worker has not answered the root.

    Rounds cannot tell that of the workers below a silent parent. A worker is sent no further
    heartbeat until it has answered.
    """

    def __init__(self, transport: Transport, workers: Sequence[int]) -> None:
        self._transport, self._workers = transport, workers
        self._awake = AwakeClock(transport.now, LONGEST_CLOCK_STEP)
        self._interval = max(LEAST_HEARTBEAT_INTERVAL, len(workers) / HEARTBEATS_PER_SECOND)
        self._due = 0.0
        self._sent_at: dict[int, float] = {}
        self.clock = 0.0
        """The seconds for which the root has been listening."""

    def advance(self) -> None:
        self.clock = self._awake.seconds()
        if self.clock >= self._due:
            self._due = self.clock + self._interval
            for rank in self._workers:
                if rank not in self._sent_at:
                    self._sent_at[rank] = self.clock
                    self._transport.send_message(rank, messages.Heartbeat())

    def on_answer(self, rank: int) -> None:
        self._sent_at.pop(rank, None)

    def on_report(self, rank: int) -> None:
        """A worker that was busy with its set-up reports first, and answers the heartbeat after."""
        if rank in self._sent_at:
            self._sent_at[rank] = self.clock

    @property
    def silences(self) -> dict[int, float]:
        return {rank: self.clock - sent_at for rank, sent_at in self._sent_at.items()}


class Root:
    """Rank 0's side of the protocol.

    Rounds belong to the current job. Uploads belong to the next job, which `switch` makes the
    current one.
    """

    def __init__(self, transport: Transport, submit: Submit | None = None) -> None:
        self._transport, self._submit = transport, submit or _in_background
        self._table = NodeTable[RootNode](transport)
        self._workers = range(1, transport.size)
        self._processes = {0: (socket.gethostname(), os.getpid())}
        self._identities: dict[int, ProcessIdentity | None] = {}
        self._policy: FaultPolicy | None = None  # while it serves a cluster
        self._heartbeats: Heartbeats | None = None
        # The current job.
        self._job, self._round = 0, 0
        self._plan: Plan | None = None
        self._node: RootNode | None = None  # None once the job has stopped
        self._reports: list[tuple[int, JobMessage]] = []  # since the last round ended
        self._blocked: dict[int, list[int]] = {}
        # The next job.
        self._next_job = 1
        self._base_jobs = dict.fromkeys(self._workers, 0)  # the last job that each took part in
        self._uploading: list[int] = []  # a rank for each piece that is still to be taken
        self._ready: dict[int, Readiness] = {}
        self._reported: dict[int, int] = {}
        # Errors.
        self._machine_failures: dict[int, Failure] = {}
        self._error: WorkerError | None = None
        self._failed_jobs: set[int] = set()  # only a job's first error is raised
        transport.on_message, transport.on_death = self._on_message, self._table.on_death
        for worker in self._workers:
            transport.listen(worker)

    @property
    def dead(self) -> set[int]:
        return self._transport.dead

    def open(self, policy: FaultPolicy) -> Waiting | None:
        """Begin to serve a cluster. If that heals, an error of one machine is not raised."""
        self._policy, self._heartbeats = policy, None
        if policy.heals:
            self.start_monitoring()
        self.new_job()
        return None

    def close(self) -> bool:
        """Give up the cluster's jobs, and wait briefly. Returns whether all workers are idle."""
        self._policy = self._heartbeats = None
        self.new_job()
        has_started = not isinstance(self.processes(), Waiting)
        return has_started and not (self.stop() or self.finish_uploads())

    def start_monitoring(self) -> WorkerStatus:
        """Switch heartbeats on, and forget which workers have failed."""
        self._machine_failures = {}
        self._heartbeats = self._heartbeats or Heartbeats(self._transport, self._workers)
        return self._status()

    def stop_monitoring(self) -> WorkerStatus:
        """Switch heartbeats off."""
        self._heartbeats = None
        return self._status()

    def processes(self) -> dict[int, tuple[str, int]] | Waiting:
        """Every rank's host and process id, once all have started."""

        def starting() -> set[int]:
            silences = self._heartbeats.silences if self._heartbeats else {}
            lost = {rank for rank in silences if silences[rank] > START_SILENCE}
            return self._workers - self._processes.keys() - self._transport.dead - lost

        return self._wait_for(starting) or self._processes

    def new_job(self) -> NextJob:
        """Give up the next job, with what was uploaded for it, and begin another."""
        self._next_job, self._ready = self._next_job + 1, {}
        plan = self._plan
        # mpi4jax compiles the channel in, so it is kept if nothing can be in flight on it.
        if plan and self._node is None and not plan.absent and not self._transport.dead:
            return NextJob(self._next_job, plan.channel)
        return NextJob(self._next_job, plan.channel % TREE_CHANNELS + 1 if plan else 1)

    def upload(self, ranks: list[int], pickled: bytes, in_background: bool = False) -> None:
        """Start to send these workers some rows, frozen arrays, a job, or a function to call."""
        size, job = len(pickled), self._next_job
        payload = Payload(np.frombuffer(pickled, np.uint8), upload_pieces(size), make_label(job, 0))
        for rank in ranks:
            header = messages.Upload(job, size, self._base_jobs[rank], in_background)
            self._transport.send_message(rank, header)
            for index in range(len(payload.pieces)):
                self._uploading.append(rank)
                taken = partial(self._uploading.remove, rank)
                self._transport.send(rank, payload.piece_to_send(index), taken, UPLOAD_CHANNEL)

    def finish_uploads(self) -> Waiting | None:
        """None once the workers have taken every upload."""
        return self._wait_for(lambda: set(self._uploading) - self._transport.dead)

    def switch(self, plan: Plan, nodes: Nodes, allocate: Allocate = aligned_empty) -> None:
        """Make the next job the current one. The old one drains, and its open round never ends.

        The sums of its rounds will be in arrays that `allocate` has made.
        """
        assert plan.job == self._next_job
        if self._node:
            self._node.stop()
        self._plan, self._job, self._reports = plan, plan.job, []
        self._base_jobs |= dict.fromkeys(set(plan.ranks[1:]) - plan.absent, plan.job)
        self._rounded_sums = Pool(plan.sum_size, plan.dtype, allocate)  # if they are binned
        for_node = aligned_empty if plan.binned else allocate
        self.new_job()
        self._node = self._table.add(
            plan, lambda link: nodes.root(link, plan, self._submit, for_node)
        )

    def advance_round(self, request: RoundRequest | None) -> Reduced | Waiting:
        """Begin a round, or with None continue the open one.

        It also returns as soon as a worker dies or fails, so that the caller can react.
        """
        node, plan, lost = self._node, self._plan, self._count_lost()
        assert node and plan
        if request:
            self._round, self._blocked = self._round + 1, {}
            node.begin(self._round, request.step, request.model, request.last_step)
        deadline = self._transport.now() + SLICE_SECONDS
        while (now := self._transport.now()) < deadline and self._count_lost() == lost:
            self._raise_error()
            self._advance(now)
            if result := node.finish():
                sums = result.sums
                if plan.binned:
                    sums = as_floats(sums, self._rounded_sums.take())
                used = sorted(plan.ranks[position] for position in result.used)
                reports, self._reports = self._reports, []
                status = self._status_if_needed()
                return Reduced(sums, used, result.summary, status, result.decodings, reports)
            self._wait()
        self._raise_error()
        awaited = [plan.ranks[position] for position in node.awaited_children()]
        return Waiting({0: awaited, **self._blocked}, self._status_if_needed())

    def listen(self, seconds: float) -> WorkerStatus:
        """Wait so long, or until a worker has failed, taken an upload or got ready."""
        before, deadline = self._progress(), self._transport.now() + seconds
        self._transport.poll()
        while (left := deadline - self._transport.now()) > 0 and self._progress() == before:
            self._raise_error()
            self._advance(self._transport.now())
            self._wait(left)
        self._raise_error()
        return self._status()

    def stop(self) -> Waiting | None:
        """End the current job. None once nothing is in flight anywhere."""
        if self._node and not self._node.stopping:
            self._node.stop()
        if waiting := self._wait_for(self._running_children):
            return waiting._replace(status=self._status())
        self._node = None
        return None

    def stop_for_next_job(self) -> Waiting | None:
        """End the job, so that another can begin. A tree that is slow to stop drains beside it."""
        waiting = self.stop()
        return waiting if self._node and self._node.holds_workers else None

    def release_workers(self) -> None:
        """Let the workers finalize MPI and exit. Only after `stop` is done."""
        for worker in self._workers:
            self._transport.send_message(worker, messages.Exit(finalize=True))
        self._transport.close()

    def terminate_workers(self) -> None:
        """End the workers without MPI_Finalize, which cannot complete if any is dead or frozen."""
        transport = self._transport
        for worker in self._workers:
            transport.send_message(worker, messages.Exit(finalize=False))
        deadline = transport.now() + 2 * SLICE_SECONDS
        while transport.now() < deadline and len(transport.dead) < len(self._workers):
            transport.wait(0.01)  # a longer wait would rely on a timer's message, which may be lost
        self.signal_local_workers(signal.SIGKILL)

    def signal_local_workers(self, number: signal.Signals) -> None:
        """Send a signal to the living workers that are on this machine."""
        for rank in self._identities.keys() - self._transport.dead:
            signal_if_local(self._identities[rank], number)

    def _on_message(self, peer: int, message: Message) -> None:
        match message:
            case messages.NodeMessage():
                self._table.on_message(peer, message)
            case messages.Hello():
                self._processes[peer] = message.host, message.pid
                self._identities[peer] = message.identity
            case messages.Heartbeat() if self._heartbeats:
                self._heartbeats.on_answer(peer)
            case messages.Ready():
                self._note_report(peer, message.job)
                if message.job == self._next_job:
                    self._ready[peer] = message.readiness
            case messages.Failed():
                self._note_report(peer, message.job)
                self._on_failure(peer, message.job, message.failure)
            case messages.ComputeTime() | messages.RowsRead() | messages.Compiled() if (
                message.job == self._job
            ):
                self._reports.append((peer, message))
            case messages.Blocked() if message.round == self._round:
                self._blocked[peer] = message.ranks

    def _note_report(self, rank: int, job: int) -> None:
        self._reported[rank] = max(job, self._reported.get(rank, 0))
        if self._heartbeats:
            self._heartbeats.on_report(rank)

    def _on_failure(self, rank: int, job: int, failure: Failure) -> None:
        is_news = job in {self._job, self._next_job} - self._failed_jobs
        if not is_news or rank in self._machine_failures:
            return
        if self._policy and self._policy.heals and failure.machine_cause:
            self._machine_failures[rank] = failure
        else:
            self._error = WorkerError(f"Rank {rank}{self._on_host(rank)} {failure.text}")
            self._error.rank = rank
            self._failed_jobs.add(job)

    def _on_host(self, rank: int) -> str:
        """Where a rank runs, as a message says it, if that is not on the root's host."""
        own, _ = self._processes[0]
        host, _ = self._processes.get(rank, (own, 0))
        return "" if host == own else f", on the host {host},"

    def _running_children(self) -> set[int]:
        nodes = self._table.nodes.values()
        return {node.plan.ranks[child] for node in nodes for child in node.running_children}

    def _count_lost(self) -> int:
        return len(self._transport.dead) + len(self._machine_failures)

    def _progress(self) -> tuple[int, ...]:
        return self._count_lost(), len(self._uploading), len(self._ready)

    def _status(self) -> WorkerStatus:
        heartbeats = self._heartbeats
        return WorkerStatus(
            clock=heartbeats.clock if heartbeats else 0.0,
            dead=set(self._transport.dead),
            silences=heartbeats.silences if heartbeats else {},
            uploading=set(self._uploading),
            ready=dict(self._ready),
            reported=dict(self._reported),
            failures=dict(self._machine_failures),
        )

    def _status_if_needed(self) -> WorkerStatus | None:
        return self._status() if self._heartbeats or self._transport.dead else None

    def _advance(self, now: float) -> None:
        self._table.advance(now)
        if self._heartbeats:
            self._heartbeats.advance()

    def _wait(self, longest: float = SLICE_SECONDS) -> None:
        if self._node and self._node.wait_for_collective():
            self._transport.poll()
        else:
            self._transport.wait(min(longest, self._table.deadline - self._transport.now()))

    def _wait_for(self, awaited: Callable[[], Collection[int]]) -> Waiting | None:
        """Wait until `awaited()` gives no ranks, but at most for one slice of time."""
        deadline = self._transport.now() + SLICE_SECONDS
        while awaited() and self._transport.now() < deadline and not self._error:
            self._wait()
            self._advance(self._transport.now())
        self._raise_error()
        return Waiting({0: sorted(set(awaited()))}) if awaited() else None

    def _raise_error(self) -> None:
        if error := self._error:
            self._error = None
            raise error


def _in_background(work: Callable[[], T]) -> futures.Future[T]:
    """Run `work` in a thread. If it is quick, it is done in time for the next round."""
    future = BackgroundExecutor().submit(work)
    futures.wait([future], QUICK_WORK_SECONDS)
    return future
