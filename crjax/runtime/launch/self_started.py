"""Ranks that crjax starts itself, for a notebook, plain Python or `crjax train`.

MPI can start only once in a process and may abort it, so the caller stays outside the job. Rank 0
is a small relay (`relay.py`) that runs `Root` on the caller's behalf. Calls go through a socket and
vectors through a mapped file, both in a folder that only this user can enter.
"""

import os
import re
import select
import shutil
import socket
import struct
import subprocess
import sys
import tempfile
import weakref
from collections.abc import Callable
from contextlib import ExitStack, suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np
import psutil

from crjax.errors import RanksLost, RunError, WorkerDied, log
from crjax.host.awake_clock import AwakeClock, wait_awake
from crjax.protocol.buffers import Segments
from crjax.protocol.node import Nodes
from crjax.protocol.plan import Plan
from crjax.runtime.launch.mpiexec import launch_command, open_mpi_version, private_settings
from crjax.runtime.launch.private_folder import listen, make_folder, map_vectors, reserve_vectors
from crjax.runtime.launch.remote import RemoteHosts
from crjax.runtime.replies import Reduced, Waiting
from crjax.runtime.root import SLICE_SECONDS, Root

MIN_ANSWER_SECONDS = 20  # rank 0 answers every call within a second, unless it is frozen
MISSING_SECONDS = 3.0  # a launcher takes less than this to fork its next rank
RELAUNCHES = 3  # with `heal`, after a rank has died before MPI started
ROOT_DIED_ADVICE = (
    "It is the root, which no other rank can replace. Resume from the last checkpoint."
)
P = ParamSpec("P")
T = TypeVar("T")


def _forwarded(
    method: Callable[Concatenate[Root, P], T],
) -> Callable[Concatenate["StartedRanks", P], T]:
    """A method with the same signature as this one of `Root`, which has the relay call it."""

    def forward(ranks: "StartedRanks", /, *arguments: P.args, **keywords: P.kwargs) -> T:
        return ranks._call(method.__name__, *arguments, **keywords)  # noqa: SLF001

    return forward


class StartedRanks:
    """Starts ranks, and forwards calls of `Root`'s methods to the relay.

    Args:
        hosts: where the workers run; by default on this machine, as the relay always does.
    """

    start_monitoring = _forwarded(Root.start_monitoring)
    stop_monitoring = _forwarded(Root.stop_monitoring)
    processes = _forwarded(Root.processes)
    new_job = _forwarded(Root.new_job)
    upload = _forwarded(Root.upload)
    finish_uploads = _forwarded(Root.finish_uploads)
    listen = _forwarded(Root.listen)
    compute_times = _forwarded(Root.compute_times)
    stop_for_next_job = _forwarded(Root.stop_for_next_job)

    def __init__(
        self,
        ranks: int,
        survive_crashes: bool,
        timeout_seconds: float,
        heal: bool,
        hosts: RemoteHosts | None = None,
    ) -> None:
        self._ranks, self._hosts = ranks, hosts
        self._answer_seconds = int(np.clip(timeout_seconds, MIN_ANSWER_SECONDS, 1e9))
        self._relaunches = RELAUNCHES if heal and not hosts else 0
        self._survive_crashes = survive_crashes
        self.root = self
        self._connection: Connection | None = None
        self._launch()

    def _launch(self) -> None:
        self._rank_count = 0, AwakeClock()  # how many ranks are running, and since when
        with ExitStack() as undo:
            self._folder = make_folder()
            undo.callback(shutil.rmtree, self._folder, ignore_errors=True)
            self._listener = undo.enter_context(listen(self._folder))
            self._log = undo.enter_context(tempfile.TemporaryFile())
            relay = [sys.executable, "-P", "-m", "crjax.runtime.launch.relay", str(self._folder)]
            if hosts := self._hosts:
                launcher = hosts.launch_command(self._folder, self._survive_crashes)
                where, settings = "remote", hosts.environment(self._folder)
                relay.append(str(hosts.start_seconds))
            else:
                launcher = launch_command(self._ranks, self._survive_crashes)
                where, settings = "local", private_settings(self._folder, self._ranks)
            watchdog = [sys.executable, "-P", str(Path(__file__).with_name("watchdog.py"))]
            self._watchdog = subprocess.Popen(
                [*watchdog, str(os.getpid()), str(self._folder), where, *launcher, *relay],
                stdin=subprocess.PIPE,
                stderr=self._log,
                env={**os.environ, **settings},
                # Ctrl-C is for the caller, which then ends the ranks. No new session, or Linux may
                # give one busy thread of the caller's as much time as all the ranks together.
                process_group=0,
            )
            undo.pop_all()
        self._end = weakref.finalize(self, _end, self._watchdog, self._folder, os.getpid())

    def open(self, heal: bool) -> Waiting | None:
        """`Root.open`, once the relay has connected."""
        if self._connection is None:
            if not select.select([self._listener], [], [], SLICE_SECONDS)[0]:
                if self._relaunches and self._lacks_a_rank():
                    log.warning("A rank died before MPI had started. Starting the ranks again.")
                    self._relaunches -= 1
                    self.close(reusable=True)
                    self._launch()
                elif self._watchdog.poll() is not None:
                    raise self._exit_error()
                return Waiting({})
            accepted = self._listener.accept()[0]
            limit = struct.pack("ll", self._answer_seconds, 0)
            accepted.setsockopt(socket.SOL_SOCKET, socket.SO_SNDTIMEO, limit)
            self._connection = Connection(accepted.detach())
        return self._call("open", heal)

    def _lacks_a_rank(self) -> bool:
        """Whether a rank died before MPI started. The others would wait for it for ever."""
        if self._watchdog.poll() is not None:
            return True
        with suppress(psutil.Error):
            launchers = psutil.Process(self._watchdog.pid).children()
            if (count := sum(len(x.children()) for x in launchers)) != self._rank_count[0]:
                self._rank_count = count, AwakeClock()
        count, since = self._rank_count
        return 0 < count < self._ranks and since.seconds() > MISSING_SECONDS

    def switch(self, plan: Plan, nodes: Nodes) -> None:
        """`Root.switch`, with shared vectors of the new plan's sizes."""
        reserve_vectors(self._folder, plan)
        self._model, self._sum = map_vectors(self._folder, plan)
        self._call("switch", plan, nodes)

    def reduce(
        self, model: Segments | None, step: int, evaluation_only: bool, out: np.ndarray
    ) -> Reduced | Waiting:
        """`Root.reduce`, with the model and the sum passed through the shared vectors."""
        if model is not None:
            model.joined(out=self._model)
        reply = self._call("reduce", model is not None, step, evaluation_only)
        if not isinstance(reply, Waiting):
            out[:] = self._sum
        return reply

    def request_end(self) -> None:
        """Have the watchdog begin to end the ranks. Any thread may call it, before `close`."""
        assert self._watchdog.stdin
        with suppress(OSError):  # they have ended already
            os.write(self._watchdog.stdin.fileno(), b"end")

    def close(self, reusable: bool) -> None:
        """Kill every rank. They hold no state that is worth waiting for."""
        self._end()
        for opened in (self._connection, self._listener, self._log):
            if opened:
                opened.close()

    def _call(self, method: str, *arguments: object, **keywords: object) -> Any:
        """Have the relay call this method of `Root`, and return or raise what that does."""
        assert self._connection
        try:
            self._connection.send((method, arguments, keywords))
            if not wait_awake(self._connection.poll, self._answer_seconds):
                raise RanksLost(f"Rank 0 has not answered for {self._answer_seconds} seconds.")
            answer = self._connection.recv()
        except (EOFError, OSError):
            raise self._exit_error() from None
        if isinstance(answer, Exception):
            raise answer
        return answer

    def _exit_error(self) -> RunError:
        """The error that says why the ranks are gone, going by the launcher's output."""
        with suppress(subprocess.TimeoutExpired):
            self._watchdog.wait(1 if self._hosts else 10)  # it may wait for a host that is gone
        self._log.seek(0)
        log = self._log.read().decode(errors="replace").strip()
        if self._hosts and (self._survive_crashes or "exited on" not in log):
            return RanksLost(f"The launcher has ended.\n{log[-3000:]}".strip())
        if self._connection and self._survive_crashes:  # only the root's death ends such a job
            return RunError(f"Rank 0 died. {ROOT_DIED_ADVICE}")
        if found := re.search(r"rank (\d+) with PID.*?exited on\s+(signal [^.]*)", log, re.DOTALL):
            death = f"Rank {found[1]} died of {found[2]}."
            return RunError(f"{death} {ROOT_DIED_ADVICE}") if found[1] == "0" else WorkerDied(death)
        if self._connection and not open_mpi_version():
            return RunError(f"A rank died, and this MPI's launcher cannot tell which.\n{log}")
        return RunError(
            f"The ranks ended unexpectedly. `crjax doctor` checks the set-up.\n{log[-3000:]}"
        )


def _end(watchdog: subprocess.Popen[bytes], folder: Path, owner_pid: int) -> None:
    """Have the watchdog kill the ranks, and wait until it has."""
    if os.getpid() == owner_pid:  # a fork of the caller must leave them alone
        watchdog.communicate(b"end")
        shutil.rmtree(folder, ignore_errors=True)
