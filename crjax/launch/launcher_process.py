"""The `mpiexec` of ranks that crjax starts itself, which runs under `watchdog.py`."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import weakref
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil

from crjax.errors import RanksLost, RunError, WorkerDied
from crjax.host.awake_clock import AwakeClock
from crjax.launch.mpiexec import is_open_mpi, launch_command, private_settings
from crjax.launch.remote import RemoteHosts
from crjax.runtime.fault_policy import FaultPolicy
from crjax.runtime.relay import RelayedRoot
from crjax.runtime.root_calls import Waiting

MISSING_SECONDS = 3.0  # a launcher takes less than this to fork its next rank
ROOT_DIED_ADVICE = (
    "It is the root, which no other rank can replace. Resume from the last checkpoint. Under cr "
    "or hr, heal=true starts the ranks again."
)


class LauncherProcess(RelayedRoot):
    """Starts a relay and its workers, makes calls on their root, and can tell why they have ended.

    Args:
        hosts: where the workers run, or None if all are on this machine, as the relay always is.
    """

    def __init__(self, ranks: int, policy: FaultPolicy, hosts: RemoteHosts | None) -> None:
        self._ranks, self._policy, self._is_remote = ranks, policy, hosts is not None
        self._rank_count = 0, AwakeClock()  # how many ranks are running, and since when
        with ExitStack() as undo:
            folder = _make_private_folder()
            undo.callback(shutil.rmtree, folder, ignore_errors=True)
            super().__init__(folder)
            undo.callback(super().close)
            self._output = undo.enter_context(tempfile.TemporaryFile())
            program = [sys.executable, "-P", "-m", "crjax.launch.rank_main", str(folder)]
            if hosts:
                where, environment = "remote", hosts.environment(folder)
                launcher = hosts.launch_command(folder, policy)
                program += [str(hosts.start_seconds), *hosts.addresses]
            else:
                where, environment = "local", {**os.environ, **private_settings(folder, ranks)}
                launcher = launch_command(ranks, ulfm=policy.survives_deaths)
            watchdog = [sys.executable, "-P", str(Path(__file__).with_name("watchdog.py"))]
            self._watchdog = subprocess.Popen(
                [*watchdog, str(os.getpid()), str(folder), where, *launcher, *program],
                stdin=subprocess.PIPE,
                stderr=self._output,
                env=environment,
                # Ctrl-C is for the caller, which then ends the ranks. No new session, or Linux may
                # give one busy thread of the caller's as much time as all the ranks together.
                process_group=0,
            )
            undo.pop_all()
        self._end = weakref.finalize(self, _end, self._watchdog, folder, os.getpid())

    def open(self, policy: FaultPolicy) -> Waiting | None:
        """`RelayedRoot.open`. It raises if MPI will never start."""
        if self._watchdog.poll() is not None:
            raise self._exit_error(has_started=False)
        # Under ULFM the launcher overlooks a death, and the other ranks wait for ever.
        if self._policy.survives_deaths and not self._is_remote and self._lacks_a_rank():
            raise RanksLost("A rank died before MPI had started.")
        return super().open(policy)

    def request_end(self) -> None:
        """Have the watchdog begin to end the ranks. Any thread may call it, before `close`."""
        assert self._watchdog.stdin
        with suppress(OSError):  # they have ended already
            os.write(self._watchdog.stdin.fileno(), b"end")

    def close(self) -> None:
        """Kill every rank, and wait until they are gone. They hold nothing that must be saved."""
        self._end()
        super().close()
        self._output.close()

    def _exit_error(self, has_started: bool) -> RunError:
        """The error that says why the ranks are gone, going by the launcher's output."""
        with suppress(subprocess.TimeoutExpired):
            self._watchdog.wait(1 if self._is_remote else 10)  # it may wait for a lost host
        self._output.seek(0)
        output = self._output.read().decode(errors="replace").strip()
        death = re.search(r"rank (\d+) with PID.*?exited on\s+(signal [^.]*)", output, re.DOTALL)
        if death and not self._policy.survives_deaths:
            text = f"Rank {death[1]} died of {death[2]}."
            return RanksLost(f"{text} {ROOT_DIED_ADVICE}") if death[1] == "0" else WorkerDied(text)
        if has_started and self._policy.survives_deaths and not self._is_remote:
            return RanksLost(f"Rank 0 died. {ROOT_DIED_ADVICE}")  # nothing else ends such a job
        if has_started and not is_open_mpi():
            return RanksLost(f"A rank died, and this MPI's launcher cannot tell which.\n{output}")
        return RanksLost(
            f"The ranks ended unexpectedly. `crjax doctor` checks the set-up.\n{output[-3000:]}"
        )

    def _lacks_a_rank(self) -> bool:
        with suppress(psutil.Error):
            launchers = psutil.Process(self._watchdog.pid).children()
            if (count := sum(len(x.children()) for x in launchers)) != self._rank_count[0]:
                self._rank_count = count, AwakeClock()
        count, since = self._rank_count
        return 0 < count < self._ranks and since.seconds() > MISSING_SECONDS


def _make_private_folder() -> Path:
    """Make a folder in /dev/shm, unless that is missing or as small as in a default container."""
    use_shm = os.access("/dev/shm", os.W_OK) and shutil.disk_usage("/dev/shm").free > 1 << 30
    return Path(tempfile.mkdtemp(prefix="crjax-", dir="/dev/shm" if use_shm else None)).absolute()


def _end(watchdog: subprocess.Popen[bytes], folder: Path, owner_pid: int) -> None:
    """Have the watchdog kill the ranks, and wait until it has."""
    if os.getpid() == owner_pid:  # a fork of the caller must leave them alone
        watchdog.communicate(b"end")
        shutil.rmtree(folder, ignore_errors=True)
