"""Which workers count as present."""

from collections import Counter

from crjax.collective.answers import Roll
from crjax.collective.root import START_SILENCE
from crjax.errors import log, name_ranks

LEAST_SILENCE = 5.0  # seconds
SILENT_ROUNDS = 4


class Attendance:
    """A rank that has come back is borne with twice as long, so a tree cannot flap for ever."""

    def __init__(self, workers: int, timeout_seconds: float) -> None:
        self._workers, self._longest = set(range(1, workers + 1)), timeout_seconds / 2
        self._returns: Counter[int] = Counter()
        self.dead: set[int] = set()
        self.silent: dict[int, float] = {}
        self.round_seconds: float | None = None  # None until a job has had a round

    @property
    def absent(self) -> set[int]:
        return self.dead.union(self.silent)

    @property
    def present(self) -> set[int]:
        return self._workers - self.absent

    def note(self, roll: Roll) -> None:
        if newly := roll.dead - self.dead:
            log.warning("%s died.", name_ranks(newly).capitalize())
        self.dead, before = roll.dead, self.silent
        self.silent = {
            rank: seconds
            for rank, seconds in roll.silences.items()
            if rank not in self.dead and seconds >= before.get(rank, self._patience(rank))
        }
        for rank in self.silent.keys() - before.keys():
            log.warning("Rank %d has not answered for %.0f s.", rank, self.silent[rank])
        for rank in before.keys() - self.silent.keys() - self.dead:
            log.warning("Rank %d answers again.", rank)
            self._returns[rank] += 1

    def _patience(self, rank: int) -> float:
        usual = START_SILENCE if self.round_seconds is None else SILENT_ROUNDS * self.round_seconds
        return min(self._longest, max(LEAST_SILENCE, usual) * 2 ** min(self._returns[rank], 30))
