"""Ends a launcher's job when the program of one of its ranks ends.

Without this, a rank that fails would wait in MPI_Finalize for ranks that are waiting for it.

Python does not tell an exit handler the status. A job whose ranks all answer has no need of it: it
finalizes MPI, and Python exits with its own status. Only an abort has to be given one.
"""

import atexit
import os
import signal
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

from crjax.host import machine
from crjax.host.awake_clock import LEAST_START_SECONDS

ABORT_SECONDS = 60  # for a rank that has failed to start MPI, and for Python's own clean-up

ExitHandler = Callable[[int | None], None]
"""Ends the other ranks. It is given `exit_status()`."""

_handlers: list[ExitHandler] = []  # at most one
_reported_status: list[int] = []  # that of `exit_with`


def install() -> None:
    """Register the exit handler. From now on, a rank that fails ends the job."""
    atexit.register(_at_exit, os.getpid())


def set_exit_handler(handler: ExitHandler) -> None:
    """Make `handler` responsible for ending the other ranks when this one exits."""
    _handlers[:] = [handler]


def exit_with(status: int) -> NoReturn:
    """`sys.exit`, with a status that exit handlers know."""
    _reported_status.append(status)
    sys.exit(status)


def exit_status() -> int | None:
    """In an exit handler: the status of `exit_with` or of an uncaught exception, or else None."""
    # Debuggers and test runners also set `sys.last_traceback`, but not from the outermost frame.
    if (last := getattr(sys, "last_traceback", None)) and last.tb_frame.f_back is None:
        return 130 if isinstance(sys.last_value, KeyboardInterrupt) else 1
    return _reported_status[0] if _reported_status else None


def announce_exit() -> bool:
    """Make `has_exited` true for this rank. Returns False if the launcher has no name service.

    It publishes a name, since a message could match a receive of the script's own.
    """
    from mpi4py import MPI

    try:
        MPI.Publish_name(_exit_name(MPI.COMM_WORLD.rank), "exited")
    except MPI.Exception:
        return False
    return True


def has_exited(rank: int) -> bool:
    """Whether the program of this rank of the world communicator has ended."""
    from mpi4py import MPI

    try:
        return bool(MPI.Lookup_name(_exit_name(rank)))
    except MPI.Exception:
        return False


def set_kill_timer(seconds: float) -> None:
    """Have SIGALRM end this process after `seconds`, even inside MPI. 0 cancels the timer."""
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.alarm(int(seconds))


def abort(status: int) -> None:
    """End every rank now, whatever state it is in."""
    flush()
    from mpi4py import MPI

    machine.unlink_shared_memory()
    MPI.COMM_WORLD.Abort(status)


def abort_at_exit(status: int | None) -> None:
    """An exit handler that ends every rank, with a failure, once Python has closed its files."""
    from mpi4py import run

    machine.unlink_shared_memory()
    set_kill_timer(ABORT_SECONDS)
    run.set_abort_status(status or 1)


def flush() -> None:
    """Flush the standard streams, before a call that may not return."""
    for stream in sys.stdout, sys.stderr:
        with suppress(OSError, ValueError):  # closed, or a pipe that nobody reads
            stream.flush()


def _exit_name(rank: int) -> str:
    # Several jobs may use one name service, so the name identifies the job too.
    job = [os.environ.get(name, "") for name in ("PMIX_NAMESPACE", "SLURM_JOB_ID", "SLURM_STEP_ID")]
    return "-".join(["crjax-exit", *job, str(rank)])


def _at_exit(owner_pid: int) -> None:
    if os.getpid() != owner_pid:  # a fork of a rank is not a rank
        return
    status = exit_status()
    try:
        (_handlers[0] if _handlers else _exit_without_cluster)(status)
    except Exception:  # Python would go on to MPI_Finalize, and wait there for ever
        traceback.print_exc()
        abort(status or 1)


def _exit_without_cluster(status: int | None) -> None:
    """The exit handler of a rank that has not reached a `Cluster`."""
    # Open MPI's launcher ends the job if a rank fails without having started MPI. Hydra overlooks
    # that, so there the rank starts MPI now.
    if "mpi4py.MPI" not in sys.modules and not _holds_hydra_socket():
        return
    flush()
    if status:
        set_kill_timer(ABORT_SECONDS)
    from mpi4py import MPI

    if not MPI.Is_initialized() or MPI.Is_finalized():
        return
    if status:
        abort_at_exit(status)
    elif not announce_exit() and MPI.COMM_WORLD.rank == 0:
        set_kill_timer(LEAST_START_SECONDS)  # workers would wait for this rank without a limit


def _holds_hydra_socket() -> bool:
    """Whether Hydra started this very process. Its subprocesses inherit only the variable."""
    with suppress(KeyError, ValueError, OSError):
        return os.get_inheritable(int(os.environ["PMI_FD"]))
    return False
