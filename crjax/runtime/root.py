"""Rank 0's side of the protocol. It needs no JAX, and every call returns within a second or so."""

import os
import socket
from collections.abc import Callable, Collection, Sequence
from concurrent import futures
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from crjax.errors import UnusableKernel, WorkerError
from crjax.host.process_identity import ProcessIdentity, kill_if_local
from crjax.host.threads import BackgroundExecutor
from crjax.protocol.allreduce import AllReduceRoot
from crjax.protocol.buffers import Vector, as_floats
from crjax.protocol.hedged import HedgedRoot, Submit
from crjax.protocol.link import Plan, parcel_pieces
from crjax.protocol.node import RootNode
from crjax.protocol.node_table import TREE_CHANNELS, NodeTable
from crjax.protocol.parts import Assignment
from crjax.runtime.heartbeats import Heartbeats
from crjax.runtime.replies import Draft, Failure, Readiness, Reduced, Waiting, WorkerStatus

if TYPE_CHECKING:
    from crjax.runtime.mpi_transport import MPITransport

SLICE_SECONDS = 0.5
QUICK_PLAN_SECONDS = 0.003
START_SILENCE = 30.0  # the seconds for which `heal` bears with a rank that is starting


class Root:
    """Parcels are for the next job, the draft. `switch` makes it the current one."""

    def __init__(self, wire: "MPITransport", submit: Submit | None = None) -> None:
        self._wire, self._seats, self._submit = wire, NodeTable(wire), submit or _in_background
        self._workers = range(1, wire.size)
        self._places = {0: (socket.gethostname(), os.getpid())}
        self._node: RootNode | HedgedRoot | AllReduceRoot | None = None
        self._plan: Plan | None = None
        self._ranks: Sequence[int] = ()  # by seat
        self._round, self._current, self._draft = 0, 0, 1
        self._seated = dict.fromkeys(self._workers, 0)  # the generation of each one's last seat
        self._roll_call: Heartbeats | None = None  # None while heartbeats are off
        self._heal = False
        self._identities: dict[int, ProcessIdentity | None] = {}
        self._reported: dict[int, int] = {}
        self._failures: dict[int, Failure] = {}
        self._answers: dict[int, Readiness] = {}
        self._untaken: list[int] = []
        self._timings: list[tuple[int, float]] = []
        self._holdups: dict[int, list[int]] = {}
        self._error: WorkerError | None = None
        self._failed: set[int] = set()  # a job reports its first error: the rest are mostly twins
        wire.on_message, wire.on_death = self._on_message, self._seats.on_death
        for worker in self._workers:
            wire.listen(worker)

    def open(self, heal: bool) -> Waiting | None:
        """Begin to serve a cluster. With `heal`, errors of one machine go into the `WorkerStatus`."""
        self._heal, self._roll_call = heal, None
        if heal:
            self.begin_job()
        self.redraft()
        return None

    def begin_job(self) -> WorkerStatus:
        """Switch heartbeats on, and forget which workers failed in the last job."""
        self._failures = {}
        self._roll_call = self._roll_call or Heartbeats(
            self._workers, lambda rank: self._wire.tell(rank, "call"), self._wire.now()
        )
        return self._roll()

    def end_heartbeats(self) -> WorkerStatus:
        """Switch heartbeats off until the next job."""
        self._roll_call = None
        return self._roll()

    def places(self) -> dict[int, tuple[str, int]] | Waiting:
        """Every rank's host and process id, once all have started."""

        def starting() -> set[int]:
            silences = self._roll_call.silences if self._roll_call else {}
            lost = {rank for rank in silences if silences[rank] > START_SILENCE}
            return self._workers - self._places.keys() - self._wire.dead - lost

        return self._await(starting) or self._places

    def ship(self, ranks: list[int], parcel: bytes, in_background: bool = False) -> None:
        """Start handing these workers a pickled block of rows, a job, or a function to call."""
        data = np.frombuffer(parcel, np.uint8)
        for rank in ranks:
            base = self._seated[rank]
            self._wire.tell(rank, "parcel", len(data), self._draft, base, in_background)
            for piece in parcel_pieces(len(data)):
                self._untaken.append(rank)
                self._wire.send(rank, data[piece], partial(self._untaken.remove, rank))

    def shipped(self) -> Waiting | None:
        return self._await(lambda: set(self._untaken) - self._wire.dead)

    def redraft(self) -> Draft:
        """Give up the draft, and begin another."""
        self._draft, self._answers = self._draft + 1, {}
        plan = self._plan
        # mpi4jax compiles the channel in, so it is kept if nothing can be in flight on it.
        if plan and self._node is None and not plan.absent and not self._wire.dead:
            return Draft(self._draft, plan.channel)
        return Draft(self._draft, plan.channel % TREE_CHANNELS + 1 if plan else 1)

    def switch(self, plan: Plan) -> None:
        """Make the draft the current job. The last tree drains, and its open round never ends."""
        if self._node:
            self._node.stop()
        self._plan, self._current, self._timings = plan, self._draft, []
        self._ranks = plan.ranks
        self._seated |= dict.fromkeys(set(self._ranks[1:]) - plan.absent, self._current)
        self._binned = np.empty(plan.message_size * plan.binned, plan.sum_dtype)
        self.redraft()
        if plan.allreduce:
            self._node = AllReduceRoot(self._wire, plan, self._current)
        else:
            kind: Any = partial(HedgedRoot, submit=self._submit) if plan.hedged else RootNode
            self._node = self._seats.take(self._current, plan, lambda seat: kind(seat, plan))

    def reduce(
        self, model: Vector | None, step: int, aside: bool, out: np.ndarray
    ) -> Reduced | Waiting:
        """Begin a round, or with no model go on with it. It fills `out`.

        `aside`: it is no step of the training loop.
        """
        node, ranks, losses = self._node, self._ranks, self._losses()
        assert node and self._plan
        if model is not None:
            self._round, self._holdups = self._round + 1, {}
            node.begin(self._round, step, model, aside)
        deadline = self._wire.now() + SLICE_SECONDS
        while (now := self._wire.now()) < deadline and self._losses() == losses:
            self._raise_error()
            self._advance(now)
            if (seats := node.finish(self._binned if self._plan.binned else out)) is not None:
                as_floats(self._binned, out)
                used = sorted(ranks[seat] for seat in seats)
                outcome = node.outcome if isinstance(node, HedgedRoot) else None
                return Reduced(used, outcome, self._roll_if_needed())
            self._wait()
        self._raise_error()
        lacking = [ranks[seat] for seat in node.lacking()]
        return Waiting({0: lacking, **self._holdups}, self._roll_if_needed())

    def listen(self, seconds: float) -> WorkerStatus:
        """Wait so long, or until a worker has failed, taken a parcel or got ready."""
        before, deadline = self._progress(), self._wire.now() + seconds
        self._wire.poll()
        while (left := deadline - self._wire.now()) > 0 and self._progress() == before:
            self._raise_error()
            self._advance(self._wire.now())
            self._wait(left)
        self._raise_error()
        return self._roll()

    def timings(self) -> list[tuple[int, float]]:
        """For a timed job: the rows and seconds of each computation so far."""
        return self._timings

    def stop(self) -> Waiting | None:
        """End the job. None once nothing is in flight anywhere."""
        if self._node and not self._node.stopping:
            self._node.stop()
        if waiting := self._await(self._running):
            return waiting._replace(roll=self._roll())
        self._node = None
        return None

    def stop_for_next_job(self) -> Waiting | None:
        """End the job, so that another can begin. A tree that is slow to stop drains beside it."""
        waiting = self.stop()
        return waiting if isinstance(self._node, AllReduceRoot) else None

    def leave(self) -> None:
        """Let the workers exit. Only after `stop` is done."""
        for worker in self._workers:
            self._wire.tell(worker, "leave")
        self._wire.close()

    def scatter(self) -> None:
        """End the workers without MPI_Finalize, which cannot complete if any is dead or frozen."""
        for worker in self._workers:
            self._wire.tell(worker, "quit")
        deadline = self._wire.now() + 2 * SLICE_SECONDS
        while self._wire.now() < deadline and len(self._wire.dead) < len(self._workers):
            self._wire.wait(0.01)  # with a deadline of its own, since the tick may be lost
        for rank in self._identities.keys() - self._wire.dead:
            kill_if_local(self._identities[rank])

    def _running(self) -> set[int]:
        if isinstance(self._node, AllReduceRoot):
            return set(self._node.running_children)
        nodes = self._seats.taken.values()
        return {seat.ranks[child] for seat, node in nodes for child in node.running_children}

    def _losses(self) -> int:
        return len(self._wire.dead) + len(self._failures)

    def _progress(self) -> tuple[int, ...]:
        return self._losses(), len(self._untaken), len(self._answers)

    def _roll(self) -> WorkerStatus:
        call = self._roll_call
        return WorkerStatus(
            clock=call.clock if call else 0.0,
            dead=set(self._wire.dead),
            silences=call.silences if call else {},
            untaken=set(self._untaken),
            answers=dict(self._answers),
            reported=dict(self._reported),
            failures=dict(self._failures),
        )

    def _roll_if_needed(self) -> WorkerStatus | None:
        return self._roll() if self._roll_call or self._wire.dead else None

    def _advance(self, now: float) -> None:
        self._seats.advance(now)
        if isinstance(self._node, AllReduceRoot):
            self._node.advance(now)
        if self._roll_call:
            self._roll_call.advance(now)

    def _wait(self, longest: float = SLICE_SECONDS) -> None:
        if isinstance(self._node, AllReduceRoot) and self._node.busy:
            self._node.wait()
            self._wire.poll()
        else:
            self._wire.wait(min(longest, self._seats.deadline - self._wire.now()))

    def _await(self, laggards: Callable[[], Collection[int]]) -> Waiting | None:
        deadline = self._wire.now() + SLICE_SECONDS
        while laggards() and self._wire.now() < deadline and not self._error:
            self._wait()
            self._advance(self._wire.now())
        self._raise_error()
        return Waiting({0: sorted(set(laggards()))}) if laggards() else None

    def _raise_error(self) -> None:
        if error := self._error:
            self._error = None
            raise error

    def _on_failure(self, peer: int, generation: int, failure: Failure) -> None:
        if generation not in {self._current, self._draft} - self._failed or peer in self._failures:
            return
        if self._heal and failure.machine_cause:
            self._failures[peer] = failure
        else:
            kind = UnusableKernel if failure.unusable_kernel else WorkerError
            self._error = kind(f"Rank {peer} {failure.text}")
            self._failed.add(generation)

    def _on_message(self, peer: int, message: tuple[Any, ...]) -> None:
        match message:
            case int(generation), content:
                self._seats.on_message(peer, generation, content, self._wire.now())
            case "hello", host, pid, identity:
                self._places[peer], self._identities[peer] = (host, pid), identity
            case ("here",):
                if self._roll_call:
                    self._roll_call.on_answer(peer)
            case "ready", generation, answer:
                self._reported[peer] = generation
                if generation == self._draft:
                    self._answers[peer] = answer
            case "error", generation, failure:
                self._reported[peer] = max(generation, self._reported.get(peer, 0))
                self._on_failure(peer, generation, failure)
            case "timing", rows, seconds:
                self._timings.append((rows, seconds))
            case "held up", round, ranks:
                if round == self._round:
                    self._holdups[peer] = ranks


def _in_background(planning: Callable[[], Assignment]) -> futures.Future[Assignment]:
    """A small tree's plan is in time for the next round, and a large one's holds up none."""
    future = BackgroundExecutor().submit(planning)
    futures.wait([future], QUICK_PLAN_SECONDS)
    return future
