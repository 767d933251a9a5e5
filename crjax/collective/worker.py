"""A worker's life: take a shard and a job from the root, then answer every model that comes."""

import math
import os
import pickle
import socket
import time
import traceback
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from crjax.collective.allreduce_worker import AllReduceWorker
from crjax.collective.computation import Computation
from crjax.collective.job import Job, Shelf
from crjax.collective.root import Readiness
from crjax.collective.transports import make_sender, settle_transport
from crjax.collective.wire import Wire
from crjax.gradient.objective import Objective
from crjax.gradient.precompiled import Precompiled
from crjax.host.memory import keep_freed_memory
from crjax.protocol.downlink import Model
from crjax.protocol.hedged import HedgedWorker
from crjax.protocol.link import Incoming, parcel_pieces
from crjax.protocol.node import WorkerNode

REPORT_SECONDS = 2.0  # how often a parent that is held up tells the root by whom
TRACEBACK_CHARACTERS = 7000


class Worker:
    def __init__(self, wire: Wire) -> None:
        self._wire = wire
        self._shelf = Shelf()
        self._parcels: deque[Incoming] = deque()
        self._node: WorkerNode | HedgedWorker | None = None
        self._allreduce_order: tuple[int, bool] | None = None
        self._broken = False  # after an exception the rank only relays, until the job stops
        self._leaving = False
        self._watched: tuple[Model | None, float] = None, 0.0
        wire.on_message = self._on_message
        wire.on_death = self._on_death
        wire.listen(0)

    def serve(self) -> None:
        """Work until the root says to leave."""
        # JAX would hand each computation to another thread, which only adds a wake-up here.
        jax.config.update("jax_cpu_enable_async_dispatch", False)
        keep_freed_memory()
        self._wire.tell(0, "hello", socket.gethostname(), os.getpid())
        while not self._leaving:
            if self._parcels and self._parcels[0].complete:
                self._guarded(self._unpack, self._parcels.popleft().vector)
            elif self._node and not self._broken and (model := self._node.wanted):
                self._guarded(self._answer, self._node, model)
            elif order := self._allreduce_order:
                self._allreduce_order = None
                self._allreduce.run(*order, partial(self._guarded, self._computation.gradient))
            else:
                self._wait()
            self._advance()

    def _on_message(self, peer: int, message: tuple[Any, ...]) -> None:
        match message:
            case "parcel", size:
                parcel = Incoming(np.empty(size, np.uint8), parcel_pieces(size))
                self._parcels.append(parcel.receive(self._wire, 0))
            case "allreduce", step, aside:
                self._allreduce_order = step, aside
            case ("quit",):
                os._exit(0)
            case ("leave",):
                self._leaving = True
            case _:
                assert self._node
                self._node.on_message(peer, message, time.monotonic())

    def _on_death(self, peer: int) -> None:
        if peer == 0:
            os._exit(1)
        if self._node:
            self._node.on_death(peer)

    def _guarded(self, action: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return action(*arguments)
        except BaseException:
            self._broken = True
            self._wire.tell(0, "error", traceback.format_exc()[-TRACEBACK_CHARACTERS:])

    def _unpack(self, parcel: np.ndarray) -> None:
        content = pickle.loads(parcel.data)
        if isinstance(content, Job):
            self._start(content)
        elif callable(content):
            content()
        else:
            self._shelf.put(content)

    def _start(self, job: Job) -> None:
        wire, self._broken = self._wire, False
        if not job.plan.allreduce:
            # The node comes first: if the user's code fails to load, the job can still be stopped.
            kind = HedgedWorker if job.plan.hedged else WorkerNode
            self._node = kind(wire, job.plan, wire.rank, lambda terms: self._send_sum(terms))
            for peer in (self._node.parent, *self._node.children):
                wire.listen(peer)
        transport, fallback = settle_transport(job.transport)
        objective, stepper, witness = job.open()
        del self._shelf.frozen[job.frozen_leaves :]
        objection = None
        if witness and isinstance(objective, Objective):
            objection = witness.objection(objective, stepper, self._shelf.frozen)
        self._code: Objective | Precompiled = objective or self._code
        self._computation = Computation(job, self._code, self._shelf, wire)
        if job.plan.allreduce:
            if isinstance(objective, Objective):
                self._allreduce = AllReduceWorker(wire, job, transport, objective, stepper)
            self._allreduce.begin(job.plan, stepper)
        elif objective:
            self._send_sum = make_sender(transport, wire, job.plan)
        wire.tell(0, "ready", Readiness(objection, fallback))

    def _answer(self, node: WorkerNode | HedgedWorker, model: Model) -> None:
        def still_wanted(patience: float = 0.0) -> bool:
            if patience > 0:
                self._wait(patience)
            node.advance(time.monotonic())
            while self._wire.poll():
                node.advance(time.monotonic())
            return node.wants(model)

        gradient, seconds = self._computation.answer(model, still_wanted)
        if gradient is not None:
            node.computed(model, gradient, seconds)

    def _wait(self, longest: float = math.inf) -> None:
        deadline = self._node.deadline if self._node else math.inf
        self._wire.wait(min(longest, deadline - time.monotonic()))

    def _advance(self) -> None:
        if (node := self._node) is None:
            return
        now = time.monotonic()
        node.advance(now)
        if node.stopped and self._wire.drained:
            self._wire.tell(node.parent, "stopped")
            self._node = None
        elif node.model is not self._watched[0]:
            self._watched = node.model, now
        elif node.model and node.children and now - self._watched[1] > REPORT_SECONDS:
            self._watched = node.model, now
            self._wire.tell(0, "held up", node.model.round, node.lacking()[:1000])
