"""HedgedReduce's nodes, which compute a block of rows twice only when its worker is late.

In each round a parent sends every child a `Request` for the sum over some blocks. If a child is
overdue, the parent requests its blocks from the siblings too, which is called a rescue
(`rescue.py`). Between rounds the root moves blocks away from workers that stay slow.
"""

import math
from collections.abc import Collection, Mapping
from concurrent.futures import Future
from dataclasses import dataclass

import numpy as np

from crjax.coding.balance import balance
from crjax.coding.placement import BLOCKS, Placement, Work, primary_blocks
from crjax.coding.tree import Tree
from crjax.protocol.buffers import Vector, combine
from crjax.protocol.hedge_timeout import LEAST_SECONDS
from crjax.protocol.messages import (
    Assignment,
    Cancel,
    NodeMessage,
    Report,
    Request,
    SumFollows,
    Timing,
    WorkReport,
)
from crjax.protocol.node import (
    Arithmetic,
    Link,
    Nodes,
    RootNode,
    RoundModel,
    RoundResult,
    Submit,
    WorkerNode,
    WorkSummary,
    run_now,
)
from crjax.protocol.parts import Part, cover, work_report
from crjax.protocol.plan import Plan
from crjax.protocol.rescue import Rescuer
from crjax.protocol.speed_estimator import SpeedEstimator
from crjax.protocol.tree_node import TreeRoot, TreeWorker


class HedgedNodes(Nodes):
    """HedgedReduce's nodes. `first_work` replaces the even shares with which a job begins."""

    def __init__(self, first_work: Work | None = None) -> None:
        self._first_work = first_work

    def root(self, link: Link, plan: Plan, submit: Submit = run_now) -> RootNode:
        workers = range(1, plan.tree.workers + 1)
        work = self._first_work or {position: primary_blocks(position) for position in workers}
        return HedgedRoot(link, plan, work, submit)

    def worker(self, link: Link, plan: Plan, arithmetic: Arithmetic) -> WorkerNode:
        return HedgedWorker(link, plan, arithmetic)

    def children_used(
        self, tree: Tree, parent: int, decodings: Mapping[int, Mapping[int, float]]
    ) -> Collection[int]:
        return [child for child in tree.children(parent) if child in decodings]

    def usual_blocks(self, position: int) -> tuple[int, ...]:
        return primary_blocks(position)

    def repeating(self, summary: WorkSummary) -> Nodes:
        work = summary.work.items()
        return HedgedNodes({position: tuple(sorted(blocks)) for position, blocks in work})


class HedgedRoot(TreeRoot):
    """The root, which estimates the workers' speeds and assigns the blocks to suit them.

    A new assignment is computed through `submit`, and rounds follow the old one until it is done.
    """

    def __init__(self, link: Link, plan: Plan, first_work: Work, submit: Submit) -> None:
        super().__init__(link, plan)
        share = max(1, BLOCKS - len(plan.empty) / plan.tree.workers)
        self._speeds, self._submit = SpeedEstimator(plan.tree.workers, share), submit
        self.collector: Rescuer = Rescuer(link, plan, self.downlink, on_timing=self._speeds.note)
        self._assignment = Assignment(first_work, self._speeds.slowdowns)
        self._choices = dict(enumerate(Placement.of(plan.tree).holders))
        self._planned: Future[Assignment] | None = None
        self._parts: list[Part] | None = None

    def begin(self, round: int, step: int, model: Vector, evaluation_only: bool = False) -> None:
        if self._planned and self._planned.done():
            self._assignment, self._planned = self._planned.result(), None
        super().begin(round, step, model)
        self._parts, self.collector.block_seconds = None, self._speeds.block_seconds

    def on_death(self, peer: int) -> None:
        super().on_death(peer)
        self._speeds.forget(self.plan.tree.subtree(peer))

    def advance(self, now: float) -> None:
        if self.model and self._parts is None:
            self._parts = self.collector.request(self._assignment, now)
        super().advance(now)

    def finish(self, out: np.ndarray) -> RoundResult | None:
        model, parts, pieces = self.model, self._parts, self.plan.sum_pieces
        if not model or parts is None or (used := cover(parts, len(pieces) - 1)) is None:
            return None
        for index, piece in enumerate(pieces):
            combine([(1, part.piece(index)) for part in used], out[piece])
        report = work_report(parts, len(pieces) - 1, {})
        self._open(None)
        self._speeds.close(model.round, model.step)
        work, slowdowns = report.work or self._assignment.work, self._speeds.slowdowns
        summary = WorkSummary(work, report.rescued, self._speeds.slow())
        if slowdowns is not self._assignment.slowdowns and not self._planned:
            choices, empty = self._choices, self.plan.empty
            self._planned = self._submit(
                lambda: Assignment(balance(choices, slowdowns, empty), slowdowns)
            )
        return RoundResult(sorted(work), summary)


@dataclass(eq=False)
class _Task:
    """One of the parent's requests."""

    request_id: int
    model: RoundModel | None  # this rank's own blocks
    parts: list[Part]
    own: Vector | None = None
    sent: int = 0


class HedgedWorker(TreeWorker):
    """A worker, which answers each request with its own blocks plus its children's sums."""

    def __init__(self, link: Link, plan: Plan, arithmetic: Arithmetic) -> None:
        children = len(plan.tree.children(link.position))
        super().__init__(link, plan, arithmetic, term_counts={children, 0})
        self._timings: list[Timing] = []
        self.collector: Rescuer = Rescuer(link, plan, self.downlink, on_timing=self._timings.append)
        self._assignment = Assignment({}, {})
        self._tasks: list[_Task] = []
        self._probe: RoundModel | None = None  # work that nobody waits for, to show the speed
        self._latest_round = 0
        self._asked_at: float | None = None
        self._computes_from = math.inf
        self._held = self._timed = False

    def on_message(self, peer: int, message: NodeMessage, now: float) -> None:
        match message:
            case Request():
                self.collector.block_seconds = message.block_seconds
                self._take(message, now)
            case Cancel():
                for task in [task for task in self._tasks if task.request_id == message.request_id]:
                    self.collector.cancel(task.parts)
                    self._drop(task)
            case _:
                super().on_message(peer, message, now)

    @property
    def wanted(self) -> RoundModel | None:
        if self.model is None or not self.model.payload.complete or self._held:
            return None
        return next((t.model for t in self._tasks if t.model and t.own is None), self._probe)

    def wants(self, model: RoundModel) -> bool:
        if model is self._probe:
            return model is self.wanted
        return any(model is task.model for task in self._tasks)

    def computed(self, model: RoundModel, gradient: Vector, seconds: float | None = None) -> None:
        """`seconds` is what one block took, or None if the step has no rows in these blocks."""
        if self.model and model.round == self.model.round and not self._timed:
            if (
                seconds is None
                and model.blocks
                and self._assignment.slowdowns.get(self.position, 1) > 1
            ):
                self._probe = self.model._replace(blocks=())  # or it would stay slow for good
            else:
                self._timings.append(Timing(self.position, model.round, seconds))
                self._timed, self._probe = True, None
        for task in self._tasks:
            if model is task.model:
                task.own = gradient

    @property
    def deadline(self) -> float:
        return min(self.collector.deadline, self._computes_from if self._held else math.inf)

    def advance(self, now: float) -> None:
        super().advance(now)
        if self._held:
            self._release(now)
        last = len(self.plan.sum_pieces) - 1
        while found := self._next_piece():
            task, used = found
            terms = [(1.0, part.piece(task.sent)) for part in used]
            if task.own is not None:
                terms.insert(0, (1.0, task.own[self.plan.sum_pieces[task.sent]]))
            if task.sent == 0:
                header = SumFollows(self.plan.job, self._latest_round, task.request_id)
                self.link.send_message(self.parent, header)
            if task.sent == last:
                own = {self.position: task.model.blocks} if task.model and task.model.blocks else {}
                self._report(task.request_id, work_report(task.parts, last, own))
                self._tasks.remove(task)
            task.sent += 1
            self._send_piece(task.sent - 1, terms)
        if self._timings and not self._tasks and not self.stopping:
            self._report(None, None)

    def _take(self, request: Request, now: float) -> None:
        # A request follows its round's model, and messages keep their order.
        assert self.model and self.model.round == request.round
        assignment = request.assignment
        if self._asked_at is None:
            assignment = self._assignment = assignment or self._assignment
            self._asked_at, self._held = now, self._forwards_before_computing
            self._probe = (
                None if self.position in assignment.work else self.model._replace(blocks=())
            )
        assert assignment
        parts, blocks = self.collector.request(assignment, now), assignment.work.get(self.position)
        if assignment.work:
            model = self.model._replace(blocks=blocks) if blocks else None
            self._tasks.append(_Task(request.request_id, model, parts))

    def _release(self, now: float) -> None:
        """Compute once the children have the model, or the last few have had ample time."""
        assert self.model and self._asked_at is not None
        without_model = set(self.collector.awaited_children()).difference(
            self.downlink.holders(self.model.round)
        )
        if self.model.payload.complete and len(without_model) <= self.collector.spare:
            ample = now + max(LEAST_SECONDS, now - self._asked_at)
            self._computes_from = min(self._computes_from, ample)
        self._held = bool(without_model) and now < self._computes_from

    def _next_piece(self) -> tuple[_Task, list[Part]] | None:
        """A sum that has begun to go up goes on alone: pieces are known only by their order."""
        for task in [task for task in self._tasks if task.sent] or self._tasks:
            ready = task.model is None or task.own is not None
            if ready and (used := cover(task.parts, task.sent)) is not None:
                return task, used
        return None

    def _report(self, request_id: int | None, report: WorkReport | None) -> None:
        message = Report(self.plan.job, self._latest_round, request_id, report, self._timings[:])
        self.link.send_message(self.parent, message)
        self._timings.clear()

    def _drop(self, task: _Task) -> None:
        self._tasks.remove(task)
        if task.sent:
            self._send_filler(task.sent)

    def _open(self, model: RoundModel | None) -> None:
        for task in self._tasks[:]:
            self._drop(task)
        if self._timings and model:
            self._report(None, None)
        self._probe, self._asked_at, self._computes_from = None, None, math.inf
        self._timed = self._held = False
        if model:
            self._latest_round = model.round
        super()._open(model)
