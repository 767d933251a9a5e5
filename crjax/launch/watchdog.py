"""Runs a command, and leaves nothing of it behind when the caller ends, however that happens.

Usage: python watchdog.py CALLER_PID FOLDER local|remote COMMAND... The caller holds the standard
input open, and "remote" says that the command starts processes on other hosts. This is a process
of its own because a caller that gets SIGKILL cannot clean up.
"""

import ctypes
import fcntl
import os
import select
import shutil
import signal
import socket
import struct
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil

REMOTE_END_SECONDS = 3.0  # a launcher that takes longer is waiting for a host that is cut off
_PR_SET_CHILD_SUBREAPER = 36
_CLONE_NEWUSER, _CLONE_NEWNET = 0x10000000, 0x40000000
_SIOCSIFFLAGS, _IFF_UP = 0x8914, 1


def isolate_network() -> None:
    """Move to a new network namespace with only a loopback, where the system allows it.

    Open MPI's launcher listens on every interface even for a local job, and cannot be told not to.
    """
    for flags in (_CLONE_NEWNET, _CLONE_NEWUSER | _CLONE_NEWNET):
        # There is no way back from an attempt that half succeeds, so a child tries first.
        if (child := os.fork()) == 0:
            os._exit(0 if _unshare(flags) else 1)
        if os.waitpid(child, 0)[1] == 0:
            _unshare(flags)
            return


def _unshare(flags: int) -> bool:
    """Enter new namespaces and bring their loopback up. Returns whether that worked."""
    user, group = os.geteuid(), os.getegid()
    if ctypes.CDLL(None).unshare(flags) != 0:
        return False
    own_ids = {"setgroups": "deny", "uid_map": f"{user} {user} 1", "gid_map": f"{group} {group} 1"}
    try:
        for name, text in own_ids.items() if flags & _CLONE_NEWUSER else ():
            Path("/proc/self", name).write_text(text)
        with socket.socket() as handle:
            fcntl.ioctl(handle, _SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", _IFF_UP))
    except OSError:
        return False
    return True


def main(caller: int, folder: str, is_remote: bool, command: list[str]) -> None:
    """Run `command` until it or the caller ends, then kill all descendants and remove `folder`."""
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # if the caller ignores it, no wait would work
    if sys.platform == "linux":  # adopt ranks whose launcher has died, to end and reap them
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1)
        if not is_remote:
            isolate_network()
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # the caller may want to save its work first
    # This group is in a terminal's background, and gets SIGHUP if the caller leaves it frozen.
    for number in signal.SIGTTIN, signal.SIGTTOU, signal.SIGHUP:
        signal.signal(number, signal.SIG_IGN)
    try:
        launcher = subprocess.Popen(command, stdin=subprocess.DEVNULL)
        while launcher.poll() is None and os.getppid() == caller:
            if select.select([sys.stdin], [], [], 0.1)[0]:
                break
        if is_remote:  # only the launcher can end the remote ranks, and have their files removed
            launcher.terminate()
            with suppress(subprocess.TimeoutExpired):
                launcher.wait(REMOTE_END_SECONDS)
    finally:
        deadline = time.monotonic() + 10
        while time.monotonic() < deadline and (left := psutil.Process().children(recursive=True)):
            for process in left:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
            psutil.wait_procs(left, timeout=0.2)
        shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2], sys.argv[3] == "remote", sys.argv[4:])
