"""The folder through which the caller and the relay communicate. Only this user can enter it.

Calls go through a socket in it, and vectors through mapped files.
"""

import os
import shutil
import socket
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing.connection import Client, Connection
from pathlib import Path

import numpy as np

from crjax.errors import InputError, RunError
from crjax.protocol.plan import Plan

_MAX_ADDRESS_BYTES = 103  # on macOS; Linux allows 107


def make_folder() -> Path:
    """Make the folder in /dev/shm, unless that is missing or as small as in a default container."""
    use_shm = os.access("/dev/shm", os.W_OK) and shutil.disk_usage("/dev/shm").free > 1 << 30
    return Path(tempfile.mkdtemp(prefix="crjax-", dir="/dev/shm" if use_shm else None)).absolute()


def listen(folder: Path) -> socket.socket:
    """Open the socket to which the relay will connect."""
    try:
        with _address(folder) as address:
            return socket.create_server(address, family=socket.AF_UNIX)
    except OSError as error:
        raise InputError(
            f"No socket can be made in {folder.parent}: {error}. "
            "Set TMPDIR to a short path on a local disk."
        ) from None


def connect_to_caller(folder: Path) -> Connection:
    with _address(folder) as address:
        return Client(address, "AF_UNIX")


def reserve_vectors(folder: Path, plan: Plan) -> None:
    """Create the files for the model and the sum, with all their space allocated.

    A write to a mapped file for which there is no space would end the process with SIGBUS.
    """
    for name, size in _sizes(plan).items():
        length = max(1, size * np.dtype(plan.dtype).itemsize)
        try:
            with open(folder / name, "wb") as file:
                file.truncate(length)
                if hasattr(os, "posix_fallocate"):
                    os.posix_fallocate(file.fileno(), 0, length)
        except OSError as error:
            raise RunError(
                f"{folder.parent} cannot take the {length / 1e6:,.0f} MB of the {name}: "
                f"{error.strerror}. Free some space there, or start the ranks with mpirun."
            ) from None


def map_vectors(folder: Path, plan: Plan) -> tuple[np.ndarray, np.ndarray]:
    """The model and the decoded sum, as the caller and rank 0 share them."""
    sizes = _sizes(plan).items()
    model, total = (np.memmap(folder / name, plan.dtype, "r+", shape=size) for name, size in sizes)
    return np.asarray(model), np.asarray(total)


def _sizes(plan: Plan) -> dict[str, int]:
    return {"model": plan.model_size, "sum": plan.sum_size}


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
