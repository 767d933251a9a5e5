"""Checks that a process id which a worker reported means that worker on this host too.

Containers can share a host name and still number their processes separately, and an id is reused
once its process has ended.
"""

import os
import signal
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple


class ProcessIdentity(NamedTuple):
    """What sets a Linux process apart from every other that has the same id."""

    pid: int
    boot_id: str
    pid_namespace: str
    start_ticks: str


def own_identity() -> ProcessIdentity | None:
    """This process's identity, or None on a system that does not give one."""
    return _identity(os.getpid(), Path("/proc/self"))


def signal_if_local(identity: ProcessIdentity | None, number: signal.Signals) -> bool:
    """Send a signal to that process, if its id provably means it here. Returns whether it did."""
    own = own_identity()
    if identity is None or own is None or identity.pid_namespace != own.pid_namespace:
        return False
    if _identity(identity.pid, Path("/proc", str(identity.pid))) != identity:
        return False
    with suppress(OSError):
        os.kill(identity.pid, number)
        return True
    return False


def _identity(pid: int, folder: Path) -> ProcessIdentity | None:
    try:
        # The start time is field 22. Field 2 is a name in parentheses, which may hold anything.
        start_ticks = (folder / "stat").read_text(errors="replace").rpartition(")")[2].split()[19]
        boot_id = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return ProcessIdentity(pid, boot_id, os.readlink(folder / "ns/pid"), start_ticks)
    except (OSError, IndexError):
        return None
