"""One MPI job, on this machine, on other hosts or under the user's launcher."""

import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from functools import partial
from typing import TypeVar

from crjax.errors import RanksLost
from crjax.host import gpus, machine
from crjax.host.awake_clock import AwakeClock
from crjax.host.threads import BackgroundExecutor, in_daemon_thread
from crjax.launch import under_mpirun
from crjax.launch.host_list import Slots
from crjax.launch.launcher_process import LauncherProcess
from crjax.launch.remote import RemoteHosts
from crjax.launch.report import Report
from crjax.protocol.messages import Readiness
from crjax.protocol.node import Submit, run_now
from crjax.runtime.coordinator import LINK_SHARE, Coordinator
from crjax.runtime.deadlines import await_start
from crjax.runtime.fault_policy import FaultPolicy
from crjax.runtime.job_spec import JobSpec
from crjax.runtime.root import Root
from crjax.runtime.root_calls import Waiting

LONGEST_PAUSE = 0.25  # seconds between two bursts of uploads
T = TypeVar("T")


class Launch:
    """The ranks of one call of `mpiexec`, and their `Coordinator`.

    Creating it starts the ranks without waiting for them, or takes those of the user's launcher.
    It shares no process and no connection with any other launch, so a worker of one can never
    contribute to a round of another.

    Unless it `is_idle`, only its own task may use the ranks.

    Args:
        slots: how many workers to start on each host. They are numbered from 1, host by host.
        reports: of those hosts.
        slurm_tasks: if they are the nodes of a Slurm allocation, its tasks on each.
        start_seconds: how long MPI may take to start on other hosts, since it waits for ever for
            one that is lost.
    """

    _root: Root | LauncherProcess
    coordinator: Coordinator
    processes: dict[int, tuple[str, int]]
    """Each rank's host, as the user has listed it, and its process id."""

    def __init__(
        self,
        slots: Slots,
        reports: Mapping[str, Report],
        policy: FaultPolicy,
        *,
        slurm_tasks: Slots | None,
        start_seconds: float,
    ) -> None:
        self.slots, self._policy, self.began = slots, policy, time.monotonic()
        self._hosts = [name for name, count in slots.items() for _ in range(count)]
        self._listed_as = {reports[name]["hostname"]: name for name in slots}
        self.gpu_hosts = {x for x in slots if reports[x]["has_gpus"] and not gpus.cpu_setting()}
        """The hosts on which its workers fill GPUs, from their first job until they are gone."""
        self._start_seconds = policy.start_seconds
        if machine.world_rank():
            self._root = under_mpirun.acquire_root(policy.start_seconds)
        else:
            if remote := RemoteHosts.of(self._hosts, reports, slurm_tasks, start_seconds):
                self._start_seconds = start_seconds
            self._root = LauncherProcess(1 + len(self._hosts), policy, remote)
        self.spec: JobSpec | None = None
        """The job of the latest `install`."""
        self.answers: dict[int, Readiness] = {}
        """The workers' answers to the job of `install`, until they have been validated."""
        self.is_in_background = True
        """Whether another launch is training, whose transfers its uploads must not crowd out."""
        self._is_closed = False
        # A launch that may be replaced or given up must not hold up the caller.
        may_be_replaced = policy.heals and isinstance(self._root, LauncherProcess)
        self._submit: Submit = in_daemon_thread if may_be_replaced else run_now
        self._task: Future[None] | None = None

    def is_idle(self) -> bool:
        """Whether the ranks have started, and any `install` is done. Raises the error of either."""
        self._task = self._task or self._submit(self._connect)
        if self._task.done():
            self._task.result()
        return self._task.done()

    def find_processes(self) -> Waiting | None:
        """Update `processes`, which lacks a worker that was left out for starting late."""
        if isinstance(found := self._root.processes(), Waiting):
            return found
        self.processes = {
            rank: (self._listed_as.get(host, host), pid) for rank, (host, pid) in found.items()
        }
        return None

    def install(self, spec: JobSpec) -> None:
        """Once it `is_idle`: install this job as its task, and keep the `answers`."""
        self.spec = spec
        self._task = self._submit(partial(self._install, spec))

    def ranks_on(self, host: str) -> set[int]:
        """The workers on one of its hosts."""
        return {rank for rank, name in enumerate(self._hosts, start=1) if name == host}

    def close(self, reusable: bool = True) -> Future[None]:
        """End the ranks, or release the launcher's. The result is done once they are gone.

        Args:
            reusable: False if an exception has left the state of the ranks unknown.
        """
        self._is_closed, process = True, self._root
        if isinstance(process, Root):
            return run_now(partial(under_mpirun.release_root, reusable))
        process.request_end()

        def clean_up() -> None:
            wait([self._task] if self._task else [])  # it may still be using the connection
            process.close()

        return self._submit(clean_up)

    def _connect(self) -> None:
        clock = AwakeClock()

        def open_root() -> Waiting | None:
            if clock.seconds() > self._start_seconds:
                raise RanksLost(f"MPI has not started on all hosts in {self._start_seconds:.0f} s.")
            return self._root.open(self._policy)

        self._await(open_root)
        self._await(self.find_processes)
        self.coordinator = Coordinator(
            self._root,
            self._policy,
            workers=len(self._hosts),
            hosts={rank: host for rank, (host, _) in self.processes.items()},
            submit=BackgroundExecutor().submit,
        )

    def _install(self, spec: JobSpec) -> None:
        def ready() -> dict[int, Readiness] | Waiting:
            began, answer = time.monotonic(), self.coordinator.install(spec)
            if self.is_in_background and self.coordinator.is_uploading:
                busy = time.monotonic() - began
                time.sleep(min(LONGEST_PAUSE, busy * (1 / LINK_SHARE - 1)))
            return answer

        self.answers = self._await(ready)

    def _await(self, call: Callable[[], T | Waiting]) -> T:
        def unless_closed() -> T | Waiting:
            if self._is_closed:
                raise RanksLost("The launch was given up.")
            return call()

        return await_start(unless_closed, self._policy)
