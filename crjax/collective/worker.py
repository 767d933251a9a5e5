"""A worker's life: take a shard and a job from the root, then answer every model that comes."""

import os
import pickle
import socket
import time
import traceback
from collections import deque
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from crjax.collective.downlink import Model
from crjax.collective.job import Job, Shelf
from crjax.collective.link import LARGEST_PIECE_BYTES, Incoming, cut
from crjax.collective.node import WorkerNode
from crjax.collective.transports import make_sender
from crjax.collective.wire import Wire
from crjax.gradient.kernel import Kernel

REPORT_SECONDS = 2.0  # how often a parent that is held up tells the root by whom
TRACEBACK_CHARACTERS = 7000  # so that it fits a control message in any script


class Worker:
    def __init__(self, wire: Wire) -> None:
        self._wire = wire
        self._shelf = Shelf()
        self._parcels: deque[Incoming] = deque()
        self._node: WorkerNode | None = None
        self._broken = False  # after an exception the rank only relays, until the job stops
        self._leaving = False
        self._watched: tuple[Model | None, float] = None, 0.0
        wire.on_message = self._on_message
        wire.listen(0)

    def serve(self) -> None:
        """Work until the root says to leave."""
        # JAX would hand each computation to another thread, which only adds a wake-up here.
        jax.config.update("jax_cpu_enable_async_dispatch", False)
        self._wire.tell(0, "hello", socket.gethostname(), os.getpid())
        while not self._leaving:
            if self._parcels and self._parcels[0].complete:
                self._guarded(self._unpack, self._parcels.popleft().vector)
            elif self._node and not self._broken and (model := self._node.wanted):
                self._guarded(self._compute, self._node, model)
            else:
                self._wire.wait()
            self._advance()

    def _on_message(self, peer: int, message: tuple[Any, ...]) -> None:
        match message:
            case "parcel", size:
                pieces = cut(size, -(-size // LARGEST_PIECE_BYTES))
                parcel = Incoming(np.empty(size, np.uint8), pieces)
                self._parcels.append(parcel.receive(self._wire, 0))
            case ("leave",):
                self._leaving = True
            case _:
                assert self._node
                self._node.on_message(peer, message, time.monotonic())

    def _guarded(self, action: Callable[..., None], *arguments: Any) -> None:
        try:
            action(*arguments)
        except BaseException:
            self._broken = True
            self._wire.tell(0, "error", traceback.format_exc()[-TRACEBACK_CHARACTERS:])

    def _unpack(self, parcel: np.ndarray) -> None:
        content = pickle.loads(parcel.data)
        if isinstance(content, Job):
            self._start(content)
        else:
            self._shelf.put(content)

    def _start(self, job: Job) -> None:
        rank = self._wire.rank
        # The node comes first: if the user's code fails to load, the job can still be stopped.
        node = WorkerNode(self._wire, job.plan, rank, lambda terms: self._send_sum(terms))
        self._node, self._job, self._broken = node, job, False
        for peer in (node.parent, *node.children):
            self._wire.listen(peer)
        objective = job.open()
        self._send_sum = make_sender(job.transport, self._wire, job.plan)
        shard = self._shelf.shard
        self._kernel = Kernel(objective, len(shard))
        chunks = self._kernel.chunks(self._shelf.leaves, np.arange(len(shard)), shard.weights)
        self._chunks = jax.device_put(list(chunks))
        if self._chunks:
            self._kernel.compile(self._chunks[0])
        self._wire.tell(0, "ready")

    def _compute(self, node: WorkerNode, model: Model) -> None:
        def still_wanted() -> bool:
            while self._wire.poll():
                node.advance(time.monotonic())
            return node.model is model

        if pause := self._job.delays.pause(node.rank):
            time.sleep(pause)
            if not still_wanted():
                return
        gradient = self._kernel.run(model.data.vector, self._chunks, still_wanted)
        if gradient is not None:
            node.computed(model, gradient)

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
            self._wire.tell(0, "held up", node.model.round, node.up.lacking()[:1000])
