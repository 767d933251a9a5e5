"""The exit handler that ends a launcher's job when the program of one of its ranks ends.

Without it, a rank that fails would wait in MPI_Finalize for ranks that are waiting for it.
"""

import atexit
import gc
import io
import os
import signal
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from functools import cache

from crjax.host import machine
from crjax.runtime.launch import exit_status

MIN_START_SECONDS = 600  # how long ranks wait for each other to reach their first `Cluster`
ABORT_SECONDS = 60  # how long a rank that has failed waits for MPI to start, in order to abort
_ARRIVAL_TAG = 32767  # the largest tag that every MPI has, and so unlikely to be a script's own

ExitHandler = Callable[[int | None], None]
"""Ends the other ranks. It is given `exit_status.status()`."""

_handlers: list[ExitHandler] = []  # at most one


@cache
def install() -> None:
    """Register the exit handler. From now on, a rank that fails ends the job."""
    exit_status.remember_main_frame()
    atexit.register(_at_exit, os.getpid())


def set_exit_handler(handler: ExitHandler) -> None:
    """Make `handler` responsible for ending the other ranks when this one exits."""
    install()
    _handlers[:] = [handler]


def announce_arrival() -> int | None:
    """Wait for the other ranks to reach their first `Cluster`, or to exit before it.

    Rank 0 hears from every worker, and a worker from rank 0. Returns a rank that has exited, or
    None if all of those have arrived.
    """
    from mpi4py import MPI

    arrived = bytearray(1)
    for peer in _announce(arrived=True):
        MPI.COMM_WORLD.Recv(arrived, peer, _ARRIVAL_TAG)
        if not arrived[0]:
            return peer
    return None


def announce_exit() -> None:
    """Tell the ranks that wait in `announce_arrival`, now or later, that this one is exiting.

    MPI_Finalize then waits for the others. They may be blocked in the script's own MPI calls, so
    an alarm ends this process if they do not come.
    """
    flush()
    set_kill_timer(MIN_START_SECONDS)
    _announce(arrived=False)


def set_kill_timer(seconds: int) -> None:
    """Have SIGALRM end this process after `seconds`, even inside MPI. 0 cancels the timer."""
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.alarm(seconds)


def abort(status: int | None) -> None:
    """End every rank, whatever state it is in."""
    status = status_or_failure(status)
    flush()
    from mpi4py import MPI

    machine.unlink_shared_memory()
    MPI.COMM_WORLD.Abort(status)


def status_or_failure(status: int | None) -> int:
    """The status to abort with. An unknown one counts as a failure, and the user is told so."""
    if status is None:
        print(
            "error: A rank does not answer, so the job is aborted, and the status that was passed "
            "to sys.exit is lost. Close each Cluster before the program exits.",
            file=sys.stderr,
            flush=True,
        )
    return 1 if status is None else status


def flush() -> None:
    """Flush the program's open files, since an abort would lose their buffers."""
    opened = (io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom)
    for file in [sys.stdout, sys.stderr, *(x for x in gc.get_objects() if type(x) in opened)]:
        with suppress(OSError, ValueError):  # closed, or a pipe that nobody reads
            file.flush()


def _announce(arrived: bool) -> range:
    """Send one byte from rank 0 to every worker, or from a worker to rank 0. Returns the peers."""
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    peers = range(1, world.size) if world.rank == 0 else range(1)
    for peer in peers:
        # Not awaited, since the peer may never receive it. A constant outlives the request.
        world.Isend(b"\1" if arrived else b"\0", peer, _ARRIVAL_TAG).Free()
    return peers


def _at_exit(owner_pid: int) -> None:
    if os.getpid() != owner_pid or not machine.world_rank():  # a fork of a rank is not a rank
        return
    status = exit_status.status()
    exit_status.stop_tracing()
    try:
        (_handlers[0] if _handlers else _exit_before_cluster)(status)
    except Exception:  # Python would go on to MPI_Finalize, and wait there for ever
        traceback.print_exc()
        abort(status or 1)


def _exit_before_cluster(status: int | None) -> None:
    """The exit handler of a rank that has not reached a `Cluster`."""
    # Open MPI's launcher ends the job if a rank fails without having started MPI. Hydra overlooks
    # that, so there the rank starts MPI now.
    if status == 0 or not ("mpi4py.MPI" in sys.modules or _holds_hydra_socket()):
        return
    flush()
    set_kill_timer(MIN_START_SECONDS if status is None else ABORT_SECONDS)
    from mpi4py import MPI, run

    set_kill_timer(0)
    if not MPI.Is_initialized() or MPI.Is_finalized():
        return
    if status is None:  # it may be a success, so Python has to exit with its own status
        announce_exit()
    else:
        machine.unlink_shared_memory()
        run.set_abort_status(status)  # in place of MPI_Finalize, after Python's own clean-up


def _holds_hydra_socket() -> bool:
    """Whether Hydra started this very process. Its subprocesses inherit only the variable."""
    with suppress(KeyError, ValueError, OSError):
        return os.get_inheritable(int(os.environ["PMI_FD"]))
    return False
