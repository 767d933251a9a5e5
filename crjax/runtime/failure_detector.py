"""Which workers count as present."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from crjax.errors import TooManyStragglers, WorkerError, log, name_ranks
from crjax.protocol.messages import Failure
from crjax.runtime.fault_policy import FaultPolicy
from crjax.runtime.root import START_SILENCE
from crjax.runtime.root_calls import WorkerStatus

LEAST_SILENCE = 5.0  # seconds
SILENT_ROUNDS = 4
SET_UP_RATIO = 4  # a worker may take this many times as long to set up as the slowest other


class _SetUp(NamedTuple):
    """A worker's preparation for a job: its imports, its first read and its compilation."""

    job: int
    began: float


class FailureDetector:
    """Decides from heartbeats and from the workers' reports which of them count as present.

    A worker is absent if it is dead, silent, stuck in its set-up, or has failed with an error of
    its machine. Its timeout doubles each time that it returns, so that one unstable machine cannot
    make the tree change over and over.

    Args:
        hosts: by rank.
    """

    def __init__(self, workers: int, policy: FaultPolicy, hosts: Mapping[int, str]) -> None:
        self._hosts = {rank: host for rank, host in hosts.items() if rank}
        self._workers = set(range(1, workers + 1))
        self._longest_timeout = policy.timeout_seconds / 2
        self._answers_in_set_up = policy.heals  # its workers import and compile in another thread
        self._returns: Counter[int] = Counter()
        self._set_ups: dict[int, _SetUp] = {}
        self._stuck: set[int] = set()  # those whose set-up is taking too long
        self._longest_set_up: float | None = None  # of this job; None until a worker is ready
        self._job_has_run = False
        self._round_seconds: float | None = None
        self.dead: set[int] = set()
        self.silent: dict[int, float] = {}
        self.failures: dict[int, Failure] = {}

    @property
    def absent(self) -> set[int]:
        return self.dead.union(self.silent, self._stuck, self.failures)

    @property
    def present(self) -> set[int]:
        return self._workers - self.absent

    def begin_job(self) -> None:
        """Start afresh for a new job, in which a worker that has failed gets another chance."""
        self._longest_set_up, self._job_has_run, self.failures = None, False, {}

    def note_round(self, seconds: float) -> None:
        self._round_seconds, self._job_has_run = seconds, True

    def note(self, status: WorkerStatus) -> None:
        """Update who is absent from the root's latest status."""
        if newly := status.dead - self.dead:
            log.warning("%s died.", name_ranks(newly).capitalize())
        self.dead = status.dead
        self._note_set_ups(status)
        self._note_silences(status)
        self._note_failures(status.failures)

    def note_job_received(self, rank: int, job: int, now: float) -> None:
        """Record that the worker has this job, and begins to import and compile."""
        self._set_ups[rank] = _SetUp(job, began=now)

    def note_job_given_up(self) -> None:
        """Forget the set-ups in the background, which workers will drop without a report."""
        if self._answers_in_set_up:
            self._set_ups = {rank: self._set_ups[rank] for rank in self._stuck}

    def require_a_worker(self) -> None:
        """Raise if no worker can ever be present again in this job."""
        if self.dead == self._workers:
            raise TooManyStragglers("Every worker has died. Start the run again.")
        if self.dead.union(self.failures) == self._workers:
            rank, failure = [*self.failures.items()][-1]
            raise WorkerError(f"Rank {rank} {failure.text}")

    def _note_silences(self, status: WorkerStatus) -> None:
        excused = set() if self._answers_in_set_up else set(self._set_ups)
        before, starting = self.silent, self._answers_in_set_up and not self._job_has_run
        self.silent = {
            rank: seconds
            for rank, seconds in status.silences.items()
            if rank not in self.dead and rank not in excused
            if seconds >= before.get(rank, self._timeout(rank, starting))
        }
        for rank in self.silent.keys() - before.keys():
            log.warning("Rank %d has not answered for %.0f s.", rank, self.silent[rank])
        for rank in before.keys() - self.silent.keys() - self.dead - excused:
            log.warning("Rank %d answers again.", rank)
            self._returns[rank] += 1

    def _note_set_ups(self, status: WorkerStatus) -> None:
        for rank, set_up in [*self._set_ups.items()]:
            if status.reported.get(rank, 0) >= set_up.job:
                del self._set_ups[rank]
                self._longest_set_up = max(self._longest_set_up or 0, status.clock - set_up.began)
        for rank in self._stuck - self._set_ups.keys():
            log.warning("Rank %d has finished its set-up.", rank)
            self._stuck.remove(rank)
            self._returns[rank] += 1
        if self._longest_set_up is None:  # all may be compiling a large model
            return
        for rank in self._set_ups.keys() - self._stuck - self.dead:
            seconds = status.clock - self._set_ups[rank].began
            if seconds > max(self._timeout(rank), SET_UP_RATIO * self._longest_set_up):
                log.warning("Rank %d is not ready after %.0f s of set-up.", rank, seconds)
                self._stuck.add(rank)

    def _note_failures(self, failures: Mapping[int, Failure]) -> None:
        for rank, failure in failures.items():
            if rank in self.failures:
                continue
            for other, earlier in self.failures.items():
                if earlier.machine_cause == failure.machine_cause and self._are_apart(rank, other):
                    raise WorkerError(
                        f"Rank {rank} {failure.text.rstrip()}\n\nRank {other} failed with the same "
                        "kind of error, so its cause is not one machine."
                    )
            log.warning("Going on without rank %d, which %s", rank, failure.text.rstrip())
            self.failures[rank] = failure

    def _are_apart(self, rank: int, other: int) -> bool:
        """Whether two workers count as different machines, which all do if there is one host."""
        is_one_host = len(set(self._hosts.values())) <= 1
        return is_one_host or self._hosts.get(rank) != self._hosts.get(other)

    def _timeout(self, rank: int, starting: bool = False) -> float:
        if starting or self._round_seconds is None:
            usual = START_SILENCE
        else:
            usual = max(LEAST_SILENCE, SILENT_ROUNDS * self._round_seconds)
        return min(self._longest_timeout, usual * 2 ** min(self._returns[rank], 30))
