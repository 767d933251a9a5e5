"""Ranks that the user's launcher started: rank 0 runs the program, and the others serve it."""

import atexit
import os
import signal
import sys
import time
import traceback
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING, NoReturn

from crjax.collective import machine
from crjax.errors import InputError, RunError

if TYPE_CHECKING:
    from crjax.collective.wire import Wire

SAVE_SECONDS = 20
GRACE_SECONDS = 3.0  # how long the end of a run waits for ranks that lag


def join() -> "Wire":
    """Start MPI, and check that it agrees with the launcher."""
    machine.die_with_launcher()
    from crjax.collective.wire import Wire

    wire, place = Wire(), machine.seat()
    if place and place.size != wire.size:
        wire.close()
        raise InputError(
            f"The launcher started {place.size} ranks, but MPI sees {wire.size}: the launcher "
            "belongs to another MPI than the one that mpi4py loaded. Use the mpirun beside "
            f"{sys.executable}, or point mpi4py at your site's MPI (see docs/clusters.md)."
        )
    machine.take_core()
    return wire


def serve_and_exit() -> NoReturn:
    """Be a worker until rank 0 is done."""
    machine.take_share()
    # A signal to the whole job is for rank 0, which needs a moment to save. mpirun would cut that
    # moment short as soon as a worker ended.
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: signal.alarm(SAVE_SECONDS))
    try:
        with machine.importing():
            from crjax.collective.worker import Worker

        wire = join()
    except InputError:
        time.sleep(GRACE_SECONDS)  # rank 0 reports it, and must not be ended before it has
        os._exit(2)
    from mpi4py import MPI

    try:
        Worker(wire).serve()
        wire.close()
    except BaseException:
        print(f"Rank {wire.rank} failed.\n{traceback.format_exc()}", file=sys.stderr, flush=True)
        MPI.COMM_WORLD.Abort(1)
    _flush()
    MPI.Finalize()
    os._exit(0)  # the rest of the program, its `finally` blocks included, is rank 0's


class GivenRanks:
    """Rank 0's hold on the other ranks. They serve one cluster after another until it exits."""

    exit_status = 0

    def __init__(self) -> None:
        machine.take_share()
        from crjax.collective.root import Root

        self._wire = join()
        self.root: Root = Root(self._wire)
        self.in_use, self._sound = False, True
        atexit.register(self._dismiss)

    def close(self, sound: bool) -> None:
        """Not sound: an exception broke into the protocol, whose state is now unknown."""
        self.in_use, self._sound = not sound, sound

    def _dismiss(self) -> None:
        from mpi4py import MPI

        deadline = time.monotonic() + GRACE_SECONDS
        while time.monotonic() < deadline and self._sound and not self._wire.dead:
            with suppress(RunError):
                if self.root.stop() is None:
                    _flush()
                    signal.alarm(SAVE_SECONDS)  # in case a rank freezes at the very end
                    self.root.leave()
                    MPI.Finalize()
                    signal.alarm(0)
                    return
        # A frozen or dead rank would never reach MPI_Finalize.
        _flush()
        status = self.exit_status or int(hasattr(sys, "last_value"))
        if not machine.tolerates_deaths():
            MPI.COMM_WORLD.Abort(status)
        self.root.scatter()  # under ULFM, an abort would wait for the frozen
        os._exit(status)


@cache
def given_ranks() -> GivenRanks:
    return GivenRanks()


def set_exit_status(status: int) -> None:
    """The status to end the job with, should lagging ranks force an abort."""
    GivenRanks.exit_status = status


def _flush() -> None:
    sys.stdout.flush()
    sys.stderr.flush()
