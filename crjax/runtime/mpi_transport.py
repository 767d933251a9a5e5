"""The protocol's `Transport` on mpi4py. Importing this module starts MPI."""

import math
import threading
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple, Self

import numpy as np
from mpi4py import MPI

from crjax.errors import InputError
from crjax.host import machine
from crjax.protocol.buffers import combine
from crjax.protocol.messages import Message, decode, encode
from crjax.protocol.transport import RENDEZVOUS_BYTES, Done

CONTROL_TAG, TIMER_TAG, FIRST_CHANNEL_TAG = range(3)
CONTROL_BYTES = 1 << 15
TIMER_SECONDS = 0.1
# The most receives that are posted for one peer. MPI interleaves all matched transfers, so with no
# limit the first piece would complete only shortly before the last.
RECEIVE_WINDOW = 4
LONGEST_SLEEP = 0.02
SHORT_SILENCE = 0.005  # seconds; until then, even the shortest sleep would cost more than 2 %


class _Operation(NamedTuple):
    """A send or a receive."""

    peer: int
    buffer: np.ndarray | bytes | bytearray  # held here because MPI uses it until the request ends
    done: Done | None
    tag: int
    is_standing: bool = False  # a receive that waits for whatever message may come


def _test_until_some(requests: list[MPI.Request], end: float = math.inf) -> list[int] | None:
    """A replacement for Waitsome, which can end at a given time, and is safe where ranks may die.

    If Open MPI 5's Waitsome finds a request to a dead rank, it may report an unfinished one to a
    living rank as done, and free it. That leaves an old sum in a buffer, or swallows a message.
    """
    while not (indices := MPI.Request.Testsome(requests)) and time.monotonic() < end:
        pass
    return indices


def checked_comm(comm: MPI.Intracomm | None) -> MPI.Intracomm:
    """The option `comm`, which by default is the world."""
    comm = MPI.COMM_WORLD if comm is None else comm
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise InputError(f"comm is {comm!r}. Pass an mpi4py communicator that has this rank.")
    return comm


class MPITransport:
    """A `Transport`, with `Collectives`, on a duplicate of `comm`, or of the world communicator.

    The duplicate is never freed. MPI could give its context to a later one, along with any message
    that was still on its way.
    """

    now = staticmethod(time.monotonic)

    def __init__(self, comm: MPI.Intracomm = MPI.COMM_WORLD) -> None:
        self.comm = comm.Dup()
        self.rank, self.size = self.comm.rank, self.comm.size
        self.allows_threads = MPI.Query_thread() == MPI.THREAD_MULTIPLE
        self.on_message: Callable[[int, Message], None] = lambda peer, message: None
        self.on_death: Callable[[int], None] = lambda peer: None
        self.dead: set[int] = set()
        self._unreported_deaths: list[int] = []
        self._requests: list[MPI.Request] = []
        self._operations: list[_Operation] = []  # one for each request
        # Both by peer and channel: how many receives are unfinished, and those beyond the window.
        self._receiving: Counter[tuple[int, int]] = Counter()
        self._unposted: defaultdict[tuple[int, int], deque[_Operation]] = defaultdict(deque)
        self._listening: set[int] = set()
        self._last_event = time.monotonic()
        # Many ranks that wake from short sleeps cost more than as many that yield.
        self._spin_seconds = TIMER_SECONDS * max(1, machine.ranks_per_core() / 4)
        self._wait_some = _test_until_some if machine.ulfm_enabled() else MPI.Request.Waitsome
        self._timer_wanted = self._closed = False
        self._wake_event = threading.Event()
        self._timer = threading.Thread(target=self._run_timer, daemon=True)
        if self.allows_threads:  # without the timer, `wait` has to poll
            self._await_timer()
            self._timer.start()

    @property
    def collectives(self) -> Self:
        return self

    @staticmethod
    def tag_of(channel: int) -> int:
        return FIRST_CHANNEL_TAG + channel

    def listen(self, peer: int) -> None:
        if peer not in self._listening:
            self._listening.add(peer)
            self._await_message(peer, bytearray(CONTROL_BYTES))

    def send_message(self, peer: int, message: Message) -> None:
        # A long message goes in parts, each after a byte that says whether more follow.
        data, part_bytes = encode(message), CONTROL_BYTES - 1
        for start in range(0, len(data), part_bytes):
            part = bytes([start + part_bytes < len(data)]) + data[start : start + part_bytes]
            self._post(self.comm.Isend, _Operation(peer, part, None, CONTROL_TAG))

    def send(self, peer: int, piece: np.ndarray, done: Done | None, channel: int) -> None:
        # A plain send of a small piece completes at once, and such pieces would pile up in MPI.
        start = self.comm.Issend if done else self.comm.Isend
        self._post(start, _Operation(peer, piece, done, self.tag_of(channel)))

    def receive(self, peer: int, piece: np.ndarray, done: Done, channel: int) -> None:
        def arrived() -> None:
            self._receiving[line] -= 1
            if self._unposted[line]:
                self._post(self.comm.Irecv, self._unposted[line].popleft())
            done()

        line, operation = (peer, channel), _Operation(peer, piece, arrived, self.tag_of(channel))
        self._receiving[line] += 1
        if self._receiving[line] > RECEIVE_WINDOW:
            self._unposted[line].append(operation)
        else:
            self._post(self.comm.Irecv, operation)

    def drained(self, channel: int) -> bool:
        tag = self.tag_of(channel)
        return all(x.tag != tag or x.peer in self.dead for x in self._operations)

    def broadcast(self, piece: np.ndarray) -> None:
        self.comm.Bcast(piece, 0)

    def allreduce(self, addend: np.ndarray, total: np.ndarray) -> None:
        if addend.ndim == 1:
            self.comm.Allreduce(addend, total)
        else:
            entry, operation = _binned_addition(addend.shape[1])
            self.comm.Allreduce([addend, entry], [total, entry], operation)

    def wake(self) -> None:
        self._wake_event.set()

    def poll(self) -> bool:
        # A test that finds nothing makes progress, which only the next test reports.
        return self._complete(MPI.Request.Testsome) or self._complete(MPI.Request.Testsome)

    def wait(self, longest: float = TIMER_SECONDS) -> None:
        quiet_seconds = time.monotonic() - self._last_event
        is_large = (getattr(x.buffer, "nbytes", 0) > RENDEZVOUS_BYTES for x in self._operations)
        timer_will_end_it = longest >= TIMER_SECONDS and self._timer.ident
        if timer_will_end_it and (quiet_seconds < self._spin_seconds or any(is_large)):
            self._complete(self._wait_some)
        elif quiet_seconds < SHORT_SILENCE:
            end = time.monotonic() + min(longest, SHORT_SILENCE)
            self._complete(partial(_test_until_some, end=end))
        elif not self.poll():
            # MPI spins while it waits. After a long silence, a sleep costs 2 % and frees the core.
            time.sleep(max(0, min(longest, quiet_seconds / 50, LONGEST_SLEEP)))

    def close(self) -> None:
        """Cancel the standing receives, so that MPI can finalize."""
        self._closed = True
        self.wake()
        if self._timer.ident:
            self._timer.join()
        for request, operation in zip(self._requests, self._operations, strict=True):
            if operation.is_standing:
                request.Cancel()
        MPI.Request.Waitall(self._requests)

    def _await_message(
        self, peer: int, buffer: bytearray, earlier_parts: tuple[bytes, ...] = ()
    ) -> None:
        def deliver() -> None:
            part = memoryview(buffer)[1:]
            if buffer[0]:
                self._await_message(peer, buffer, (*earlier_parts, bytes(part)))
                return
            message = decode(b"".join([*earlier_parts, part]) if earlier_parts else part)
            self._await_message(peer, buffer)
            self.on_message(peer, message)

        self._post(self.comm.Irecv, _Operation(peer, buffer, deliver, CONTROL_TAG, True))

    def _await_timer(self) -> None:
        operation = _Operation(self.rank, bytearray(), self._await_timer, TIMER_TAG, True)
        self._post(self.comm.Irecv, operation)
        self._timer_wanted = True

    def _run_timer(self) -> None:
        """Waitsome has no timeout, so a message to this rank ends it, for deadlines and signals."""
        while not self._closed:
            self._wake_event.wait(TIMER_SECONDS)
            self._wake_event.clear()
            if self._timer_wanted and not self._closed:
                self._timer_wanted = False
                self.comm.Send(b"", self.rank, TIMER_TAG)

    def _post(self, start: Callable[..., MPI.Request], operation: _Operation) -> None:
        if operation.peer in self.dead:
            return
        try:
            self._requests.append(start(operation.buffer, operation.peer, operation.tag))
            self._operations.append(operation)
        except MPI.Exception as error:
            if error.Get_error_class() != MPI.ERR_PROC_FAILED:
                raise
            self._mark_dead({operation.peer})

    def _complete(self, find_done: Callable[[list[MPI.Request]], list[int] | None]) -> bool:
        """Run the callbacks of the requests that `find_done` ends. Returns whether it ended any."""
        try:
            indices = find_done(self._requests) or []
        except MPI.Exception:
            # Only under ULFM does a death come as an error. The call has still ended some requests.
            indices = [index for index, request in enumerate(self._requests) if not request]
            failed = self._failed_ranks()
            if not failed.intersection(self._operations[index].peer for index in indices):
                raise
            self._mark_dead(failed)
        finished = [self._operations[index] for index in indices]
        for index in sorted(indices, reverse=True):
            del self._requests[index], self._operations[index]
        for operation in finished:
            if operation.peer != self.rank:
                self._last_event = time.monotonic()
            if operation.done and operation.peer not in self.dead:
                operation.done()
        while self._unreported_deaths:
            self.on_death(self._unreported_deaths.pop())
        return bool(indices)

    def _failed_ranks(self) -> set[int]:
        failed, world = self.comm.Get_failed(), self.comm.Get_group()
        dead = set(failed.Translate_ranks(range(failed.size), world))
        failed.Free()
        world.Free()
        return dead

    def _mark_dead(self, ranks: set[int]) -> None:
        """`on_death` hears of them later, and not in the middle of one of the protocol's calls."""
        self._unreported_deaths += ranks - self.dead
        self.dead |= ranks


@cache
def _binned_addition(width: int) -> tuple[MPI.Datatype, MPI.Op]:
    """A datatype for an entry of a binned sum, so that MPI never splits one, and its addition."""

    def add(theirs: Any, ours: Any, _datatype: MPI.Datatype) -> None:
        entry = np.dtype((np.int64, (width,)))
        addend, total = np.frombuffer(theirs, entry), np.frombuffer(ours, entry)
        combine([(1, addend), (1, total)], total)

    return MPI.INT64_T.Create_contiguous(width).Commit(), MPI.Op.Create(add, commute=True)
