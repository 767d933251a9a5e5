"""Shares a rank's side of a collective between the program and a thread, and ends it.

While the program runs its own code, the thread answers messages and relays. It also does the
closing, which needs every rank and so must not hold up the program.
"""

import atexit
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Protocol

from crjax.collective.function import UserFunction
from crjax.errors import InputError, log
from crjax.host.awake_clock import wait_awake
from crjax.launch import shutdown
from crjax.protocol.messages import ProgramPosition
from crjax.pytrees import PyTree
from crjax.runtime.message_thread import MessageThread

REPORT_SECONDS = 2.0  # for which a rank that has failed stays, so that the others hear of it


class Side(Protocol):
    """What rank 0 or a worker does for each of the program's calls."""

    closing_seconds: float | None
    """How long the end of the program waits for `finish`. None leaves the limit to rank 0."""

    def next_step(self, loop: int, after: int, steps: int) -> int | None:
        """Begin the loop's next step and return it, or None if the loop is over."""

    def reduce(self, position: ProgramPosition, fn: UserFunction, params: PyTree) -> PyTree: ...

    def end_loop(self, loop: int) -> None: ...

    def leave(self, error: BaseException | None) -> None:
        """The program will make no further call."""

    def serve_briefly(self) -> bool:
        """Handle what has come, without waiting. Returns whether a transfer has advanced."""

    def finish(self) -> bool:
        """After `leave`: go on closing, and return whether that is done."""


class Session:
    """The lifetime of a `Side`."""

    def __init__(self, side: Side) -> None:
        self._side, self._closed, self._finished = side, False, threading.Event()
        self._thread = MessageThread(self._serve)
        self.is_idle = False
        """Whether it is open, and the program is outside all of its calls."""
        _finish_before_mpi_ends()
        _unfinished[self] = None
        self._hand_over()

    @contextmanager
    def side(self) -> Iterator[Side]:
        """The side, for one call of the program. An exception closes the session."""
        if not self.is_idle:
            raise InputError(
                "This collective is closed, or has failed. Create a new one on every rank."
                if self._closed
                else "The collective is in use. Call it from one thread, and not from inside fn."
            )
        self.is_idle = False
        try:
            self._thread.take_back()
            yield self._side
        except BaseException as error:
            self._leave(error)
            raise
        finally:
            self._hand_over()

    def close(self, error: BaseException | None = None) -> None:
        if not self._closed:
            with self.side():
                self._leave(error)

    def finish(self, has_failed: bool) -> bool:
        """Close, and wait, since MPI is about to end. Returns whether the job has to be aborted."""
        if self.is_idle:
            self.close()
        seconds = REPORT_SECONDS if has_failed else self._side.closing_seconds
        if seconds is None:
            self._finished.wait()
        elif not wait_awake(self._finished.wait, seconds) and not has_failed:
            message = f"Some rank has not left the collective in {seconds:.0f} s, so the job ends."
            print(f"error: {message}", file=sys.stderr)
            return True
        return False

    def _leave(self, error: BaseException | None) -> None:
        if not self._closed:
            self._closed = True
            self._side.leave(error)

    def _hand_over(self) -> None:
        self.is_idle = not self._closed
        self._thread.hand_over(at_once=self._closed)

    def _serve(self) -> bool:
        if not self._closed:
            return self._side.serve_briefly()
        try:
            if not self._side.finish():
                return False
        except Exception as error:  # the program has left, so there is nobody to raise it to
            log.warning("The collective could not be closed: %s", error)
        self._thread.close()
        del _unfinished[self]
        self._finished.set()
        return False


_unfinished: dict[Session, None] = {}


@cache
def _finish_before_mpi_ends() -> None:
    """Have every session finish when the program ends, or calls MPI_Finalize itself."""
    from mpi4py import MPI

    def finish_all(has_failed: bool, abort: Callable[[int], None]) -> None:
        if any(session.finish(has_failed) for session in list(_unfinished)):
            abort(1)

    def at_exit() -> None:
        if not MPI.Is_finalized():
            finish_all(bool(shutdown.exit_status()), shutdown.abort_at_exit)
            _unfinished.clear()
            MPI.COMM_SELF.Delete_attr(key)

    # MPI_Finalize begins by deleting the attributes of COMM_SELF.
    key = MPI.Comm.Create_keyval(delete_fn=lambda *_: finish_all(False, shutdown.abort))
    MPI.COMM_SELF.Set_attr(key, True)
    atexit.register(at_exit)
