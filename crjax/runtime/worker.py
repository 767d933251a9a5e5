"""A worker's event loop: take uploads from the root, and compute what the job's node asks for."""

import math
import os
import pickle
import socket
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from crjax.errors import CodeError
from crjax.host import machine
from crjax.host.memory import keep_freed_memory
from crjax.host.process_identity import own_identity
from crjax.host.threads import BackgroundExecutor
from crjax.protocol import messages
from crjax.protocol.messages import Failure, JobMessage, Message, Readiness
from crjax.protocol.node import RoundModel, Submit, WorkerNode, run_now
from crjax.protocol.node_table import NodeTable
from crjax.protocol.payload import LABEL_ENTRIES, Payload, make_label
from crjax.protocol.plan import upload_pieces
from crjax.protocol.transport import UPLOAD_CHANNEL, Transport
from crjax.runtime.failures import describe_failure
from crjax.runtime.message_thread import MessageThread
from crjax.runtime.worker_state import WorkerState

BLOCKED_SECONDS = 2.0  # how often a parent that is waiting tells the root for whom
MOST_NAMED_RANKS = 1000
PAUSE_SLICE_SECONDS = 1.0


class _IncomingUpload(NamedTuple):
    """An upload that has been announced, and may still be arriving."""

    header: messages.Upload
    payload: Payload


class Worker:
    """A worker's side of the protocol, and the `Messages` of its computations.

    It holds a `WorkerState` for the active job, and another for the next job while that is being
    uploaded. The next job becomes the active one with its first round.

    Args:
        state: that before any job.
        submit: runs the uploads that are to be unpacked in the background.
        has_root_exited: whether rank 0's program has ended, for a worker that ignores messages.
    """

    def __init__(
        self,
        transport: Transport,
        state: WorkerState,
        submit: Submit | None = None,
        has_root_exited: Callable[[], bool] = lambda: False,
    ) -> None:
        self._has_root_exited = has_root_exited
        self._transport, self._table = transport, NodeTable[WorkerNode](transport)
        self._submit = submit or BackgroundExecutor(transport.wake).submit
        self._states, self._active_job = {0: state}, 0
        self._uploads: deque[_IncomingUpload] = deque()
        self._unpacking: deque[tuple[int, Future[Readiness | Failure | None]]] = deque()
        self._exiting = False
        self._may_use_thread = False
        self._message_thread: MessageThread | None = None
        self._is_thread_serving = False
        self._computing: tuple[WorkerNode, RoundModel] | None = None
        self._watched_round: tuple[int, int] | None = None  # with its job
        self._watched_since = 0.0
        transport.on_message, transport.on_death = self._on_message, self._on_death
        transport.listen(0)
        transport.send_message(0, messages.Hello(socket.gethostname(), os.getpid(), own_identity()))

    def serve(self) -> None:
        """Work until the root says to exit."""
        # JAX would hand each computation to another thread, which only adds a wake-up here.
        jax.config.update("jax_cpu_enable_async_dispatch", False)
        keep_freed_memory()
        collectives = self._transport.collectives
        self._may_use_thread = bool(collectives and collectives.allows_threads)
        while not self._exiting:
            self.work_once()

    def work_once(self) -> None:
        """Do the most urgent thing, or wait for a moment if there is none."""
        if not self._do_urgent_work():
            self._wait()
        self._advance()
        self._report_if_blocked(self._transport.now())

    def close(self) -> None:
        """End the worker's threads, for a process that goes on without it."""
        if self._message_thread:
            self._message_thread.close()

    def still_wanted(self, wait_seconds: float = 0.0) -> bool:
        assert self._computing
        node, model = self._computing
        with self._without_thread():
            if wait_seconds > 0:
                self._wait(wait_seconds)
            if wait_seconds > 0 or not self._is_thread_serving:
                self._handle_messages()
            return node is self._node and node.wants(model) and self._can_compute(model)

    def ignore(self, seconds: float) -> None:
        end = time.monotonic() + seconds
        with self._without_thread():
            while (left := end - time.monotonic()) > 0 and not self._has_root_exited():
                time.sleep(min(left, PAUSE_SLICE_SECONDS))

    def report(self, message: JobMessage) -> None:
        with self._without_thread():
            self._transport.send_message(0, message)

    def _without_thread(self) -> AbstractContextManager[None]:
        """Keeps the `MessageThread` out of MPI and the nodes, if it is serving."""
        thread = self._message_thread
        return thread.paused() if thread and self._is_thread_serving else nullcontext()

    def _do_urgent_work(self) -> bool:
        """Do the most urgent thing, and return whether there was any."""
        state, node = self._states[self._active_job], self._node
        if self._unpacking and self._unpacking[0][1].done():
            job, unpacked = self._unpacking.popleft()
            if job in self._states and (answer := unpacked.result()):
                self._answer_job(job, answer)
        elif self._uploads and self._uploads[0].payload.complete:
            self._unpack(self._uploads.popleft())
        elif node and state.computation and (model := node.wanted) and self._can_compute(model):
            self._compute(state, node, model)
        else:
            return False
        return True

    def _can_compute(self, model: RoundModel) -> bool:
        """Whether the code for this round is at hand. It always is, except in a `Collective`."""
        return True

    @property
    def _node(self) -> WorkerNode | None:
        return self._table.nodes.get(self._active_job)

    def _on_message(self, peer: int, message: Message) -> None:
        match message:
            case messages.NodeMessage():
                is_newer = message.job > self._active_job and message.job in self._table.nodes
                if is_newer and isinstance(message, messages.NewRound):
                    self._activate(message.job)
                self._table.on_message(peer, message)
            case messages.Upload():
                payload = Payload.receive(
                    lambda piece, done: self._transport.receive(0, piece, done, UPLOAD_CHANNEL),
                    buffer=np.empty(message.size + LABEL_ENTRIES, np.uint8),
                    pieces=upload_pieces(message.size),
                    label=make_label(message.job, 0),
                )
                self._uploads.append(_IncomingUpload(message, payload))
            case messages.Heartbeat():
                self._transport.send_message(0, message)
            case messages.Exit(finalize=True):
                self._exiting = True
            case messages.Exit(finalize=False):
                os._exit(0)

    def _on_death(self, peer: int) -> None:
        if peer == 0:
            os._exit(1)
        self._table.on_death(peer)

    def _activate(self, job: int) -> None:
        self._active_job = job
        self._states = {number: state for number, state in self._states.items() if number >= job}
        self._bind_to_core(self._table.nodes[job].position)

    def _bind_to_core(self, position: int) -> None:
        # By position and not by rank, or the survivors of a heal might all be on one core.
        machine.bind_to_core(position)

    def _unpack(self, upload: _IncomingUpload) -> None:
        job, base_job = upload.header.job, upload.header.base_job
        if job not in self._states:  # so the root has given up any job between these two
            for _, future in self._unpacking:
                future.cancel()
            for given_up in self._table.nodes.keys() & range(base_job + 1, job):
                self._table.remove(given_up)
            base, self._active_job = self._states[base_job], base_job
            self._states = {base_job: base, job: base.successor()}
        submit = self._submit if upload.header.in_background else run_now
        self._unpacking.append((job, submit(partial(_unpack, self._states[job], upload.payload))))

    def _answer_job(self, job: int, answer: Readiness | Failure) -> None:
        """Tell the root how the preparation for a job has ended, after making the job's node."""
        state = self._states[job]
        if isinstance(answer, Readiness) and state.job.reaches(self._transport.rank):
            try:
                self._table.add(state.job.plan, state.make_node)
            except Exception as error:  # making a node may compile
                answer = describe_failure(error)
        if isinstance(answer, Readiness):
            self._transport.send_message(0, messages.Ready(job, answer))
        else:
            self._transport.send_message(0, messages.Failed(job, answer))

    def _compute(self, state: WorkerState, node: WorkerNode, model: RoundModel) -> None:
        assert state.computation
        serving: AbstractContextManager[None] = nullcontext()
        self._computing = node, model
        self._is_thread_serving = self._may_use_thread and state.job.nodes.chooses_routes
        try:
            if self._is_thread_serving:
                self._message_thread = self._message_thread or MessageThread(self._handle_messages)
                serving = self._message_thread.serving(at_once=node.is_transferring)
            with serving:
                gradient, cost = state.computation.compute(model, self)
        except BaseException as error:
            state.computation = None
            self._report_error(node.plan.job, error)
            node.computation_failed(model)
            return
        finally:
            self._computing = None
        if gradient is not None:
            node.computed(model, gradient, cost)
            if cost:  # the root may have dropped the next claim
                self._handle_messages()

    def _handle_messages(self) -> bool:
        """Handle all that has come, and return whether a transfer has advanced."""
        self._advance()
        happened = False
        while self._transport.poll():
            self._advance()
            happened = True
        return happened and (node := self._node) is not None and node.is_transferring

    def _advance(self) -> None:
        try:
            self._table.advance(self._transport.now())
        except CodeError as error:
            self._report_error(self._active_job, error)

    def _report_error(self, job: int, error: BaseException) -> None:
        self._transport.send_message(0, messages.Failed(job, describe_failure(error)))

    def _wait(self, longest: float = math.inf) -> None:
        self._transport.wait(min(longest, self._table.deadline - self._transport.now()))

    def _report_if_blocked(self, now: float) -> None:
        if (node := self._node) is None:
            return
        open_round = (node.plan.job, node.model.round) if node.model else None
        if open_round != self._watched_round:
            self._watched_round, self._watched_since = open_round, now
        elif node.model and node.children and now - self._watched_since > BLOCKED_SECONDS:
            self._watched_since = now
            ranks = [node.plan.ranks[child] for child in node.awaited_children()[:MOST_NAMED_RANKS]]
            self._transport.send_message(
                0, messages.Blocked(node.plan.job, node.model.round, ranks)
            )


def _unpack(state: WorkerState, payload: Payload) -> Readiness | Failure | None:
    """Add an upload to `state`. Only a job, or an exception, gives something to report."""
    assert isinstance(payload.vector, np.ndarray)
    try:
        return state.take(pickle.loads(payload.vector.data))
    except BaseException as error:
        return describe_failure(error, loading_rows=bool(state.store.missing_rows))
