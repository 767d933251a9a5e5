"""Rank 0's side of the protocol. It needs no JAX, and every call returns within a second or so."""

import os
import signal
import socket
from collections.abc import Callable, Collection, Sequence
from concurrent import futures
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from crjax.buffers import Vector, as_floats
from crjax.collective.allreduce.root import AllReduceRoot
from crjax.collective.answers import Readiness, Reduced, Roll, Waiting
from crjax.errors import RunError, TooManyStragglers, WorkerError, name_ranks
from crjax.host.threads import Sideline
from crjax.protocol.hedged import HedgedRoot, Submit
from crjax.protocol.link import Plan, parcel_pieces
from crjax.protocol.node import RootNode
from crjax.protocol.parts import Order
from crjax.protocol.roll_call import RollCall
from crjax.protocol.seats import Seats

if TYPE_CHECKING:
    from crjax.collective.wire import Wire

SLICE_SECONDS = 0.5
QUICK_PLAN_SECONDS = 0.003
START_SILENCE = 30.0  # the seconds for which `heal` bears with a rank that is starting
SURVIVAL = (
    "With heal=true, cr and hr go on after any deaths. With survive_crashes=true, training goes "
    "on while the code can cover for dead ranks."
)


class Root:
    """Parcels are for the next job, the draft. `start` or `switch` makes it the current one."""

    def __init__(self, wire: "Wire", submit: Submit | None = None) -> None:
        self._wire, self._seats, self._submit = wire, Seats(wire), submit or _in_background
        self._workers = range(1, wire.size)
        self._places = {0: (socket.gethostname(), os.getpid())}
        self._node: RootNode | HedgedRoot | AllReduceRoot | None = None
        self._plan: Plan | None = None
        self._ranks: Sequence[int] = ()  # by seat
        self._round, self._current, self._draft = 0, 0, 1
        self._seated = dict.fromkeys(self._workers, 0)  # the generation of each one's last seat
        self._roll_call: RollCall | None = None  # with `heal`
        self._unready: set[int] = set()
        self._answers: dict[int, Readiness] = {}
        self._untaken: list[int] = []
        self._timings: list[tuple[int, float]] = []
        self._holdups: dict[int, list[int]] = {}
        self._error: RunError | None = None
        self._failed: set[int] = set()  # a job reports its first error: the rest are mostly twins
        wire.on_message, wire.on_death = self._on_message, self._on_death
        for worker in self._workers:
            wire.listen(worker)

    def open(self, heal: bool) -> Waiting | None:
        """Begin to serve a cluster. With `heal`, deaths are for its `Healer` to deal with."""
        call = lambda rank: self._wire.tell(rank, "call")  # noqa: E731
        self._roll_call = RollCall(self._workers, call, self._wire.now()) if heal else None
        self.redraft()
        return None

    def places(self) -> dict[int, tuple[str, int]] | Waiting:
        """Every rank's host and process id, once all have started."""

        def starting() -> set[int]:
            silences = self._roll_call.silences if self._roll_call else {}
            lost = {rank for rank in silences if silences[rank] > START_SILENCE}
            return self._workers - self._places.keys() - self._wire.dead - lost

        return self._await(starting) or self._places

    def ship(self, ranks: list[int], parcel: bytes) -> None:
        """Start handing these workers a pickled block of rows, or a job."""
        data, healing = np.frombuffer(parcel, np.uint8), bool(self._roll_call)
        for rank in ranks:
            self._wire.tell(rank, "parcel", len(data), self._draft, self._seated[rank], healing)
            for piece in parcel_pieces(len(data)):
                self._untaken.append(rank)
                self._wire.send(rank, data[piece], partial(self._untaken.remove, rank))

    def shipped(self) -> Waiting | None:
        return self._await(lambda: set(self._untaken) - self._wire.dead)

    def start(self, plan: Plan, job: bytes) -> None:
        """Without `heal`: the same job for every worker, after `stop`."""
        self._failed.discard(self._draft)
        self._unready = set(self._workers)
        self.ship(list(self._workers), job)
        self.switch(plan)

    def ready(self) -> dict[int, Readiness] | Waiting:
        """The workers' answers, once every one has compiled the job."""
        return self._await(lambda: self._unready) or self._answers

    def redraft(self) -> None:
        """Give up the draft."""
        self._draft, self._answers = self._draft + 1, {}

    def switch(self, plan: Plan) -> None:
        """The last tree drains by itself, and its open round never ends."""
        if self._node:
            self._node.stop()
        self._plan, self._current, self._timings = plan, self._draft, []
        self._ranks = plan.seating or range(self._wire.size)
        self._seated |= dict.fromkeys(self._ranks[1:], self._current)
        self._binned = np.empty(plan.message_size * plan.binned, plan.sum_dtype)
        self.redraft()
        if plan.allreduce:
            self._node = AllReduceRoot(self._wire, plan)
        else:
            kind: Any = partial(HedgedRoot, submit=self._submit) if plan.hedged else RootNode
            self._node = self._seats.take(self._current, plan, lambda seat: kind(seat, plan))

    def reduce(
        self, model: Vector | None, step: int, aside: bool, out: np.ndarray
    ) -> Reduced | Waiting:
        """Begin a round, or with no model go on with it. It fills `out`.

        `aside`: it is no step of the training loop.
        """
        node, ranks, dead = self._node, self._ranks, len(self._wire.dead)
        assert node and self._plan
        if model is not None:
            self._round, self._holdups = self._round + 1, {}
            node.begin(self._round, step, model, aside)
        deadline = self._wire.now() + SLICE_SECONDS
        while (now := self._wire.now()) < deadline and len(self._wire.dead) == dead:
            self._raise_error()
            self._advance(now)
            if (seats := node.finish(self._binned if self._plan.binned else out)) is not None:
                as_floats(self._binned, out)
                used = sorted(ranks[seat] for seat in seats)
                outcome = node.outcome if isinstance(node, HedgedRoot) else None
                return Reduced(used, sorted(self._wire.dead), outcome, self._roll())
            self._wait()
        self._raise_error()
        return Waiting({0: [ranks[seat] for seat in node.lacking()], **self._holdups}, self._roll())

    def listen(self, seconds: float) -> Roll | None:
        """With `heal`: wait so long, or until a worker has died, taken a parcel or got ready."""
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
        """End the job. None once nothing is in flight anywhere. With `heal`, trees may overlap."""
        if self._roll_call and not isinstance(self._node, AllReduceRoot):
            return None
        if self._wire.dead:
            raise RunError(
                f"No new job can start without {name_ranks(self._wire.dead)}, which died."
            )
        if waiting := self._await(lambda: self._unready):
            return waiting
        if self._node and not self._node.stopping:
            self._node.stop()
        if waiting := self._await(self._running):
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
        deadline = self._wire.now() + 2 * SLICE_SECONDS
        while self._wire.now() < deadline and len(self._wire.dead) < len(self._workers):
            self._wire.wait(0.01)  # with a deadline of its own, since the tick may be lost
        for rank, (host, pid) in self._places.items():
            if rank and rank not in self._wire.dead and host == self._places[0][0]:
                with suppress(OSError):
                    os.kill(pid, signal.SIGKILL)

    def _running(self) -> set[int]:
        if isinstance(self._node, AllReduceRoot):
            return set(self._node.running_children)
        nodes = self._seats.taken.values()
        return {seat.ranks[child] for seat, node in nodes for child in node.running_children}

    def _progress(self) -> tuple[int, ...]:
        return len(self._wire.dead), len(self._untaken), len(self._answers)

    def _roll(self) -> Roll | None:
        if not (call := self._roll_call):
            return None
        dead, untaken = set(self._wire.dead), set(self._untaken)
        return Roll(call.clock, dead, call.silences, untaken, dict(self._answers))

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

    def _on_death(self, peer: int) -> None:
        dead, plan = self._wire.dead, self._plan
        self._seats.on_death(peer)
        if self._roll_call:
            return
        if plan is None or self._unready:
            self._error = RunError(f"Rank {peer} died while the run was starting.")
        elif not plan.survive_crashes:
            self._error = RunError(f"Rank {peer} died. {SURVIVAL}")
        elif 0 not in plan.tree.decodings(dead):
            self._error = TooManyStragglers(
                f"The code cannot cover for {name_ranks(dead)}, which died. "
                "Start the run again, with heal=true or with more stragglers."
            )

    def _on_message(self, peer: int, message: tuple[Any, ...]) -> None:
        match message:
            case int(generation), content:
                self._seats.on_message(peer, generation, content, self._wire.now())
            case "hello", host, pid:
                self._places[peer] = host, pid
            case ("here",):
                if self._roll_call:
                    self._roll_call.on_answer(peer)
            case "ready", generation, answer:
                if generation == (self._draft if self._roll_call else self._current):
                    self._answers[peer] = answer
                    self._unready.discard(peer)
            case "error", generation, text:
                if generation == self._current:
                    self._unready.discard(peer)
                if generation in {self._current, self._draft} - self._failed:
                    self._error = WorkerError(f"Rank {peer} {text}")
                    self._failed.add(generation)
            case "timing", rows, seconds:
                self._timings.append((rows, seconds))
            case "held up", round, ranks:
                if round == self._round:
                    self._holdups[peer] = ranks


def _in_background(planning: Callable[[], Order]) -> futures.Future[Order]:
    """A small tree's plan is in time for the next round, and a large one's holds up none."""
    future = Sideline().submit(planning)
    futures.wait([future], QUICK_PLAN_SECONDS)
    return future
