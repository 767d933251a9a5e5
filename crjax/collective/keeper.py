"""Runs a command, and leaves nothing of it behind when the caller ends, however that happens.

Usage: python keeper.py CALLER_PID FOLDER COMMAND... The caller holds the standard input open.
This is a process of its own because a caller that gets SIGKILL cannot clean up.
"""

import ctypes
import os
import select
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress

import psutil

_PR_SET_CHILD_SUBREAPER = 36


def main(caller: int, folder: str, command: list[str]) -> None:
    if sys.platform == "linux":  # adopt ranks whose launcher has died, to end and reap them
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # the caller may want to save its work first
    try:
        launcher = subprocess.Popen(command, stdin=subprocess.DEVNULL)
        while launcher.poll() is None and os.getppid() == caller:
            if select.select([sys.stdin], [], [], 0.1)[0]:
                break
    finally:
        deadline = time.monotonic() + 10
        while time.monotonic() < deadline and (left := psutil.Process().children(recursive=True)):
            for process in left:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
            psutil.wait_procs(left, timeout=0.2)
        shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2], sys.argv[3:])
