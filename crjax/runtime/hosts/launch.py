"""One MPI job on a fixed set of hosts, which a thread starts and gets ready."""

import socket
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from functools import partial
from typing import TypeVar

from crjax.errors import RanksLost
from crjax.host.awake_clock import AwakeClock
from crjax.host.threads import BackgroundExecutor, in_daemon_thread
from crjax.protocol.messages import Readiness
from crjax.runtime.coordinator import LINK_SHARE, Coordinator
from crjax.runtime.hosts.host_list import Slots
from crjax.runtime.launch.rank_group import Deadlines, RankOptions
from crjax.runtime.launch.remote import SILENT_SECONDS, SILENT_SECONDS_WITH_HEAL, RemoteHosts
from crjax.runtime.launch.self_started import StartedRanks
from crjax.runtime.reconfiguration import JobSpec
from crjax.runtime.replies import Waiting

LONGEST_PAUSE = 0.25  # seconds between two bursts of uploads
T = TypeVar("T")


class Launch:
    """The ranks of one call of `mpiexec`, and their `Coordinator`.

    Its workers are numbered from 1, host by host. It shares no process and no connection with any
    other launch, so a worker of one can never contribute to a round of another.

    Unless it `is_idle`, only its thread may use the ranks.

    Args:
        slots: how many workers to start on each host.
        hostnames: what each host calls itself.
        start_seconds: how long MPI may take to start, since it waits for ever for a dead rank.
    """

    coordinator: Coordinator
    processes: dict[int, tuple[str, int]]
    """Each rank's host, as the user has listed it, and its process id."""

    def __init__(
        self,
        slots: Slots,
        hostnames: Mapping[str, str | None],
        options: RankOptions,
        in_slurm: bool,
        start_seconds: float,
    ) -> None:
        self.slots, self._options, self.began = slots, options, time.monotonic()
        self._listed_as = {hostname: name for name, hostname in hostnames.items()}
        self._hosts = [name for name, count in slots.items() for _ in range(count)]
        by_rank = [x if hostnames[x] != socket.gethostname() else None for x in self._hosts]
        silent_seconds = SILENT_SECONDS_WITH_HEAL if options.heal else SILENT_SECONDS
        self.root = StartedRanks(
            1 + len(by_rank),
            survive_crashes=options.survive_crashes,
            timeout_seconds=options.timeout_seconds,
            heal=options.heal,
            hosts=RemoteHosts(by_rank, in_slurm, silent_seconds, start_seconds),
        )
        self.spec: JobSpec | None = None
        """The job that the thread has installed, or is installing."""
        self.answers: dict[int, Readiness] = {}
        """The workers' answers to that job, until they have been validated."""
        self.is_in_background = True
        """Whether another launch is training, whose transfers its uploads must not crowd out."""
        self._is_closed = False
        self._task = in_daemon_thread(partial(self._connect, start_seconds))

    def is_idle(self) -> bool:
        """Whether the thread is done. It raises the thread's exception, if there was one."""
        if self._task.done():
            self._task.result()
        return self._task.done()

    def install(self, spec: JobSpec) -> None:
        """Once it `is_idle`: have the thread send the workers this job, which they then compile."""
        self.spec, self._task = spec, in_daemon_thread(partial(self._install, spec))

    def ranks_on(self, host: str) -> set[int]:
        """The workers on one of its hosts."""
        return {rank for rank, name in enumerate(self._hosts, start=1) if name == host}

    def close(self) -> Future[None]:
        """End the ranks. The result is done once they are gone."""
        self._is_closed = True
        self.root.request_end()

        def clean_up() -> None:
            wait([self._task])  # it may still be using the connection
            self.root.close(reusable=False)

        return in_daemon_thread(clean_up)

    def _connect(self, start_seconds: float) -> None:
        clock = AwakeClock()

        def open_in_time() -> Waiting | None:
            if clock.seconds() > start_seconds:
                raise RanksLost(f"MPI has not started on all hosts in {start_seconds:.0f} s.")
            return self.root.open(self._options.heal)

        self._await(open_in_time)
        found = self._await(self.root.processes).items()
        self.processes = {rank: (self._listed_as.get(x, x), pid) for rank, (x, pid) in found}
        self.coordinator = Coordinator(
            self.root,
            workers=sum(self.slots.values()),
            hosts={rank: host for rank, (host, _) in self.processes.items()},
            submit=BackgroundExecutor().submit,
            **self._options._asdict(),
        )

    def _install(self, spec: JobSpec) -> None:
        def ready() -> dict[int, Readiness] | Waiting:
            began, answer = time.monotonic(), self.coordinator.ready()
            if self.is_in_background and self.coordinator.is_uploading:
                busy = time.monotonic() - began
                time.sleep(min(LONGEST_PAUSE, busy * (1 / LINK_SHARE - 1)))
            return answer

        self._await(self.coordinator.stop)
        self.coordinator.begin(spec)
        self.answers = self._await(ready)

    def _await(self, call: Callable[[], T | Waiting]) -> T:
        def unless_closed() -> T | Waiting:
            if self._is_closed:
                raise RanksLost("The launch was given up.")
            return call()

        return Deadlines(self._options.timeout_seconds).await_start(unless_closed)
