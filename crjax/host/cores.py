"""The cores that a job may use on this host, which can be far fewer than the host has."""

import math
import os
import sys
from contextlib import suppress

from crjax.host import cgroups


def own() -> set[int]:
    """The cores that this process may run on."""
    return os.sched_getaffinity(0) if sys.platform == "linux" else set(range(os.cpu_count() or 1))


def bind(core: int) -> None:
    """Bind this thread to a core, and with it the threads that inherited its last binding."""
    before = own()
    os.sched_setaffinity(0, [core])
    if len(before) == 1:
        for thread in map(int, os.listdir("/proc/self/task")):
            with suppress(ProcessLookupError):
                if os.sched_getaffinity(thread) == before:
                    os.sched_setaffinity(thread, [core])


def of_launcher(rank_variable: str) -> set[int]:
    """The cores of all this host's ranks together, however the launcher has bound each one.

    The launcher is the nearest ancestor process without this rank's variable. Nearer ones are
    wrappers, such as a shell.
    """
    mine = own()
    if len(mine) == os.cpu_count():
        return mine
    import psutil

    for ancestor in psutil.Process().parents():
        with suppress(psutil.Error):  # Slurm's daemon is root's, and hides its environment
            if ancestor.environ().get(rank_variable) == os.environ[rank_variable]:
                continue
        with suppress(OSError):
            return mine | (os.sched_getaffinity(ancestor.pid) & _cpuset())
    return mine


def within_quota(count: int) -> int:
    """How many of `count` cores can be kept busy under a limit such as `docker run --cpus`."""
    for folder in cgroups.folders("cpu"):
        match cgroups.read(folder / "cpu.max").split() or [
            cgroups.read(folder / f"cpu.cfs_{name}_us") for name in ("quota", "period")
        ]:
            case [quota, period] if quota.isdigit() and period.isdigit():
                count = min(count, math.ceil(int(quota) / int(period)))
    return count


def _cpuset() -> set[int]:
    """The cores of this process's cpuset, which the kernel grants when asked for every core."""
    mine = own()
    try:
        os.sched_setaffinity(0, range(max(*mine, os.sysconf("SC_NPROCESSORS_CONF")) + 1))
        return own()
    finally:
        os.sched_setaffinity(0, mine)
