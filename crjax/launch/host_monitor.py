"""Keeps track of which listed hosts can run workers: it probes them, and follows the hostfile."""

import math
import time
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass

from crjax.errors import InputError, log
from crjax.launch.host_list import HostList, Slots
from crjax.launch.hostfile_follower import HostfileFollower
from crjax.launch.probe import Answer, Probe
from crjax.launch.report import Report

LONGEST_RETRY_SECONDS = 120.0
URGENT_RETRY_SECONDS = 1.0  # while no host is left
MOST_PROBES = 64  # at a time
MOST_PROBLEMS = 5  # in one message
STABLE_SECONDS = 300.0  # a host that has been usable for so long starts again with short delays


@dataclass
class _Host:
    """What is known about one listed host."""

    answer: Answer | None = None  # the latest
    is_being_checked: bool = False
    probe: Probe | None = None  # of that check, once its turn has come
    failures: int = 0
    changed_at: float = 0.0  # when it last became usable, or failed

    @property
    def report(self) -> Report | None:
        """None unless it is usable."""
        return self.answer.report if self.answer else None

    @property
    def retry_seconds(self) -> float:
        """The delay before the next probe: 0 after the first failure, and then growing."""
        if self.failures < 2:
            return 0.0
        return min(LONGEST_RETRY_SECONDS, 2.0 ** min(self.failures - 1, 30))


class HostMonitor:
    """A host is usable if it is listed, its last probe succeeded, and it has not been lost since.

    Nothing happens between its calls, and only `probe_and_wait` waits.

    Args:
        probe: starts a check of the host with this name.
    """

    def __init__(
        self,
        hosts: HostList,
        probe: Callable[[str], Probe],
        now: Callable[[], float] = time.monotonic,
    ) -> None:
        self._list, self._probe, self._now = HostfileFollower(hosts, now), probe, now
        self._hosts = {name: _Host() for name in hosts.slots}
        self._is_reporting = False

    @property
    def usable(self) -> Slots:
        reports = self.reports
        return {name: count for name, count in self._list.slots.items() if name in reports}

    @property
    def reports(self) -> dict[str, Report]:
        """Those of the usable hosts."""
        return {name: host.report for name, host in self._hosts.items() if host.report}

    @property
    def is_probing(self) -> bool:
        """Whether a host is being probed, other than one that has failed repeatedly."""
        return any(
            x.is_being_checked and (x.report or x.failures < 2) for x in self._hosts.values()
        )

    @property
    def confirmed(self) -> Slots:
        """The usable hosts that are not being probed."""
        return {
            name: count
            for name, count in self.usable.items()
            if not self._hosts[name].is_being_checked
        }

    def problems(self) -> dict[str, Answer]:
        """The answers of the listed hosts that are not usable."""
        return {name: x.answer for name, x in self._hosts.items() if x.answer and not x.report}

    def probe_and_wait(
        self, names: Iterable[str], until_set_up_error: bool = False
    ) -> dict[str, Answer]:
        """Probe these hosts, and return the `problems`. No probe goes on afterwards."""
        try:
            self.recheck(names)
            while any(host.is_being_checked for host in self._hosts.values()):
                self._collect_answers()
                if until_set_up_error and any(x.is_set_up_error for x in self.problems().values()):
                    break
                self._start_probes()
                time.sleep(0.005)
        finally:
            self.cancel_probes()
        return self.problems()

    def check_at_start(self, may_leave_out: bool) -> None:
        """Probe every host. Raises if one is not set up, or if one fails that must not."""
        problems = self.probe_and_wait(self._hosts, until_set_up_error=True).values()
        if errors := [answer for answer in problems if answer.is_set_up_error]:
            raise InputError(list_problems(errors))
        if problems and not (may_leave_out and self.usable):
            advice = "" if may_leave_out else "\nWith heal=true, a run starts on the other hosts."
            raise InputError(list_problems(problems) + advice)
        if problems:
            log.warning("%s\nThe run starts on the other hosts.", list_problems(problems))

    def recheck(self, names: Iterable[str]) -> None:
        """Probe these hosts, as soon as few enough others are probed.

        They stay as usable as they are until they answer.
        """
        for name in names:
            if host := self._hosts.get(name):
                host.is_being_checked = True
        self._start_probes()

    def restart_probes(self, names: Collection[str]) -> None:
        """`recheck`, for hosts on which something has happened since any earlier probe began."""
        for name in self._hosts.keys() & names:
            self._cancel(self._hosts[name])
        self.recheck(names)

    def mark_lost(self, name: str, problem: str) -> None:
        """Leave a host out, until a probe after its next delay succeeds."""
        if name in self.reports:
            self._cancel(self._hosts[name])
            self._note(name, Answer(problem=problem))

    def poll(self) -> None:
        """Take in the hostfile's changes and the probes' answers, and start the probes now due."""
        self._is_reporting = True
        self._list.poll()
        for name in self._hosts.keys() - self._list.slots.keys():
            self._cancel(self._hosts.pop(name))
        self._hosts = {name: self._hosts.get(name) or _Host() for name in self._list.slots}
        self._collect_answers()
        longest, now = math.inf if self.usable else URGENT_RETRY_SECONDS, self._now()
        self.recheck(
            name
            for name, host in self._hosts.items()
            if not host.report and now >= host.changed_at + min(longest, host.retry_seconds)
        )

    def cancel_probes(self) -> None:
        for host in self._hosts.values():
            self._cancel(host)

    def _start_probes(self) -> None:
        waiting = [name for name, x in self._hosts.items() if x.is_being_checked and not x.probe]
        free = MOST_PROBES - sum(host.probe is not None for host in self._hosts.values())
        for name in sorted(waiting, key=lambda name: self._hosts[name].failures)[:free]:
            self._hosts[name].probe = self._probe(name)

    def _collect_answers(self) -> None:
        for name, host in self._hosts.items():
            if host.probe and (answer := host.probe.answer()):
                host.probe, host.is_being_checked = None, False
                self._note(name, self._unless_listed_twice(name, answer))

    def _unless_listed_twice(self, name: str, answer: Answer) -> Answer:
        """Open MPI tells hosts apart by what they call themselves."""
        if (new := answer.report) is None:
            return answer
        for other, known in self.reports.items():
            if other == name or known["hostname"] != new["hostname"]:
                continue
            if known["machine"] == new["machine"]:
                problem = "are the same machine. List it under one name."
            else:
                problem = f"both call themselves {new['hostname']}. Give each its own hostname."
            return Answer(problem=f"The hosts {other} and {name} {problem}", is_set_up_error=True)
        return answer

    def _note(self, name: str, answer: Answer) -> None:
        host, now = self._hosts[name], self._now()
        before, host.answer = host.answer, answer
        was_usable = bool(before and before.report)
        if answer.report:
            host.changed_at = host.changed_at if was_usable else now
            return
        if was_usable and now > host.changed_at + STABLE_SECONDS:
            host.failures = 0
        host.failures, host.changed_at = host.failures + 1, now
        is_news = was_usable or not before or (answer.is_set_up_error and answer != before)
        if is_news and self._is_reporting:
            log.warning("%s", answer.problem)

    def _cancel(self, host: _Host) -> None:
        if host.probe:
            host.probe.cancel()
        host.probe, host.is_being_checked = None, False


def list_problems(answers: Collection[Answer]) -> str:
    """The problems of the first few hosts, a line each, and the number of the others."""
    lines = [str(answer.problem) for answer in answers][:MOST_PROBLEMS]
    if more := len(answers) - len(lines):
        lines.append(f"The checks of {more:,} more of the hosts failed too.")
    return "\n".join(lines)
