"""HedgedReduce for one rank, as a state machine with the ways of `node`.

In each round a parent asks every child for the sum over some blocks, and may later ask for more.

    down   ("model", ...), ("stop",)               as in `link`
           ("ask", ticket, order, scale)           order is None if it is the last round's again
           ("withdraw", ticket)                    that sum is no longer needed
    up     ("offer", ticket)                       the sum's pieces follow
           ("account", ticket, account, timings)   before its last piece; or with timings alone
"""

import math
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from crjax.coding.balance import balance
from crjax.coding.placement import BLOCKS, Placement, Work, primary_blocks
from crjax.protocol.buffers import Vector, combine
from crjax.protocol.downlink import Downlink, RoundModel
from crjax.protocol.hedge_timeout import LEAST_SECONDS
from crjax.protocol.link import Incoming, Link, Plan, SendSum
from crjax.protocol.node import Child, Node
from crjax.protocol.parts import Assignment, Part, cover, work_report
from crjax.protocol.rescue import Rescuer
from crjax.protocol.speed_estimator import Slow, SpeedEstimator, Timing

Submit = Callable[[Callable[[], Any]], Future[Any]]
"""Has a function called, now or in another thread."""


class Outcome(NamedTuple):
    """What went into a round's sum, and what the root now believes."""

    work: Work
    rescued: tuple[int, ...]
    slow: list[Slow]


def at_once(work: Callable[[], Any]) -> Future[Any]:
    future: Future[Any] = Future()
    future.set_result(work())
    return future


class HedgedRoot(Node[Rescuer]):
    """Plans go through `submit`. Rounds follow the old plan until the new one is done."""

    def __init__(self, link: Link, plan: Plan, submit: Submit = at_once) -> None:
        share = max(1, BLOCKS - len(plan.empty) / plan.tree.workers)
        self._paces, self._submit = SpeedEstimator(plan.tree.workers, share), submit
        down = Downlink(link, plan.tree.children(0))
        super().__init__(link, plan, 0, down, Rescuer(link, plan, 0, down, self._paces.note))
        workers = range(1, plan.tree.workers + 1)
        self._order = Assignment(
            {rank: primary_blocks(rank) for rank in workers}, self._paces.slowdowns
        )
        self._choices = dict(enumerate(Placement.of(plan.tree).holders))
        self._planned: Future[Assignment] | None = None
        self._parts: list[Part] | None = None
        self.outcome: Outcome | None = None

    def begin(self, round: int, step: int, model: Vector, aside: bool = False) -> None:
        if self._planned and self._planned.done():
            self._order, self._planned = self._planned.result(), None
        self._open(RoundModel(round, step, Incoming(model, self.plan.model_pieces)))
        self._parts, self.up.scale = None, self._paces.scale

    def on_death(self, peer: int) -> None:
        super().on_death(peer)
        self._paces.forget(self.plan.tree.subtree(peer))

    def advance(self, now: float) -> None:
        if self.model and self._parts is None:
            self._parts = self.up.request(self._order, now)
        super().advance(now)

    def finish(self, out: np.ndarray) -> list[int] | None:
        """If the answers cover every block, put their sum in `out` and return the workers used."""
        model, parts, pieces = self.model, self._parts, self.plan.message_pieces
        if not model or parts is None or (used := cover(parts, len(pieces) - 1)) is None:
            return None
        for index, piece in enumerate(pieces):
            combine([(1, part.piece(index)) for part in used], out[piece])
        account = work_report(parts, len(pieces) - 1, {})
        self._open(None)
        self._paces.close(model.round, model.step)
        work, beliefs = account.work or self._order.work, self._paces.slowdowns
        self.outcome = Outcome(work, account.rescued, self._paces.slow())
        if beliefs is not self._order.slowdowns and not self._planned:
            choices, empty = self._choices, self.plan.empty
            self._planned = self._submit(
                lambda: Assignment(balance(choices, beliefs, empty), beliefs)
            )
        return sorted(work)


@dataclass(eq=False)
class _Task:
    """One of the parent's requests."""

    ticket: int
    errand: RoundModel | None  # this rank's own blocks
    parts: list[Part]
    own: Vector | None = None
    sent: int = 0


class HedgedWorker(Child[Rescuer]):
    def __init__(self, link: Link, plan: Plan, rank: int, send_sum: SendSum) -> None:
        self._timings: list[Timing] = []
        down = Downlink(link, plan.tree.children(rank))
        up = Rescuer(link, plan, rank, down, self._timings.append)
        super().__init__(link, plan, rank, down, up, send_sum)
        self._order = Assignment({}, {})
        self._tasks: list[_Task] = []
        self._probe: RoundModel | None = (
            None  # work that nobody waits for, to show this rank's speed
        )
        self._asked_at: float | None = None
        self._computes_from = math.inf
        self._held = self._timed = False

    def on_message(self, peer: int, message: tuple[Any, ...], now: float) -> None:
        match message:
            case "ask", ticket, order, scale:
                self.up.scale = scale
                self._take(ticket, order, now)
            case "withdraw", ticket:
                for task in [task for task in self._tasks if task.ticket == ticket]:
                    self.up.withdraw(task.parts)
                    self._drop(task)
            case _:
                super().on_message(peer, message, now)

    @property
    def wanted(self) -> RoundModel | None:
        """The model at which this rank should now compute, with the blocks to compute."""
        if self.model is None or not self.model.data.complete or self._held:
            return None
        return next((t.errand for t in self._tasks if t.errand and t.own is None), self._probe)

    def wants(self, errand: RoundModel) -> bool:
        if errand is self._probe:
            return errand is self.wanted
        return any(errand is task.errand for task in self._tasks)

    def computed(self, errand: RoundModel, gradient: Vector, seconds: float | None = None) -> None:
        """`seconds` is what one block took, or None if the step has no rows in these blocks."""
        if self.model and errand.round == self.model.round and not self._timed:
            if seconds is None and errand.blocks and self._order.slowdowns.get(self.rank, 1) > 1:
                self._probe = self.model._replace(blocks=())  # or it would stay slow for good
            else:
                self._timings.append(Timing(self.rank, errand.round, seconds))
                self._timed, self._probe = True, None
        for task in self._tasks:
            if errand is task.errand:
                task.own = gradient

    @property
    def deadline(self) -> float:
        return min(self.up.deadline, self._computes_from if self._held else math.inf)

    def advance(self, now: float) -> None:
        super().advance(now)
        if self._held:
            self._release(now)
        last = len(self.plan.message_pieces) - 1
        while found := self._next_piece():
            task, used = found
            terms = [(1.0, part.piece(task.sent)) for part in used]
            if task.own is not None:
                terms.insert(0, (1.0, task.own[self.plan.message_pieces[task.sent]]))
            if task.sent == 0:
                self.link.tell(self.parent, "offer", task.ticket)
            if task.sent == last:
                own = {self.rank: task.errand.blocks} if task.errand and task.errand.blocks else {}
                self._report(task.ticket, work_report(task.parts, last, own))
                self._tasks.remove(task)
            task.sent += 1
            self._send_sum(terms)
        if self._timings and not self._tasks and not self.stopping:
            self._report(None, None)

    def _take(self, ticket: int, order: Assignment | None, now: float) -> None:
        assert self.model  # an ask follows its model, and messages keep their order
        if self._asked_at is None:
            order = self._order = order or self._order
            self._asked_at, self._held = now, self._passes_on_bulk
            self._probe = None if self.rank in order.work else self.model._replace(blocks=())
        assert order
        parts, blocks = self.up.request(order, now), order.work.get(self.rank)
        if order.work:
            errand = self.model._replace(blocks=blocks) if blocks else None
            self._tasks.append(_Task(ticket, errand, parts))

    def _release(self, now: float) -> None:
        """Compute once the children have the model, or the last few have had ample time."""
        assert self.model and self._asked_at is not None
        unfed = set(self.up.lacking()).difference(self.down.holders(self.model.round))
        if self.model.data.complete and len(unfed) <= self.up.spare:
            ample = now + max(LEAST_SECONDS, now - self._asked_at)
            self._computes_from = min(self._computes_from, ample)
        self._held = bool(unfed) and now < self._computes_from

    def _next_piece(self) -> tuple[_Task, list[Part]] | None:
        """A sum that has begun to go up goes on alone: pieces are known only by their order."""
        for task in [task for task in self._tasks if task.sent] or self._tasks:
            ready = task.errand is None or task.own is not None
            if ready and (used := cover(task.parts, task.sent)) is not None:
                return task, used
        return None

    def _report(self, ticket: int | None, account: Any) -> None:
        self.link.tell(self.parent, "account", ticket, account, self._timings[:])
        self._timings.clear()

    def _drop(self, task: _Task) -> None:
        self._tasks.remove(task)
        if task.sent:
            self._fill_from(task.sent)

    def _open(self, model: RoundModel | None) -> None:
        for task in self._tasks[:]:
            self._drop(task)
        if self._timings and model:
            self._report(None, None)
        self._probe, self._asked_at, self._computes_from = None, None, math.inf
        self._timed = self._held = False
        super()._open(model)
