"""The protocol's `Link` on mpi4py. Importing this module starts MPI."""

import pickle
import threading
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from crjax.host import machine
from crjax.protocol.node import BULKY_BYTES
from crjax.protocol.node_table import PARCELS, Done

CONTROL, TICK, DATA = range(3)  # tags; each channel of data has its own, from DATA on
CONTROL_BYTES = 1 << 15
TICK_SECONDS = 0.1
# MPI moves all matched messages side by side, so that none would arrive before nearly all had.
RECEIVE_WINDOW = 4
LONGEST_NAP = 0.02


class _Pending(NamedTuple):
    peer: int
    buffer: Any  # held here because MPI uses it until the request ends
    done: Done | None
    tag: int
    transfer: bool = True  # False for a receive that only listens


def _test_until_some(requests: list[MPI.Request]) -> list[int]:
    """In place of Waitsome, where ranks may die.

    If Open MPI 5's finds a request to a dead rank, it may report an unfinished one to a living
    rank as done, and free it. That leaves an old sum in a buffer, or swallows a message.
    """
    while not (indices := MPI.Request.Testsome(requests)):
        pass
    return indices


class MPITransport:
    """Non-blocking sends and receives, whose callbacks run inside `wait` and `poll`."""

    now = staticmethod(time.monotonic)

    def __init__(self, ticking: bool = True) -> None:
        self.comm = MPI.COMM_WORLD.Dup()
        self.rank, self.size = self.comm.rank, self.comm.size
        self.allows_threads = MPI.Query_thread() == MPI.THREAD_MULTIPLE
        self.on_message: Callable[[int, tuple[Any, ...]], None] = lambda peer, message: None
        self.on_death: Callable[[int], None] = lambda peer: None
        self.dead: set[int] = set()
        self._unmourned: list[int] = []
        self._requests: list[MPI.Request] = []
        self._pending: list[_Pending] = []
        self._owed: Counter[tuple[int, int]] = Counter()  # receives, by peer and channel
        self._unposted: defaultdict[tuple[int, int], deque[_Pending]] = defaultdict(deque)
        self._listening: set[int] = set()
        self._last_event = time.monotonic()
        # Many ranks that wake from short naps cost more than as many that yield.
        self._spin_seconds = TICK_SECONDS * max(1, machine.ranks_per_core() / 4)
        self._wait_some = _test_until_some if machine.ulfm_enabled() else MPI.Request.Waitsome
        self._tick_wanted = self._closed = False
        self._alarm = threading.Event()
        self._ticker = threading.Thread(target=self._tick, daemon=True)
        if ticking and self.allows_threads:
            self._await_tick()
            self._ticker.start()

    def listen(self, peer: int) -> None:
        if peer not in self._listening:
            self._listening.add(peer)
            self._await_message(peer, bytearray(CONTROL_BYTES))

    def tell(self, peer: int, *message: Any) -> None:
        """Each part of its pickle goes after a byte that says whether more follow."""
        whole, room = pickle.dumps(message), CONTROL_BYTES - 1
        for start in range(0, len(whole), room):
            part = bytes([start + room < len(whole)]) + whole[start : start + room]
            self._start(self.comm.Isend, _Pending(peer, part, None, CONTROL))

    def send(self, peer: int, piece: np.ndarray, done: Done | None, channel: int = PARCELS) -> None:
        # A plain send of a small message completes at once, and would pile up inside MPI.
        post = self.comm.Issend if done else self.comm.Isend
        self._start(post, _Pending(peer, piece, done, DATA + channel))

    def receive(self, peer: int, piece: np.ndarray, done: Done, channel: int = PARCELS) -> None:
        def landed() -> None:
            self._owed[line] -= 1
            if self._unposted[line]:
                self._start(self.comm.Irecv, self._unposted[line].popleft())
            done()

        line, pending = (peer, channel), _Pending(peer, piece, landed, DATA + channel)
        self._owed[line] += 1
        if self._owed[line] > RECEIVE_WINDOW:
            self._unposted[line].append(pending)
        else:
            self._start(self.comm.Irecv, pending)

    def drained(self, channel: int) -> bool:
        return all(x.tag != DATA + channel or x.peer in self.dead for x in self._pending)

    def wake(self) -> None:
        """From any thread: end the `wait` that is going on."""
        self._alarm.set()

    def poll(self) -> bool:
        """Handle what has happened, without waiting. Returns whether anything had."""
        # A test that finds nothing makes progress, which only the next test reports.
        return self._complete(MPI.Request.Testsome) or self._complete(MPI.Request.Testsome)

    def wait(self, longest: float = TICK_SECONDS) -> None:
        """Handle what happens next, or return after about `longest` seconds, a tick at most."""
        quiet = time.monotonic() - self._last_event
        bulky = (getattr(pending.buffer, "nbytes", 0) > BULKY_BYTES for pending in self._pending)
        if (
            longest >= TICK_SECONDS
            and self._ticker.ident
            and (quiet < self._spin_seconds or any(bulky))
        ):
            self._complete(self._wait_some)
        elif not self.poll():
            # MPI spins while it waits. After a long silence, a nap costs 2 % and frees the core.
            time.sleep(max(0, min(longest, quiet / 50, LONGEST_NAP)))

    def close(self) -> None:
        """Withdraw the standing receives, so that MPI can finalize."""
        self._closed = True
        self.wake()
        if self._ticker.ident:
            self._ticker.join()
        for request, pending in zip(self._requests, self._pending, strict=True):
            if not pending.transfer:
                request.Cancel()
        MPI.Request.Waitall(self._requests)

    def _await_message(self, peer: int, buffer: bytearray, earlier: bytes = b"") -> None:
        def deliver() -> None:
            if buffer[0]:
                self._await_message(peer, buffer, earlier + buffer[1:])
                return
            message = pickle.loads(earlier + buffer[1:] if earlier else memoryview(buffer)[1:])
            self._await_message(peer, buffer)
            self.on_message(peer, message)

        self._start(self.comm.Irecv, _Pending(peer, buffer, deliver, CONTROL, False))

    def _await_tick(self) -> None:
        tick = _Pending(self.rank, bytearray(), self._await_tick, TICK, False)
        self._start(self.comm.Irecv, tick)
        self._tick_wanted = True

    def _tick(self) -> None:
        """Waitsome has no timeout: a message to self ends it, for deadlines and signals."""
        while not self._closed:
            self._alarm.wait(TICK_SECONDS)
            self._alarm.clear()
            if self._tick_wanted and not self._closed:
                self._tick_wanted = False
                self.comm.Send(b"", self.rank, TICK)

    def _start(self, post: Callable[..., MPI.Request], pending: _Pending) -> None:
        if pending.peer in self.dead:
            return
        try:
            self._requests.append(post(pending.buffer, pending.peer, pending.tag))
            self._pending.append(pending)
        except MPI.Exception as error:
            if error.Get_error_class() != MPI.ERR_PROC_FAILED:
                raise
            self._bury({pending.peer})

    def _complete(self, some: Callable[..., list[int] | None]) -> bool:
        try:
            indices = some(self._requests) or []
        except MPI.Exception:
            # Only under ULFM does a death come as an error. The call has still ended some requests.
            indices = [index for index, request in enumerate(self._requests) if not request]
            failed = self._failed_ranks()
            if not failed.intersection(self._pending[index].peer for index in indices):
                raise
            self._bury(failed)
        finished = [self._pending[index] for index in indices]
        for index in sorted(indices, reverse=True):
            del self._requests[index], self._pending[index]
        for pending in finished:
            if pending.peer != self.rank:
                self._last_event = time.monotonic()
            if pending.done and pending.peer not in self.dead:
                pending.done()
        while self._unmourned:
            self.on_death(self._unmourned.pop())
        return bool(indices)

    def _failed_ranks(self) -> set[int]:
        failed, world = self.comm.Get_failed(), self.comm.Get_group()
        dead = set(failed.Translate_ranks(range(failed.size), world))
        failed.Free()
        world.Free()
        return dead

    def _bury(self, ranks: set[int]) -> None:
        """`on_death` hears of them later, and not in the middle of one of the protocol's calls."""
        self._unmourned += ranks - self.dead
        self.dead |= ranks
