"""The ranks of a cluster with `hosts`, as one launch after another.

Open MPI ends a job that loses a host, and cannot add a host to one. But the caller is outside the
job, and has the parameters and the data. So with `heal` it starts another launch whenever the hosts
have changed, beside the present one if that still runs, and changes over between two rounds.
"""

import time
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from crjax.errors import InputError, RanksLost, log
from crjax.host import machine
from crjax.protocol.buffers import Segments
from crjax.protocol.messages import Readiness
from crjax.runtime.coordinator import Coordinator
from crjax.runtime.hosts.host_list import HostList, Slots, name_hosts
from crjax.runtime.hosts.host_monitor import HostMonitor
from crjax.runtime.hosts.launch import Launch
from crjax.runtime.hosts.launch_manager import LaunchManager
from crjax.runtime.hosts.probe import Probe
from crjax.runtime.launch.rank_group import Deadlines, RankOptions
from crjax.runtime.launch.remote import check_launcher
from crjax.runtime.launch.self_started import StartedRanks
from crjax.runtime.reconfiguration import JobSpec
from crjax.runtime.replies import Reduced, Waiting

POLL_SECONDS = 0.01  # while there is no launch to call
T = TypeVar("T")


class HostGroup(Deadlines):
    """Starts workers on the listed hosts, and runs jobs on them with a `Coordinator`'s methods.

    Creating it checks the hosts, and `start` begins the first launch. Later changes of the hosts
    are noticed during its calls, each of which returns within about a second.

    Args:
        data_paths: gives the files that workers read.

    Raises:
        InputError: if a host is not set up, or too few answer.
    """

    def __init__(
        self,
        hosts: HostList,
        workers: int,
        options: RankOptions,
        data_paths: Callable[[], Sequence[str]],
    ) -> None:
        super().__init__(options.timeout_seconds)
        _check_launching(hosts, workers, options.heal)
        self._heal = options.heal
        self._monitor = HostMonitor(hosts, lambda name: Probe(name, data_paths(), hosts.in_slurm))

        def start(slots: Slots, start_seconds: float) -> Launch:
            log.info("Starting workers on %s", name_hosts(slots))
            names = {name: self._monitor.hostname(name) for name in slots}
            return Launch(slots, names, options, hosts.in_slurm, start_seconds)

        self._launches = LaunchManager(self._monitor, start, workers=workers, options=options)
        self._spec: JobSpec | None = None
        self._is_accepted = False  # whether the caller has validated the answers to that job
        self._model: Segments | None = None
        self._round_launch: Launch | None = None  # the one that has the open round's model
        self._check_hosts(hosts)

    def start(self) -> None:
        self._launches.start_first()

    @property
    def root(self) -> StartedRanks:
        return self._launches.latest.root

    @property
    def coordinator(self) -> Coordinator:
        return self._launches.latest.coordinator

    @property
    def processes(self) -> dict[int, tuple[str, int]]:
        """Each rank's host and process id."""
        return self._launches.latest.processes

    def connect(self) -> None:
        """Wait until there is a launch whose ranks have started."""
        self.await_start(lambda: self._on_current(lambda launch: launch.root.processes()))

    def stop(self) -> Waiting | None:
        self._spec, self._is_accepted = None, False
        return self._on_current(lambda launch: launch.coordinator.stop(), is_between_rounds=True)

    def begin(self, spec: JobSpec) -> None:
        self._spec = spec

    def ready(self) -> dict[int, Readiness] | Waiting:
        def ready(launch: Launch) -> dict[int, Readiness] | Waiting:
            if self._spec and launch.spec is not self._spec:
                if self._heal:  # it may have taken over since `stop`
                    launch.coordinator.stop()
                launch.coordinator.begin(self._spec)
                launch.spec = self._spec
            return launch.coordinator.ready()

        return self._on_current(ready)

    def accept_job(self) -> None:
        """After `ready`: the job is to run, so every later launch needs it before it takes over."""
        self._is_accepted = True

    def reduce(
        self, model: Segments | None, step: int, evaluation_only: bool, out: np.ndarray
    ) -> Reduced | Waiting:
        """`Coordinator.reduce`. A launch that takes over in mid-round begins the round again."""
        if model is not None:
            self._model, self._round_launch = model, None

        def reduce(launch: Launch) -> Reduced | Waiting:
            unsent = None if launch is self._round_launch else self._model
            self._round_launch = launch
            return launch.coordinator.reduce(unsent, step, evaluation_only, out)

        answer = self._on_current(reduce, is_between_rounds=model is not None)
        if isinstance(answer, Reduced):
            self._model = self._round_launch = None
        return answer

    def close(self, reusable: bool = True) -> None:
        """End every launch and probe, and wait until their processes are gone."""
        self._monitor.cancel_probes()
        self._launches.close()

    def _check_hosts(self, hosts: HostList) -> None:
        problems = self._monitor.probe_and_wait(hosts.slots, until_set_up_error=True)
        errors = [x.problem for x in problems.values() if x.is_set_up_error]
        silent = [x.problem for x in problems.values() if not x.is_set_up_error]
        if errors:
            raise InputError("\n".join(map(str, errors)))
        if silent and not (self._heal and self._monitor.usable):
            advice = "" if self._heal else " With heal=true, a run starts on the hosts that answer."
            raise InputError("\n".join(map(str, silent)) + f" Start it, or leave it out.{advice}")
        for problem in silent:
            log.warning("%s The run starts without it.", problem)

    def _on_current(
        self, call: Callable[[Launch], T | Waiting], is_between_rounds: bool = False
    ) -> T | Waiting:
        """Make a call on the current launch, if there is one and it has not been lost."""
        launches = self._launches
        try:
            launches.update(self._spec if self._is_accepted else None, is_between_rounds)
            if launches.current:
                return launches.call_current(call)
        except RanksLost as error:
            if self._heal or not (lost := self._lost_hosts()):
                raise
            raise RanksLost(
                f"A host was lost. {lost} With heal=true, training goes on with the others."
            ) from error
        time.sleep(POLL_SECONDS)
        return Waiting({}, is_launching=True)

    def _timeout_advice(self) -> str:
        return self._lost_hosts() or super()._timeout_advice()

    def _lost_hosts(self) -> str:
        """Probe the hosts, and say which of them do not answer."""
        problems = self._monitor.probe_and_wait(self._monitor.usable)
        return " ".join(str(answer.problem) for answer in problems.values())


def _check_launching(hosts: HostList, workers: int, heal: bool) -> None:
    """Check that this process can start workers on other hosts, and that they have the slots."""
    if machine.world_rank():
        raise InputError(
            "hosts does not go with mpirun or srun, since crjax then starts the workers itself. "
            "Run the program without a launcher, or leave hosts out."
        )
    check_launcher()
    if (slots := sum(hosts.slots.values())) < workers and not heal:
        raise InputError(
            f"The scheme has {workers} workers, but the hosts have {slots} slot{'s' * (slots > 1)} "
            f"({name_hosts(hosts.slots)}). Add hosts or slots, use fewer workers, or set heal=true "
            "to start on the slots that there are."
        )
