"""The `rar` baseline, which has MPI's collectives in place of a tree.

A run of steps begins with a broadcast of the model. In each step all ranks call allreduce, and each
worker applies the update to its own copy of the model. The root adds zeros, and so gets the sum. A
run lasts until its last step, or until a rank halts it by giving NaN as its count of rows.
A round without a last step is a run of its own that updates nothing.
"""

import queue
import threading
from typing import NamedTuple

import numpy as np

from crjax.errors import RunError
from crjax.protocol import binned_sums
from crjax.protocol.buffers import Allocate, Pool, Vector, aligned_empty
from crjax.protocol.coded import CodedNodes
from crjax.protocol.messages import ComputeCost, NodeMessage, StartAllReduce, StopRounds
from crjax.protocol.node import (
    Arithmetic,
    Link,
    RootNode,
    RoundModel,
    RoundResult,
    Submit,
    WorkerNode,
    run_now,
)
from crjax.protocol.payload import Payload, make_label
from crjax.protocol.plan import Plan
from crjax.protocol.transport import Collectives


class AllReduceNodes(CodedNodes):
    """On a transport without collectives, the workers send the same sums to the root instead."""

    uses_collectives = True

    def root(
        self, link: Link, plan: Plan, submit: Submit = run_now, allocate: Allocate = aligned_empty
    ) -> RootNode:
        if link.collectives is None:
            return super().root(link, plan, submit, allocate)
        return AllReduceRoot(link, plan, link.collectives, allocate)

    def worker(self, link: Link, plan: Plan, arithmetic: Arithmetic) -> WorkerNode:
        if link.collectives is None:
            return super().worker(link, plan, arithmetic)
        return AllReduceWorker(link, plan, link.collectives, arithmetic)


class _Call(NamedTuple):
    """The root's part in one step."""

    model: Vector | None  # to broadcast first, if the step begins a run
    addend: np.ndarray
    total: np.ndarray


class AllReduceRoot(RootNode):
    """The root under allreduce. Collectives block, so a thread makes those calls."""

    def __init__(
        self, link: Link, plan: Plan, collectives: Collectives, allocate: Allocate
    ) -> None:
        if not collectives.allows_threads:
            raise RunError(
                "AllReduce (scheme rar) calls MPI from two threads, but MPI was started without "
                "MPI_THREAD_MULTIPLE. Leave mpi4py.rc.thread_level and MPI4PY_RC_THREAD_LEVEL "
                "unset, use an MPI that was built with threads, or choose another scheme."
            )
        super().__init__(link, plan)
        self._collectives = collectives
        self._totals = Pool(plan.sum_size, plan.sum_dtype, allocate)
        self._sum: np.ndarray | None = None  # of the last call, until `finish` hands it over
        self._zeros = np.zeros(plan.sum_size, plan.sum_dtype)  # never written, so never resident
        self._mid_run = False  # whether the workers will call allreduce again without being asked
        self._next_round: tuple[StartAllReduce, Vector] | None = None
        self._run_until = 0  # the last step that the workers were told
        self._busy = self._stop_sent = False
        self._calls: queue.SimpleQueue[_Call | None] = queue.SimpleQueue()
        self._done = threading.Event()
        threading.Thread(target=self._make_calls, daemon=True).start()

    def begin(self, round: int, step: int, model: Vector, last_step: int | None = None) -> None:
        self._next_round = StartAllReduce(self.plan.job, round, step, last_step), model

    def on_message(self, peer: int, message: NodeMessage, now: float) -> None:
        self.running_children.discard(peer)  # a worker's only message is `Stopped`

    def on_death(self, peer: int) -> None:
        self.running_children.discard(peer)

    def advance(self, now: float) -> None:
        if self._busy and self._done.is_set():
            assert self._sum is not None
            self._busy = False
            self._mid_run &= not _is_halt(self.plan, self._sum)
        if self._busy or not (self._next_round or self.stopping):
            return
        if self._mid_run and (self._next_round is None or self._next_round[0].last_step is None):
            self._start(None, _halting_sum(self.plan))
        elif self._next_round:
            (start, model), self._next_round = self._next_round, None
            for worker in () if self._mid_run else self.children:
                self.link.send_message(worker, start)
            self._start(None if self._mid_run else model, self._zeros)
            self._run_until = self._run_until if self._mid_run else start.last_step or 0
            self._mid_run = start.step < self._run_until
        elif not self._stop_sent:
            self._stop_sent = True
            self._calls.put(None)
            for worker in self.running_children:
                self.link.send_message(worker, StopRounds(self.plan.job))

    def finish(self) -> RoundResult | None:
        if self._busy or self._sum is None or _is_halt(self.plan, self._sum):
            return None  # after a halt, the worker's error is on its way
        total, self._sum = self._sum, None
        return RoundResult(total, list(self.children))

    def awaited_children(self) -> list[int]:
        return list(self.children)  # MPI does not say who is missing from a collective

    def stop(self) -> None:
        self.stopping = True
        self.advance(0.0)

    @property
    def stopped(self) -> bool:
        return self._stop_sent and not self.running_children

    @property
    def holds_workers(self) -> bool:
        return self._busy or self._mid_run

    def wait_for_collective(self) -> bool:
        if self._busy:
            self._done.wait(0.1)
        return self._busy

    def _start(self, model: Vector | None, addend: np.ndarray) -> None:
        self._busy, self._sum = True, None  # the sum of a halt is not needed any more
        self._sum = self._totals.take()
        self._done.clear()
        self._calls.put(_Call(model, addend, self._sum))

    def _make_calls(self) -> None:
        while call := self._calls.get():
            if call.model is not None:
                for piece in self.plan.model_pieces:
                    self._collectives.broadcast(call.model[piece])
            for piece in self.plan.sum_pieces:
                self._collectives.allreduce(call.addend[piece], call.total[piece])
            del call  # so that the next round can reuse its buffers
            self._done.set()


class AllReduceWorker(WorkerNode):
    """A worker under allreduce. `advance` and `computed` block while a collective runs."""

    def __init__(
        self, link: Link, plan: Plan, collectives: Collectives, arithmetic: Arithmetic
    ) -> None:
        super().__init__(link, plan)
        self._collectives, self._step = collectives, arithmetic.allreduce_step(plan)
        self._models = Pool(plan.model_size, plan.dtype)
        self._start: StartAllReduce | None = None  # a run whose model is still to come
        self._last_step: int | None = None

    def on_message(self, peer: int, message: NodeMessage, now: float) -> None:
        if isinstance(message, StartAllReduce):
            self._start = message
        else:
            self.stop()

    def on_death(self, peer: int) -> None:
        self.stop()

    def advance(self, now: float) -> None:
        if start := self._start:
            self._start, self._last_step, vector = None, start.last_step, self._models.take()
            if start.last_step is not None:  # later models are its own, so the buffer can go
                self._models = Pool(self.plan.model_size, self.plan.dtype)
            for piece in self.plan.model_pieces:
                self._collectives.broadcast(vector[piece])
            self._open(start.round, start.step, vector)

    @property
    def wanted(self) -> RoundModel | None:
        return self.model

    def computed(
        self, model: RoundModel, gradient: Vector, cost: ComputeCost | None = None
    ) -> None:
        pieces = [gradient[piece] for piece in self.plan.sum_pieces]
        updates = self._last_step is not None
        updated, self.model = self._step(model.payload.vector, pieces, updates), None
        if updated is not None and model.step < (self._last_step or 0):
            self._open(model.round + 1, model.step + 1, updated)

    def computation_failed(self, model: RoundModel) -> None:
        """The other ranks are waiting in allreduce, so this one joins them to halt the run."""
        self.computed(model, _halting_sum(self.plan))

    def awaited_children(self) -> list[int]:
        return []

    def stop(self) -> None:
        self.stopping = True

    @property
    def stopped(self) -> bool:
        return self.stopping

    def _open(self, round: int, step: int, vector: Vector) -> None:
        payload = Payload(vector, self.plan.model_pieces, make_label(self.plan.job, round))
        self.model = RoundModel(round, step, payload)


def _halting_sum(plan: Plan) -> np.ndarray:
    halting, nan = np.zeros(plan.sum_size, plan.sum_dtype), np.full(1, np.nan, plan.dtype)
    halting[-1:] = binned_sums.packed(binned_sums.split(nan)) if plan.binned else nan
    return halting


def _is_halt(plan: Plan, total: np.ndarray) -> bool:
    count = binned_sums.rounded(total[-1:], plan.dtype)[0] if plan.binned else total[-1]
    return bool(np.isnan(count))
