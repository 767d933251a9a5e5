"""How a launcher's job ends when one of its programs does: at once, and with the right status."""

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

JOIN_SECONDS = 60
_dismissals: list[Callable[[int], None]] = []


@cache
def guard() -> None:
    """From now on, a rank that fails ends the job. The others would wait for it for ever."""
    exit_status.watch()
    atexit.register(_at_exit, os.getpid())


def dismiss_with(dismiss: Callable[[int], None]) -> None:
    """Have this rank's exit call `dismiss(status)`, which then answers for the other ranks."""
    guard()
    _dismissals[:] = [dismiss]


def abort(status: int) -> None:
    """End every rank, whatever state it is in."""
    flush()
    from mpi4py import MPI

    machine.unlink_shared_memory()
    MPI.COMM_WORLD.Abort(status)


def flush() -> None:
    """Write out what the program's open files hold, since an abort would lose it."""
    opened = (io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom)
    for file in [sys.stdout, sys.stderr, *(x for x in gc.get_objects() if type(x) in opened)]:
        with suppress(OSError, ValueError):  # closed, or a pipe that nobody reads
            file.flush()


def _at_exit(owner: int) -> None:
    if os.getpid() != owner or not machine.world_rank():  # a fork is no rank
        return
    status = exit_status.status()
    if _dismissals:
        try:
            _dismissals[0](status)
        except Exception:  # Python would go on to MPI_Finalize, and wait there for ever
            traceback.print_exc()
            abort(status or 1)
    elif status and ("mpi4py.MPI" in sys.modules or _holds_hydras_socket()):
        flush()
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(JOIN_SECONDS)
        # Hydra overlooks the exit of a rank that has not started MPI.
        from mpi4py import MPI, run

        if MPI.Is_initialized() and not MPI.Is_finalized():
            machine.unlink_shared_memory()
            run.set_abort_status(status)  # in place of MPI_Finalize, after Python's own clean-up
        signal.alarm(0)


def _holds_hydras_socket() -> bool:
    """A rank's subprocesses inherit the variable, but not the socket."""
    with suppress(KeyError, ValueError, OSError):
        return os.get_inheritable(int(os.environ["PMI_FD"]))
    return False
