"""Runs a cluster's jobs and rounds on one launch after another.

Open MPI ends a launch that loses a host or its rank 0, and cannot add a host to one. But the caller
is outside the launch, and has the parameters and the data. So in a run that heals, it starts
another whenever that happens or the hosts have changed, beside the present one if that still runs,
and changes over between two rounds. Only if both need the same GPUs does the present one end first.
"""

import math
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

from crjax.errors import RanksLost, RunError, TooManyStragglers, WorkerError, log
from crjax.host import machine
from crjax.host.awake_clock import LEAST_START_SECONDS, AwakeClock
from crjax.launch.host_list import Slots, name_hosts, share_out
from crjax.launch.host_monitor import HostMonitor, list_problems
from crjax.launch.launch import Launch
from crjax.protocol.messages import Readiness
from crjax.runtime.deadlines import RoundTimer, await_start
from crjax.runtime.fault_policy import FaultPolicy
from crjax.runtime.job_spec import JobSpec
from crjax.runtime.root_calls import Reduced, RoundRequest, Waiting

POLL_SECONDS = 0.01  # while there is no launch to call
MOST_LOSSES = 4  # of trees or launches, with no round finished between them
LATE_PROBE_SECONDS = 1.0  # after a loss, a host that answers later joins in another launch
RECHECK_SECONDS = 10.0  # between probes of the hosts of a launch that is not ready, or is silent
START_SECONDS = 60.0  # for MPI to start; it doubles with each launch that fails
FIRST_ATTEMPTS = 4  # before any launch has worked
LONGEST_RELAUNCH_SECONDS = 30.0  # after a launch that failed
REPLACE_DEAD_SECONDS = 60.0  # a launch is replaced for single dead workers only from this age on
T = TypeVar("T")


class LaunchManager:
    """Keeps a `current` launch on the usable hosts, and at most one next launch that gets ready.

    There is only ever the first launch, unless the policy heals and crjax starts the ranks.

    Args:
        monitor: of the hosts, which have just been probed. A run without `hosts` has this machine.
        start: begins a launch with these slots, in which MPI may take so many seconds to start.
        workers: the most that a launch has.
        replaces_dead: whether single dead workers are a reason for a new launch.
    """

    def __init__(
        self,
        monitor: HostMonitor,
        start: Callable[[Slots, float], Launch],
        policy: FaultPolicy,
        *,
        workers: int,
        replaces_dead: bool,
        now: Callable[[], float] = time.monotonic,
    ) -> None:
        self._monitor, self._start, self._now = monitor, start, now
        self._policy, self._timer = policy, RoundTimer(policy)
        self._workers, self._replaces_dead = workers, replaces_dead
        self._restarts = policy.heals and not machine.world_rank()
        self._spec: JobSpec | None = None  # the job that a launch needs before it may take over
        self._activity = "the start"  # what the caller is waiting for
        self._losses: set[object] = set()  # the trees and launches lost since the last round ended
        self.current: Launch | None = None
        self.latest: Launch | None = None
        """The current launch, or while there is none the last one."""
        self._next: Launch | None = None
        self._closing: list[Future[None]] = []
        self._silent_hosts: set[str] = set()  # those of the current launch with no worker present
        self._failures: list[str] = []  # of the launches since the last that took over
        self._suspects: list[str] = []  # the new hosts of those launches, in the order to try them
        self._relaunch_at = self._recheck_at = 0.0
        self._is_confirming = False  # whether the hosts are being probed for the next launch
        # Each is the time since which something has been the case, or else infinity.
        self._first_confirmed = math.inf  # one of those probes has succeeded
        self._outdated_since = math.inf  # the current launch does not match the hosts
        # These two can end the run, and so go by a clock that leaves out a suspension.
        self._awake = AwakeClock(now)
        self._hostless_since = math.inf  # there is neither a launch nor a usable host
        self._interrupted_since = math.inf  # hosts were lost, and no call has finished since

    def start(self) -> None:
        """Begin the first launch. It does not wait."""
        self._start_next(self._monitor.usable)

    def connected(self) -> Launch:
        """The current launch, once there is one whose ranks have started."""
        self._await(lambda launch: launch.find_processes())
        assert self.current
        return self.current

    def install(
        self, spec: JobSpec, meanwhile: Callable[[], None] | None = None
    ) -> dict[int, Readiness]:
        """Stop the workers' job, send them this one, and wait for their answers.

        `meanwhile` is called once, if there is time for it while the workers compile.
        """

        def advance(launch: Launch) -> dict[int, Readiness] | Waiting:
            nonlocal meanwhile
            answer = launch.coordinator.install(spec)
            if meanwhile and launch.coordinator.awaits_only_answers:
                meanwhile()
                meanwhile = None
            return answer

        self._spec, self._activity = None, "the set-up of the job"
        self.update(is_between_rounds=True)
        self.connected()
        log.info("Sending the shards and compiling")
        return self._await(advance)

    def accept(self, spec: JobSpec) -> None:
        """After `install`: the job is to run, so every later launch needs it too."""
        self._spec = spec

    def run_round(self, request: RoundRequest) -> Reduced:
        """Run one round. A launch that takes over begins it again."""

        def advance(launch: Launch) -> Reduced | Waiting:
            return launch.coordinator.advance_round(request)

        self._activity = f"step {request.step}"
        self._timer.begin(request.step)
        try:
            answer = self.call(advance, is_between_rounds=True)
            while isinstance(answer, Waiting):
                self._timer.check(answer)
                answer = self.call(advance)
        except TooManyStragglers as error:
            self._raise_if_hosts_are_lost(error)
            raise
        self._timer.end()
        self._losses.clear()
        return answer

    def call(
        self, call: Callable[[Launch], T | Waiting], is_between_rounds: bool = False
    ) -> T | Waiting:
        """Make a call on the current launch, if there is one and it has not been lost."""
        self.update(is_between_rounds)
        if (launch := self.current) is None:
            if not (self._next or self._restarts):
                raise RanksLost("The ranks have failed to start. Start a new cluster.")
            time.sleep(POLL_SECONDS)
            return Waiting({}, is_launching=True)
        dead = launch.coordinator.detector.dead
        try:
            answer = call(launch)
        except (RanksLost, TooManyStragglers) as error:
            if not self._restarts:
                if isinstance(error, RanksLost):
                    self._raise_if_hosts_are_lost(error)
                raise
            self._on_lost(launch, error)
            return Waiting({}, is_launching=True)
        if not isinstance(answer, Waiting):
            self._interrupted_since = math.inf
            return answer
        if self._policy.heals and launch.coordinator.detector.dead != dead:
            self._note_loss(launch)
        if self._silent_hosts and self._next:
            self._interrupted_since = min(self._interrupted_since, self._awake.seconds())
            return answer._replace(is_launching=True)
        return answer

    def update(self, is_between_rounds: bool) -> None:
        """Take the next step towards a current launch that matches the hosts."""
        if self._restarts:
            self._monitor.poll()
            self._note_silent_hosts()
            self._update_next()
            self._check_deadlines()
        if launch := self._next:
            launch.is_in_background = self.current is not None
            if self._can_take_over(launch) and (is_between_rounds or self._is_urgent):
                self._take_over(launch)

    def close(self, reusable: bool = True) -> None:
        """End every launch and probe, and wait until their processes are gone.

        Args:
            reusable: False if an exception has left the state of the ranks unknown.
        """
        self._monitor.cancel_probes()
        self._closing += [launch.close(reusable) for launch in (self._next, self.current) if launch]
        self._next = self.current = None
        wait(self._closing)

    def _await(self, call: Callable[[Launch], T | Waiting]) -> T:
        return await_start(lambda: self.call(call), self._policy)

    def _on_lost(self, launch: Launch, error: RunError) -> None:
        """Give up the current launch, whose ranks are gone."""
        self._note_loss(launch)
        log.warning("The workers' MPI job has ended, so they are started again.")
        log.debug("%s", error)
        self._interrupted_since = min(self._interrupted_since, self._awake.seconds())
        self._is_confirming = False
        self._monitor.restart_probes(self._monitor.usable)
        self._end_current()
        if self._next and self._next.slots.keys() & self._suspects:
            self._end_next()

    def _note_loss(self, launch: Launch) -> None:
        """Count the deaths on one tree once. Raises if new trees keep dying at the same work."""
        self._losses.add((launch.began, launch.coordinator.switches))
        if len(self._losses) >= MOST_LOSSES:
            raise RunError(
                f"Ranks have died in {len(self._losses)} attempts at {self._activity}, so the run "
                "stops. Look for a row or a computation there that crashes its process or uses up "
                "its memory. Then resume the run."
            )

    def _raise_if_hosts_are_lost(self, error: RunError) -> None:
        """After the last launch has failed: probe the hosts, and name those that fail too."""
        if not self._restarts and (problems := self._monitor.probe_and_wait(self._monitor.usable)):
            raise RanksLost(
                f"A host was lost. {list_problems(problems.values())}\n"
                "With heal=true, training goes on with the others."
            ) from error

    @property
    def _is_urgent(self) -> bool:
        """Whether a host has been lost, so that training may be at a standstill."""
        return self.current is None or bool(self._silent_hosts)

    def _note_silent_hosts(self) -> None:
        if not (launch := self.current):
            return
        absent, before = launch.coordinator.detector.absent, self._silent_hosts
        self._silent_hosts = {x for x in launch.slots if absent and launch.ranks_on(x) <= absent}
        if self._silent_hosts == launch.slots.keys():
            # All may be in one long computation, which a new launch would only begin again.
            self._recheck_if_due(launch)
            self._silent_hosts -= self._monitor.usable.keys()
        for host in self._silent_hosts - before:
            self._monitor.mark_lost(host, f"No worker on the host {host} takes part any more.")
        self._monitor.restart_probes(before - self._silent_hosts)

    def _update_next(self) -> None:
        """Start a launch if one is needed, and give up one that no longer is."""
        now, monitor = self._now(), self._monitor
        if self.current and self._is_up_to_date(self.current):
            self._outdated_since, self._is_confirming = math.inf, False
            self._end_next()
            return
        self._outdated_since = min(self._outdated_since, now)
        if self._next and not self._has_its_slots(self._next):
            self._end_next()
        if self._next:
            self._recheck_if_due(self._next)  # its launcher may wait for ever for a lost host
        elif not monitor.usable or now < self._relaunch_at:
            self._is_confirming = False
        elif not self._is_confirming:
            self._is_confirming, self._first_confirmed = True, math.inf
            monitor.recheck(monitor.usable)
        elif monitor.confirmed:
            self._first_confirmed = min(self._first_confirmed, now)
            is_late = self._is_urgent and now >= self._first_confirmed + LATE_PROBE_SECONDS
            if is_late or not monitor.is_probing:
                self._start_next(monitor.confirmed)

    def _recheck_if_due(self, launch: Launch) -> None:
        if (now := self._now()) >= self._recheck_at:
            self._recheck_at = now + RECHECK_SECONDS
            self._monitor.recheck(launch.slots)

    def _has_its_slots(self, launch: Launch) -> bool:
        """Whether all its hosts are usable, and have as many slots as it uses."""
        usable = self._monitor.usable
        return all(usable.get(host, 0) >= count for host, count in launch.slots.items())

    def _is_up_to_date(self, launch: Launch) -> bool:
        """Whether it has its slots, and a new launch would have no more workers."""
        lost = {rank for host in self._silent_hosts for rank in launch.ranks_on(host)}
        if self._replaces_dead and self._now() >= launch.began + REPLACE_DEAD_SECONDS:
            lost |= launch.coordinator.detector.dead
        possible = min(self._workers, sum(self._monitor.usable.values()))
        return self._has_its_slots(launch) and sum(launch.slots.values()) - len(lost) >= possible

    def _check_deadlines(self) -> None:
        now, timeout = self._awake.seconds(), self._policy.timeout_seconds
        is_hostless = not (self.current or self._next or self._monitor.usable)
        if is_hostless and self._hostless_since == math.inf:
            log.warning("No host is left. The run waits up to %.0f s for one.", timeout)
        self._hostless_since = min(self._hostless_since, now) if is_hostless else math.inf
        if now - self._hostless_since > timeout:
            problems = list_problems(self._monitor.problems().values())
            raise RunError(
                f"No host has been usable for {timeout:.0f} s. {problems}\nResume the run when "
                "one is, or raise timeout_seconds."
            )
        longest = timeout + LEAST_START_SECONDS
        if now - self._interrupted_since > longest:
            raise RunError(
                f"No launch of the workers has finished a round in {longest:.0f} s. "
                f"`crjax doctor --hosts` checks the set-up. {''.join(self._failures[-1:])}"
            )

    def _start_next(self, usable: Slots) -> None:
        seconds = self._policy.start_seconds
        if self._restarts:  # another attempt can follow
            seconds = min(seconds, START_SECONDS * 2 ** min(len(self._failures), 30))
        # One at a time, so that a host on which MPI cannot start does not keep the others out.
        suspects = [host for host in self._suspects if host in usable]
        may_try_one = self.current is not None or len(suspects) == len(usable)
        left_out = suspects[1:] if may_try_one else suspects
        slots = {x: count for x, count in usable.items() if x not in left_out}
        self._next = self._start(share_out(slots, self._workers), seconds)
        self._is_confirming, self._recheck_at = False, self._now() + RECHECK_SECONDS

    def _can_take_over(self, launch: Launch) -> bool:
        """Advance the next launch, or give it up if it has failed. Returns whether it is ready."""
        spec = self._spec
        try:
            if not launch.is_idle():
                return False
        except RunError as error:
            self._on_failure(launch, error, is_outdated=launch.spec not in (spec, None))
            return False
        if not self._validate(launch):
            self._end_next()
            return False
        if spec and self.current and self.current.gpu_hosts & launch.gpu_hosts:
            log.warning("Training pauses, since the new workers need the memory of the GPUs.")
            self._interrupted_since = min(self._interrupted_since, self._awake.seconds())
            self._end_current()
        if launch.gpu_hosts and not all(closing.done() for closing in self._closing):
            return False
        if spec and launch.spec is not spec:
            launch.install(spec)
            return False
        # Without a job its hosts are unchecked, and a bad one would fail the caller's next job.
        return launch.spec is not None or self.current is None

    def _on_failure(self, launch: Launch, error: RunError, is_outdated: bool) -> None:
        """Give up the next launch. Raises the error if another launch would not help."""
        self._end_next()
        if not isinstance(error, RanksLost | TooManyStragglers | WorkerError):
            if is_outdated:  # the caller may have changed that job's arrays since
                return
            raise error
        is_last_attempt = not self.latest and len(self._failures) + 1 >= FIRST_ATTEMPTS
        if is_last_attempt or not self._restarts:
            raise error
        self._note_failure(str(error))
        if isinstance(error, TooManyStragglers) and self.current is None:  # all workers have died
            self._note_loss(launch)
        if isinstance(error, WorkerError) and error.rank:
            host = launch.processes[error.rank][0]
            self._monitor.mark_lost(host, f"The host {host} cannot run the job. {error}")
            return
        log.warning(
            "The workers did not start on %s, so they are started again. %s",
            name_hosts(launch.slots),
            error,
        )
        new = [host for host in launch.slots if host not in (self.latest or launch).slots]
        self._suspects = [*(host for host in self._suspects if host not in new), *new]
        for host in new:
            self._monitor.mark_lost(host, f"The host {host} is new, and may be the cause.")

    def _note_failure(self, text: str) -> None:
        delay = min(LONGEST_RELAUNCH_SECONDS, 2 ** min(len(self._failures), 10) - 1)
        self._failures.append(text)
        self._relaunch_at = self._now() + delay

    def _take_over(self, launch: Launch) -> None:
        if self.latest:
            log.warning("Training goes on with %s.", name_hosts(launch.slots))
        if self._spec:
            launch.coordinator.record_heal(max(0.0, self._now() - self._outdated_since))
        self._end_current()
        self.current = self.latest = launch
        self._next, self._failures, self._outdated_since = None, [], math.inf
        if launch.slots.keys() & self._suspects:  # the others may now be tried together again
            self._suspects = []

    def _validate(self, launch: Launch) -> bool:
        """Whether its workers agree with the caller. A host that differs is left out."""
        answers, launch.answers, is_valid = launch.answers, {}, True
        for host in launch.slots if answers else ():
            assert launch.spec
            try:
                launch.spec.validate(
                    {x: answers[x] for x in launch.ranks_on(host) & answers.keys()}
                )
            except RunError as error:
                self._monitor.mark_lost(host, f"The host {host} is left out. {error}")
                self._note_failure(str(error))
                is_valid = False
        return is_valid

    def _end_current(self) -> None:
        self._end(self.current)
        self.current, self._silent_hosts = None, set()

    def _end_next(self) -> None:
        self._end(self._next)
        self._next = None

    def _end(self, launch: Launch | None) -> None:
        if launch:
            self._closing = [*(x for x in self._closing if not x.done()), launch.close()]
