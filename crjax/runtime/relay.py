"""Calls on a `Root` from outside its MPI job, for ranks that crjax starts itself.

MPI can start only once in a process and may abort it, so the caller stays outside the job. Rank 0
is a relay that runs `Root` on the caller's behalf. Calls go through a socket, and vectors are lent
in mapped files. Both are in a folder that only this user can enter.
"""

import gc
import os
import select
import socket
import struct
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from multiprocessing.connection import Client, Connection
from pathlib import Path
from typing import Any, Concatenate, NoReturn, ParamSpec, TypeVar

from crjax.errors import InputError, RanksLost, RunError
from crjax.host.awake_clock import wait_awake
from crjax.protocol.buffers import Pool, Segments
from crjax.protocol.node import Nodes
from crjax.protocol.plan import Plan
from crjax.runtime.fault_policy import FaultPolicy
from crjax.runtime.root import SLICE_SECONDS, Root
from crjax.runtime.root_calls import Reduced, RoundRequest, Waiting
from crjax.runtime.shared_vectors import Loan, SharedVectors

LEAST_ANSWER_SECONDS = 20  # rank 0 answers every call within a second, unless it is frozen
LARGE_BYTES = 1 << 22
_MAX_ADDRESS_BYTES = 103  # on macOS; Linux allows 107
P = ParamSpec("P")
T = TypeVar("T")


def _forwarded(
    method: Callable[Concatenate[Root, P], T],
) -> Callable[Concatenate["RelayedRoot", P], T]:
    """A method with the same signature as this one of `Root`, which has the relay call it."""

    def forward(root: "RelayedRoot", /, *arguments: P.args, **keywords: P.kwargs) -> T:
        return root._call(method.__name__, *arguments, **keywords)  # noqa: SLF001

    return forward


class RelayedRoot(ABC):
    """The caller's end, with the methods of `Root`. A subclass starts the relay's process."""

    start_monitoring = _forwarded(Root.start_monitoring)
    stop_monitoring = _forwarded(Root.stop_monitoring)
    processes = _forwarded(Root.processes)
    new_job = _forwarded(Root.new_job)
    upload = _forwarded(Root.upload)
    listen = _forwarded(Root.listen)
    stop_for_next_job = _forwarded(Root.stop_for_next_job)

    def __init__(self, folder: Path) -> None:
        self._vectors = SharedVectors(folder, "model")
        self._connection: Connection | None = None
        try:
            with _address(folder) as address:
                self._listener = socket.create_server(address, family=socket.AF_UNIX)
        except OSError as error:
            raise InputError(
                f"No socket can be made in {folder.parent}: {error}. "
                "Set TMPDIR to a short path on a local disk."
            ) from None

    def open(self, policy: FaultPolicy) -> Waiting | None:
        """`Root.open`, once the relay has connected."""
        if not select.select([self._listener], [], [], SLICE_SECONDS)[0]:
            return Waiting({})
        self._answer_seconds = int(max(policy.timeout_seconds, LEAST_ANSWER_SECONDS))
        accepted = self._listener.accept()[0]
        limit = struct.pack("ll", self._answer_seconds, 0)
        accepted.setsockopt(socket.SOL_SOCKET, socket.SO_SNDTIMEO, limit)
        self._connection = Connection(accepted.detach())
        self._answers = select.poll()  # `Connection.poll` would make one for each call
        self._answers.register(self._connection, select.POLLIN)
        return self._call("open", policy)

    def switch(self, plan: Plan, nodes: Nodes) -> None:
        """`Root.switch`, with shared vectors of the new plan's sizes."""
        self._models = Pool(plan.model_size, plan.dtype, self._vectors.allocate)
        self._vectors.unmap()
        self._call("switch", plan, nodes)

    def advance_round(self, request: RoundRequest | None) -> Reduced | Waiting:
        """`Root.advance_round`. The model is copied once, and the sum not at all."""
        vectors, lent = self._vectors, None
        if request:
            assert isinstance(request.model, Segments)
            model = request.model.joined(out=self._models.take())
            lent = vectors.lend(model), request.step, request.last_step
            if model.nbytes >= LARGE_BYTES:
                gc.collect(0)  # JAX lets go of a NumPy argument, such as the last sum, only then
        reply, returned = self._call("advance_round", lent, vectors.returned())
        vectors.take_back(returned)
        if isinstance(reply, Waiting):
            return reply
        return Reduced(vectors.borrow(reply[0]), *reply[1:])

    def close(self) -> None:
        self._listener.close()
        if self._connection:
            self._connection.close()

    @abstractmethod
    def _exit_error(self, has_started: bool) -> RunError:
        """The error that says why the relay's process has ended."""

    def _has_answer(self, seconds: float) -> bool:
        return bool(self._answers.poll(1000 * max(0, seconds)))

    def _call(self, method: str, *arguments: object, **keywords: object) -> Any:
        """Have the relay call this method of `Root`, and return or raise what that does."""
        assert self._connection
        try:
            self._connection.send((method, arguments, keywords))
            if not wait_awake(self._has_answer, self._answer_seconds):
                raise RanksLost(f"Rank 0 has not answered for {self._answer_seconds} seconds.")
            answer = self._connection.recv()
        except (EOFError, OSError):
            raise self._exit_error(has_started=True) from None
        if isinstance(answer, Exception):
            raise answer
        return answer


def serve(root: Root, folder: Path) -> NoReturn:
    """The relay's end: make the caller's calls on `root`, until the caller ends the ranks."""
    with _address(folder) as address:
        caller = Client(address, "AF_UNIX")
    vectors = SharedVectors(folder, "sum")

    def switch(plan: Plan, nodes: Nodes) -> None:
        vectors.unmap()
        root.switch(plan, nodes, vectors.allocate)

    def advance_round(
        lent: tuple[Loan, int, int | None] | None, returned: list[str]
    ) -> tuple[object, list[str]]:
        vectors.take_back(returned)
        reply = root.advance_round(lent and RoundRequest(vectors.borrow(lent[0]), *lent[1:]))
        if isinstance(reply, Waiting):
            return reply, vectors.returned()
        return (vectors.lend(reply.sums), *reply[1:]), vectors.returned()

    with_vectors = {"switch": switch, "advance_round": advance_round}
    while True:
        method, arguments, keywords = caller.recv()
        call: Any = with_vectors.get(method) or getattr(root, method)
        try:
            caller.send(call(*arguments, **keywords))
        except RunError as error:
            caller.send(error)


@contextmanager
def _address(folder: Path) -> Iterator[str]:
    """The socket's path or, if that is too long for an address, a shorter path to it."""
    if len(os.fsencode(folder / "socket")) <= _MAX_ADDRESS_BYTES:
        yield str(folder / "socket")
        return
    handle = os.open(folder, os.O_RDONLY)
    try:
        yield f"/proc/self/fd/{handle}/socket"
    finally:
        os.close(handle)
