"""How long each worker has not answered the root. Rounds cannot tell, below a silent parent."""

from collections.abc import Callable, Sequence

LEAST_INTERVAL = 0.5
CALLS_A_SECOND = 200
LONGEST_GAP = 0.25  # between two looks at the clock; in a longer one, the root itself was away


class Heartbeats:
    """A worker is not called again until it has answered."""

    def __init__(self, workers: Sequence[int], call: Callable[[int], None], now: float) -> None:
        self._workers, self._call, self._now = workers, call, now
        self._interval = max(LEAST_INTERVAL, len(workers) / CALLS_A_SECOND)
        self._due = 0.0
        self._called: dict[int, float] = {}
        self.clock = 0.0
        """The seconds for which the root has been listening."""

    def advance(self, now: float) -> None:
        self.clock, self._now = self.clock + min(now - self._now, LONGEST_GAP), now
        if self.clock >= self._due:
            self._due = self.clock + self._interval
            for rank in self._workers:
                if rank not in self._called:
                    self._called[rank] = self.clock
                    self._call(rank)

    def on_answer(self, rank: int) -> None:
        self._called.pop(rank, None)

    @property
    def silences(self) -> dict[int, float]:
        return {rank: self.clock - called for rank, called in self._called.items()}
