"""Ends the workers of a host that is cut off from rank 0, since nobody else can reach them.

A thread of rank 0 sends every worker an empty message once a second, whatever else that rank does.
A thread of each worker ends it when those stop coming.
"""

import os
import select
import threading
import time
from collections.abc import Callable
from contextlib import suppress

import psutil

from crjax.host import machine

RENEWAL_SECONDS = 1.0
MOST_MISSED = 30  # renewals are counted, and not seconds, since the worker may itself be frozen
TRANSFER_BYTES = 4096  # between two renewals; an idle rank reads far less
DAEMON_SECONDS = 2.0  # for the launcher's daemon to clean up
_TAG = 32766


def prepare_lease(start_seconds: float) -> Callable[[], None]:
    """Call this before MPI starts, and its result once MPI has started on all ranks.

    The ranks of this host end if that takes longer than `start_seconds`.
    """
    daemon, cancel = _launchers_daemon(), None
    if daemon and machine.host_rank().rank == 0:
        cancel = _end_host_later(daemon, start_seconds)

    def begin() -> None:
        from mpi4py import MPI

        if cancel:
            cancel()
        if MPI.Query_thread() == MPI.THREAD_MULTIPLE:
            work = (lambda: _watch(daemon)) if MPI.COMM_WORLD.rank else _renew
            threading.Thread(target=work, daemon=True).start()

    return begin


def _launchers_daemon() -> psutil.Process | None:
    """The process that has started this rank, unless that is the launcher itself."""
    with suppress(psutil.Error):
        if (parent := psutil.Process(os.getppid())).name() == "prted":
            return parent
    return None


def _end_host_later(daemon: psutil.Process, seconds: float) -> Callable[[], None]:
    """Returns a function that cancels it. A process does the waiting, as MPI_Init holds the GIL."""
    reading, writing = os.pipe()
    if (child := os.fork()) == 0:
        try:
            os.close(writing)
            if not select.select([reading], [], [], seconds)[0]:
                _end_host(daemon)
        finally:
            os._exit(0)
    os.close(reading)

    def cancel() -> None:
        os.write(writing, b"started")  # closing is not enough if MPI has forked
        os.close(writing)
        os.waitpid(child, 0)

    return cancel


def _renew() -> None:
    from mpi4py import MPI

    while True:
        for rank in range(1, MPI.COMM_WORLD.size):
            with suppress(MPI.Exception):  # the worker has died
                MPI.COMM_WORLD.Isend(b"", rank, _TAG).Free()
        time.sleep(RENEWAL_SECONDS)


def _watch(daemon: psutil.Process | None) -> None:
    from mpi4py import MPI

    missed, received = 0, _bytes_read()
    while missed < MOST_MISSED:
        time.sleep(RENEWAL_SECONDS)
        # On a slow link, a renewal may wait for a long time behind a model or an upload.
        before, received = received, _bytes_read()
        missed = 0 if received - before > TRANSFER_BYTES else missed + 1
        with suppress(MPI.Exception):  # rank 0 has died
            while MPI.COMM_WORLD.Iprobe(0, _TAG):
                MPI.COMM_WORLD.Recv(bytearray(), 0, _TAG)
                missed = 0
    if daemon:
        _end_host(daemon)
    os._exit(1)


def _bytes_read() -> int:
    """How much this process has read so far, from sockets too, or 0 if the system does not say."""
    with suppress(psutil.Error, AttributeError, NotImplementedError):
        return psutil.Process().io_counters().read_chars
    return 0


def _end_host(daemon: psutil.Process) -> None:
    """End the daemon and so its ranks. It would try to reach the launcher for 15 minutes."""
    with suppress(psutil.Error):
        daemon.terminate()
        time.sleep(DAEMON_SECONDS)
        daemon.kill()
