"""How much more memory this process and its children can take."""

from pathlib import Path

import psutil

from crjax.host import cgroups

# The files of a group's limit and use, and the prefix of its statistics: version 2, then 1.
_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


def free_memory() -> int:
    """In bytes: what the host has free, or less if a container or a scheduler sets a limit."""
    rooms = (_room(folder, *files) for folder in cgroups.folders("memory") for files in _FILES)
    return min([psutil.virtual_memory().available, *(room for room in rooms if room is not None)])


def _room(folder: Path, limit_file: str, use_file: str, prefix: str) -> int | None:
    limit, use = cgroups.read(folder / limit_file), cgroups.read(folder / use_file)
    if not limit.isdigit():
        return None
    # Cached files count as used, but the kernel drops them before it kills anything.
    statistics = dict(line.split() for line in cgroups.read(folder / "memory.stat").splitlines())
    cached = sum(int(statistics.get(f"{prefix}{age}_file", 0)) for age in ("active", "inactive"))
    return max(0, int(limit) - max(0, int(use or 0) - cached))
