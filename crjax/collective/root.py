"""Rank 0's side of the protocol. It needs no JAX, and every call returns within a second or so."""

import os
import signal
import socket
import time
from collections.abc import Callable, Collection
from concurrent import futures
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from crjax.buffers import Vector
from crjax.collective.allreduce_root import AllReduceRoot
from crjax.errors import RunError, TooManyStragglers, WorkerError, name_ranks
from crjax.protocol.hedged import HedgedRoot, Outcome
from crjax.protocol.link import Plan, parcel_pieces
from crjax.protocol.node import Node, RootNode
from crjax.protocol.parts import Order

if TYPE_CHECKING:
    from crjax.collective.wire import Wire

SLICE_SECONDS = 0.5
QUICK_PLAN_SECONDS = 0.003
SURVIVAL = "With survive_crashes=true, training goes on while the code can cover for dead ranks."


class Waiting(NamedTuple):
    """The answer of a call that is not done yet, and should be made again."""

    holdups: dict[int, list[int]]  # for each parent, the ranks that it waits for


class Reduced(NamedTuple):
    used: list[int]
    dead: list[int]
    outcome: Outcome | None  # with HedgedReduce


class Readiness(NamedTuple):
    """A worker's answer to a job."""

    objection: tuple[str, int | None] | None  # how its code differs from the caller's
    fallback: str | None  # why it does without mpi4jax


class Root:
    def __init__(self, wire: "Wire") -> None:
        self._wire = wire
        self._workers = range(1, wire.size)
        self._places = {0: (socket.gethostname(), os.getpid())}
        self._node: RootNode | HedgedRoot | AllReduceRoot | None = None
        self._round = 0
        self._unready: set[int] = set()
        self._answers: dict[int, Readiness] = {}
        self._untaken: list[int] = []
        self._timings: list[tuple[int, float]] = []
        self._holdups: dict[int, list[int]] = {}
        self._error: RunError | None = None
        self._failed = False  # a job reports its first error only: the rest are mostly its twins
        self._plan: Plan | None = None
        wire.on_message, wire.on_death = self._on_message, self._on_death
        for worker in self._workers:
            wire.listen(worker)

    def places(self) -> dict[int, tuple[str, int]] | Waiting:
        """Every rank's host and process id, once all have started."""
        return self._await(lambda: self._workers - self._places.keys()) or self._places

    def ship(self, ranks: list[int], parcel: bytes) -> None:
        """Start handing these workers a pickled block of rows, or a job."""
        data = np.frombuffer(parcel, np.uint8)
        for rank in ranks:
            self._wire.tell(rank, "parcel", len(data))
            for piece in parcel_pieces(len(data)):
                self._untaken.append(rank)
                self._wire.send(rank, data[piece], partial(self._untaken.remove, rank))

    def shipped(self) -> Waiting | None:
        return self._await(lambda: self._untaken)

    def start(self, plan: Plan, job: bytes) -> None:
        if plan.hedged:
            self._node = HedgedRoot(self._wire, plan, _in_background)
        else:
            self._node = (AllReduceRoot if plan.allreduce else RootNode)(self._wire, plan)
        self._plan, self._failed, self._timings = plan, False, []
        self._unready, self._answers = set(self._workers), {}
        self.ship(list(self._workers), job)

    def ready(self) -> dict[int, Readiness] | Waiting:
        """The workers' answers, once every one has compiled the job."""
        return self._await(lambda: self._unready) or self._answers

    def reduce(
        self, model: Vector | None, step: int, aside: bool, out: np.ndarray
    ) -> Reduced | Waiting:
        """Begin a round, or with no model go on with it. It fills `out`.

        `aside`: it is no step of the training loop.
        """
        node = self._node
        assert node
        if model is not None:
            self._round, self._holdups = self._round + 1, {}
            node.begin(self._round, step, model, aside)
        deadline = time.monotonic() + SLICE_SECONDS
        while (now := time.monotonic()) < deadline:
            self._raise_error()
            node.advance(now)
            if (used := node.finish(out)) is not None:
                outcome = node.outcome if isinstance(node, HedgedRoot) else None
                return Reduced(used, sorted(self._wire.dead), outcome)
            self._wait()
        return Waiting({0: node.lacking(), **self._holdups})

    def timings(self) -> list[tuple[int, float]]:
        """For a timed job: the rows and seconds of each computation so far."""
        return self._timings

    def stop(self) -> Waiting | None:
        """End the job. None once nothing is in flight anywhere."""
        if self._wire.dead:
            raise RunError(
                f"No new job can start without {name_ranks(self._wire.dead)}, which died."
            )
        if (node := self._node) is None:
            return None
        if waiting := self._await(lambda: self._unready):
            return waiting
        if not node.stopping:
            node.stop()
        if waiting := self._await(lambda: node.running_children):
            return waiting
        self._node = None
        return None

    def leave(self) -> None:
        """Let the workers exit. Only after `stop` is done."""
        for worker in self._workers:
            self._wire.tell(worker, "leave")
        self._wire.close()

    def scatter(self) -> None:
        """End the workers without MPI_Finalize, which cannot complete if any is dead or frozen."""
        for worker in self._workers:
            self._wire.tell(worker, "quit")
        deadline = time.monotonic() + 2 * SLICE_SECONDS
        while time.monotonic() < deadline and len(self._wire.dead) < len(self._workers):
            self._wire.wait(0.01)  # with a deadline of its own, since the tick may be lost
        for rank, (host, pid) in self._places.items():
            if rank and rank not in self._wire.dead and host == self._places[0][0]:
                with suppress(OSError):
                    os.kill(pid, signal.SIGKILL)

    def _wait(self) -> None:
        if isinstance(self._node, AllReduceRoot) and self._node.busy:
            self._node.wait()
            self._wire.poll()
        elif isinstance(self._node, Node):
            self._wire.wait(self._node.deadline - time.monotonic())
        else:
            self._wire.wait()

    def _await(self, laggards: Callable[[], Collection[int]]) -> Waiting | None:
        deadline = time.monotonic() + SLICE_SECONDS
        while laggards() and time.monotonic() < deadline and not self._error:
            self._wait()
            if self._node:
                self._node.advance(time.monotonic())
        self._raise_error()
        return Waiting({0: sorted(set(laggards()))}) if laggards() else None

    def _raise_error(self) -> None:
        if error := self._error:
            self._error = None
            raise error

    def _on_death(self, peer: int) -> None:
        dead, plan = self._wire.dead, self._plan
        if plan is None or self._unready:
            self._error = RunError(f"Rank {peer} died while the run was starting.")
        elif not plan.survive_crashes:
            self._error = RunError(f"Rank {peer} died. {SURVIVAL}")
        elif 0 not in plan.tree.decodings(dead):
            self._error = TooManyStragglers(
                f"The code cannot cover for {name_ranks(dead)}, which died. "
                "Start the run again, perhaps with more stragglers."
            )
        elif isinstance(self._node, Node):
            self._node.on_death(peer)

    def _on_message(self, peer: int, message: tuple[Any, ...]) -> None:
        match message:
            case "hello", host, pid:
                self._places[peer] = host, pid
            case "ready", answer:
                self._answers[peer] = answer
                self._unready.discard(peer)
            case "error", text:
                self._unready.discard(peer)
                if not self._failed:
                    self._error = WorkerError(f"Rank {peer} raised an exception.\n\n{text}")
                self._failed = True
            case "timing", rows, seconds:
                self._timings.append((rows, seconds))
            case "held up", round, ranks:
                if round == self._round:
                    self._holdups[peer] = ranks
            case _:
                assert isinstance(self._node, Node)
                self._node.on_message(peer, message, time.monotonic())


def _in_background(planning: Callable[[], Order]) -> futures.Future[Order]:
    """A small tree's plan is in time for the next round, and a large one's holds up none."""
    executor = futures.ThreadPoolExecutor(1)
    future = executor.submit(planning)
    executor.shutdown(wait=False)
    futures.wait([future], QUICK_PLAN_SECONDS)
    return future
