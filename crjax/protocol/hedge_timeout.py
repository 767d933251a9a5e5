"""How long a parent waits for a child before it asks the others for that child's rows."""

from collections import defaultdict, deque
from statistics import median
from typing import NamedTuple

SHARE = 0.1  # of the time for computing
LEAST_SECONDS = 0.01  # below this, lateness is mostly the operating system's doing
FIRST_SECONDS = 1.0  # for a child of which nothing is known
REMEMBERED_ROUNDS = 200
WORTHWHILE = 0.25  # the share of rescues that have to win, for eager ones to pay


class _Overrun(NamedTuple):
    """An answer that came later than expected."""

    round: int
    seconds: float
    long: bool  # an eager rescue won, or would have


class HedgeTimeout:
    """Learns what the links add to a child's time, and how much lateness is only noise."""

    def __init__(self) -> None:
        self._lags: defaultdict[int, deque[float]] = defaultdict(lambda: deque(maxlen=5))
        self._overruns: deque[_Overrun] = deque(maxlen=50)

    def lag(self, child: int) -> float | None:
        """How much longer than its ranks' computing this child's answer usually takes."""
        return max(0.0, median(self._lags[child])) if self._lags[child] else None

    def least_lag(self, child: int) -> float:
        return max(0.0, min(self._lags[child], default=0.0))

    def least(self, child: int, computing: float) -> float:
        """A rescue has to cross the same links, so it cannot make up for less than their lag."""
        return max(LEAST_SECONDS, SHARE * computing + (self.lag(child) or 0))

    def seconds(self, round: int, least: float) -> float:
        """The wait past the time at which an answer was expected."""
        first = round - REMEMBERED_ROUNDS
        recent = [overrun for overrun in self._overruns if overrun.round > first]
        outcomes = [overrun.long for overrun in recent if overrun.seconds > least][-12:]
        if outcomes and sum(outcomes) >= WORTHWHILE * len(outcomes):
            return least
        return max([least, *(1.5 * overrun.seconds for overrun in recent if not overrun.long)])

    def note_lag(self, child: int, seconds: float) -> None:
        self._lags[child].append(seconds)

    def note_overrun(self, round: int, seconds: float, least: float, long: bool) -> None:
        if seconds > least / 1.5:
            self._overruns.append(_Overrun(round, seconds, long))

    def forget_overruns(self) -> None:
        """A new plan has found their cause."""
        self._overruns.clear()
