"""How much memory is free for this process and its children, and how malloc is tuned."""

import ctypes
from os import environ
from pathlib import Path

import psutil

from crjax.errors import InputError
from crjax.host import cgroups
from crjax.host.freed_memory import has_glibc

# The files of a cgroup's limit and use, and the prefix of its statistics: version 2, then 1.
_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # from malloc.h


def free_memory() -> int:
    """The host's free bytes, or fewer if a container or a scheduler sets a limit."""
    limits = (
        _free_in_cgroup(folder, *files) for folder in cgroups.folders("memory") for files in _FILES
    )
    return min([psutil.virtual_memory().available, *(free for free in limits if free is not None)])


def _free_in_cgroup(folder: Path, limit_file: str, use_file: str, prefix: str) -> int | None:
    """The bytes left under a control group's limit, or None if it has no limit."""
    limit, use = cgroups.read(folder / limit_file), cgroups.read(folder / use_file)
    if not limit.isdigit():
        return None
    # Cached files count as used, but the kernel drops them before it kills anything.
    statistics = dict(line.split() for line in cgroups.read(folder / "memory.stat").splitlines())
    cached = sum(int(statistics.get(f"{prefix}{age}_file", 0)) for age in ("active", "inactive"))
    return max(0, int(limit) - max(0, int(use or 0) - cached))


def keep_freed_memory() -> None:
    """Make glibc keep freed memory for reuse, unless the user has tuned malloc.

    Otherwise it may return scratch space to the system after each use, which can cost more than the
    computation.
    """
    if has_glibc() and not any(name.startswith("MALLOC_") for name in environ):
        for option, size in (_TRIM_THRESHOLD, 128 << 20), (_MMAP_THRESHOLD, 32 << 20):
            ctypes.CDLL(None).mallopt(option, size)


def require_memory(size: int, what: str, fix: str) -> None:
    """Raises an `InputError` if `what`, of `size` bytes, would take over half of the free memory.

    The limit is half, because splitting or standardizing data makes a copy of it.
    """
    free = free_memory()
    if size > free // 2:
        raise InputError(
            f"{what} would take {size / 1e9:,.1f} GB, over half of the {free / 1e9:.1f} GB of "
            f"free memory. {fix}"
        )
