"""Lets the self-started workers of a machine with too few cores compile each program only once.

They share JAX's persistent compilation cache in the run's private folder. Since all get a program
at the same moment, they take turns, so that the first one fills the cache for the others.
"""

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from crjax.host import machine

LONGEST_WAIT = 5.0  # seconds; the worker whose turn it is may be frozen
POLL_SECONDS = 0.02
_folder: Path | None = None


def share_in(folder: Path) -> None:
    """Use a cache in this folder, unless the user has set one. Call it before JAX is imported."""
    global _folder
    if machine.ranks_per_core() > 1 and "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        _folder = folder
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder / "compiled")
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"


@contextmanager
def in_turn(name: str) -> Iterator[None]:
    """Wait for a while if another worker is compiling the program of this name."""
    if _folder is None:
        yield
        return
    deadline = time.monotonic() + LONGEST_WAIT
    with open(_folder / f"{name}.lock", "w") as file:
        if not _lock(file, fcntl.LOCK_EX):
            # Once the first is done, all the others may read the cache at the same time.
            while not _lock(file, fcntl.LOCK_SH) and time.monotonic() < deadline:
                time.sleep(POLL_SECONDS)
        yield


def _lock(file: IO[str], kind: int) -> bool:
    try:
        fcntl.flock(file, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
