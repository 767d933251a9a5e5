"""Lets the workers of a host compile each program only once, in one launch and the later ones.

They share JAX's persistent compilation cache, in a private folder that ends with the launch. All
get a program at the same moment, so if cores are scarce they take turns, and the first one fills
the cache for the others. For a later launch, the caller keeps the cache's `Entries`.
"""

import fcntl
import importlib
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from stat import S_IWGRP, S_IWOTH
from typing import IO, NamedTuple

from crjax.host import machine
from crjax.host.process_identity import own_identity

LONGEST_WAIT = 5.0  # seconds; the worker whose turn it is may be frozen
POLL_SECONDS = 0.02
MOST_KEPT_BYTES = 1 << 25  # of one host's entries
_folder: Path | None = None


class Entries(NamedTuple):
    """The files of one host's cache."""

    boot_id: str  # another machine may get the same hostname, and lack the same instructions
    files: dict[str, bytes]


def share(private_folder: Path | None = None, for_later_launches: bool = False) -> None:
    """On a worker that has imported JAX: use a cache if it can help, unless the user has set one.

    Args:
        private_folder: by default, the one that Open MPI has made for the job on this host.
    """
    global _folder
    config, folder = sys.modules["jax"].config, private_folder or _folder_of_open_mpi()
    can_help = for_later_launches or machine.ranks_per_core() > 1
    if folder is None or not can_help or config.jax_compilation_cache_dir is not None:
        return
    with suppress(OSError):
        (folder / "compiled").mkdir(exist_ok=True)
        _folder = folder
        config.update("jax_compilation_cache_dir", str(folder / "compiled"))
        config.update("jax_persistent_cache_min_compile_time_secs", 0)
        # With XLA's own caches, the folder's path would be a part of every entry's key.
        config.update("jax_persistent_cache_enable_xla_caches", "none")
        # JAX decides at its first compilation, which the user's script may have caused.
        importlib.import_module(
            "jax.experimental.compilation_cache.compilation_cache"
        ).reset_cache()


@contextmanager
def in_turn(name: str) -> Iterator[None]:
    """If cores are scarce, wait for a while as another worker compiles the program of this name."""
    if _folder is None or machine.ranks_per_core() <= 1:
        yield
        return
    deadline = time.monotonic() + LONGEST_WAIT
    with open(_folder / f"{name}.lock", "w") as file:
        if not _lock(file, fcntl.LOCK_EX):
            # Once the first is done, all the others may read the cache at the same time.
            while not _lock(file, fcntl.LOCK_SH) and time.monotonic() < deadline:
                time.sleep(POLL_SECONDS)
        yield


def entries() -> Entries | None:
    """On the host's last rank: the newest of the cache's files, up to `MOST_KEPT_BYTES`."""
    (rank, size), identity = machine.host_rank(), own_identity()
    if _folder is None or identity is None or rank < size - 1:
        return None
    files, left = {}, MOST_KEPT_BYTES
    found = [(path.stat(), path) for path in (_folder / "compiled").iterdir() if path.is_file()]
    for status, path in sorted(found, key=lambda pair: -pair[0].st_mtime):
        if status.st_size <= left:
            files[path.name], left = path.read_bytes(), left - status.st_size
    return Entries(identity.boot_id, files)


def restore(kept: Entries) -> None:
    """Put the entries of an earlier launch into the cache, if they are from this machine."""
    if _folder is None or (identity := own_identity()) is None or identity.boot_id != kept.boot_id:
        return
    unfinished = _folder / f"{identity.pid}.part"
    with suppress(OSError):  # with no room for them, the worker compiles
        for name, content in kept.files.items():
            unfinished.write_bytes(content)
            unfinished.replace(_folder / "compiled" / name)


def _folder_of_open_mpi() -> Path | None:
    """A private folder in the job's. Whoever can write to a cache can run code in the workers."""
    if machine.launcher() == machine.OPEN_MPI and (name := os.environ.get("PMIX_SERVER_TMPDIR")):
        with suppress(OSError):
            status = os.lstat(name)
            if status.st_uid == os.geteuid() and not status.st_mode & (S_IWGRP | S_IWOTH):
                Path(name, "crjax").mkdir(mode=0o700, exist_ok=True)
                return Path(name, "crjax")
    return None


def _lock(file: IO[str], kind: int) -> bool:
    try:
        fcntl.flock(file, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
