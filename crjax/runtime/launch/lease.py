"""Ends the workers of a host that is cut off from rank 0, since nobody else can reach them.

A thread of rank 0 sends every worker an empty message once a second, whatever else that rank does.
A thread of each worker ends it when those stop coming. Importing this module starts MPI.
"""

import os
import threading
import time
from contextlib import suppress

import psutil
from mpi4py import MPI

RENEWAL_SECONDS = 1.0
MOST_MISSED = 30  # renewals are counted, and not seconds, since the worker may itself be frozen
DAEMON_SECONDS = 2.0  # for the launcher's daemon to clean up
_TAG = 32766


def start_lease() -> None:
    """Start this rank's thread."""
    if MPI.Query_thread() == MPI.THREAD_MULTIPLE:
        threading.Thread(target=_watch if MPI.COMM_WORLD.rank else _renew, daemon=True).start()


def _renew() -> None:
    while True:
        for rank in range(1, MPI.COMM_WORLD.size):
            with suppress(MPI.Exception):  # the worker has died
                MPI.COMM_WORLD.Isend(b"", rank, _TAG).Free()
        time.sleep(RENEWAL_SECONDS)


def _watch() -> None:
    missed = 0
    while missed < MOST_MISSED:
        time.sleep(RENEWAL_SECONDS)
        missed += 1
        with suppress(MPI.Exception):  # rank 0 has died
            while MPI.COMM_WORLD.Iprobe(0, _TAG):
                MPI.COMM_WORLD.Recv(bytearray(), 0, _TAG)
                missed = 0
    # The daemon that started this rank would try to reach the launcher for a quarter of an hour.
    with suppress(psutil.Error):
        if (daemon := psutil.Process(os.getppid())).name() == "prted":
            daemon.terminate()
            time.sleep(DAEMON_SECONDS)
            daemon.kill()
    os._exit(1)
