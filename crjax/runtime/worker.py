"""A worker's life: take a shard and a job from the root, then answer every model that comes.

With `heal`, a thread gets the next job ready while this one goes on.
"""

import math
import os
import pickle
import socket
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from crjax.host import machine
from crjax.host.memory import keep_freed_memory
from crjax.host.process_identity import own_identity
from crjax.host.threads import BackgroundExecutor
from crjax.protocol.downlink import RoundModel
from crjax.protocol.hedged import HedgedWorker, Submit, at_once
from crjax.protocol.link import Incoming, Plan, parcel_pieces
from crjax.protocol.node import WorkerNode
from crjax.protocol.node_table import NodeTable, TreeLink
from crjax.runtime.failures import describe_failure
from crjax.runtime.job import Job
from crjax.runtime.replies import Failure, Readiness
from crjax.runtime.sum_senders import mpi4py_sender
from crjax.runtime.worker_state import WorkerState

if TYPE_CHECKING:
    from crjax.runtime.mpi_transport import MPITransport

REPORT_SECONDS = 2.0  # how often a parent that is held up tells the root by whom


class _Parcel(NamedTuple):
    data: Incoming
    generation: int
    base: int  # the generation that it builds on; those between the two were given up
    in_background: bool  # whether to open it in a thread, so that the rank keeps answering


class _Unpacked(NamedTuple):
    plan: Plan | None  # if it was a job
    answer: Readiness | Failure | None


class Worker:
    def __init__(
        self, wire: "MPITransport", outfit: WorkerState | None = None, submit: Submit | None = None
    ) -> None:
        self._wire, self._seats = wire, NodeTable(wire)
        self._submit = submit or BackgroundExecutor(wire.wake).submit
        self._outfits, self._active = {0: outfit or WorkerState(wire)}, 0  # by generation
        self._parcels: deque[_Parcel] = deque()
        self._unpacking: deque[tuple[int, Future[_Unpacked]]] = deque()
        self._allreduce_order: tuple[int, bool] | None = None
        self._leaving = False
        self._watched: tuple[RoundModel | None, float] = None, 0.0
        wire.on_message = self._on_message
        wire.on_death = self._on_death
        wire.listen(0)
        wire.tell(0, "hello", socket.gethostname(), os.getpid(), own_identity())

    def serve(self) -> None:
        """Work until the root says to leave."""
        # JAX would hand each computation to another thread, which only adds a wake-up here.
        jax.config.update("jax_cpu_enable_async_dispatch", False)
        keep_freed_memory()
        while not self._leaving:
            self.turn()

    def turn(self) -> None:
        """Do the next thing, or wait for a moment."""
        outfit, node = self._outfits[self._active], self._node
        if self._unpacking and self._unpacking[0][1].done():
            generation, unpacked = self._unpacking.popleft()
            if generation in self._outfits:
                self._report(generation, *unpacked.result())
        elif self._parcels and self._parcels[0].data.complete:
            self._unpack(self._parcels.popleft())
        elif node and outfit.computation and (model := node.wanted):
            self._guarded(self._answer, outfit, node, model)
        elif order := self._allreduce_order:
            self._allreduce_order = None
            outfit.allreduce.run(*order, partial(self._guarded, self._gradient))
        else:
            self._wait()
        self._advance()

    @property
    def _node(self) -> Any:
        return self._seats.taken.get(self._active, (None, None))[1]

    def _on_message(self, peer: int, message: tuple[Any, ...]) -> None:
        match message:
            case int(generation), content:
                if content[0] == "model" and generation > self._active:
                    self._activate(generation)
                self._seats.on_message(peer, generation, content, self._wire.now())
            case "parcel", size, generation, base, in_background:
                data = Incoming(np.empty(size, np.uint8), parcel_pieces(size))
                self._parcels.append(
                    _Parcel(data.receive(self._wire, 0), generation, base, in_background)
                )
            case ("call",):
                self._wire.tell(0, "here")
            case "allreduce", generation, step, aside:
                if generation > self._active:
                    self._activate(generation)
                self._allreduce_order = step, aside
            case ("quit",):
                os._exit(0)
            case ("leave",):
                self._leaving = True

    def _on_death(self, peer: int) -> None:
        if peer == 0:
            os._exit(1)
        self._seats.on_death(peer)

    def _activate(self, generation: int) -> None:
        self._active = generation
        self._outfits = {key: x for key, x in self._outfits.items() if key >= generation}
        # By seat, or the survivors of a heal might all be on one core.
        machine.bind_to_core(self._node.link.number if self._node else self._wire.rank)

    def _unpack(self, parcel: _Parcel) -> None:
        data, generation, base, in_background = parcel
        if generation not in self._outfits:
            for _, future in self._unpacking:
                future.cancel()
            for given_up in self._seats.taken.keys() & range(base + 1, generation):
                del self._seats.taken[given_up]
            kept, self._active = self._outfits[base], base
            self._outfits = {base: kept, generation: kept.successor()}
        unpack = partial(_unpacked, self._outfits[generation], data.vector)
        self._unpacking.append((generation, (self._submit if in_background else at_once)(unpack)))

    def _report(
        self, generation: int, plan: Plan | None, answer: Readiness | Failure | None
    ) -> None:
        if isinstance(answer, Failure):
            self._wire.tell(0, "error", generation, answer)
            return
        if plan and not plan.allreduce and plan.reaches(self._wire.rank):
            self._seats.take(generation, plan, partial(self._make_node, generation, plan))
        if answer:
            self._wire.tell(0, "ready", generation, answer)

    def _make_node(self, generation: int, plan: Plan, seat: TreeLink) -> WorkerNode | HedgedWorker:
        send_sum = self._outfits[generation].send_sum or mpi4py_sender(seat, plan)
        return (HedgedWorker if plan.hedged else WorkerNode)(seat, plan, seat.number, send_sum)

    def _guarded(self, action: Callable[..., Any], *arguments: Any) -> Any:
        generation, outfit = self._active, self._outfits[self._active]
        try:
            return action(*arguments)
        except BaseException as error:
            outfit.computation = None
            self._wire.tell(0, "error", generation, describe_failure(error))

    def _gradient(self, model: Any, step: int) -> Any:
        computation = self._outfits[self._active].computation
        return computation and computation.gradient(model, step)

    def _answer(
        self, outfit: WorkerState, node: WorkerNode | HedgedWorker, model: RoundModel
    ) -> None:
        def still_wanted(patience: float = 0.0) -> bool:
            if patience > 0:
                self._wait(patience)
            self._seats.advance(self._wire.now())
            while self._wire.poll():
                self._seats.advance(self._wire.now())
            return node is self._node and node.wants(model)

        assert outfit.computation
        gradient, seconds = outfit.computation.answer(model, still_wanted)
        if gradient is not None:
            node.computed(model, gradient, seconds)

    def _wait(self, longest: float = math.inf) -> None:
        self._wire.wait(min(longest, self._seats.deadline - self._wire.now()))

    def _advance(self) -> None:
        self._seats.advance(now := self._wire.now())
        if (node := self._node) is None:
            return
        if node.model is not self._watched[0]:
            self._watched = node.model, now
        elif node.model and node.children and now - self._watched[1] > REPORT_SECONDS:
            self._watched = node.model, now
            lacking = [node.link.ranks[seat] for seat in node.lacking()[:1000]]
            self._wire.tell(0, "held up", node.model.round, lacking)


def _unpacked(outfit: WorkerState, parcel: Any) -> _Unpacked:
    plan = None
    try:
        content = pickle.loads(parcel.data)
        plan = content.plan if isinstance(content, Job) else None
        return _Unpacked(plan, outfit.take(content))
    except BaseException as error:
        return _Unpacked(plan, describe_failure(error, loading_rows=bool(outfit.shelf.lacking)))
