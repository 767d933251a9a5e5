"""The root's estimate of each worker's speed, from the times that the workers report."""

import math
from collections import defaultdict, deque
from collections.abc import Collection
from statistics import median, median_high, median_low

from crjax.protocol.node import SlowWorker

WINDOW = 3  # rounds that must agree before an estimate changes
SILENT_ROUNDS = 2
LEAST_CHANGE = 0.08  # as a logarithm; about one block in a worker's share
JITTERS = 4  # times the usual change from round to round: anything less is taken for noise
LEAST_PROBED_SLOWDOWN = 1.25  # one short piece of work is too rough a measure of anything less
LEAST_SECONDS = 0.002  # of a round: a smaller difference is not worth moving work for


class SpeedEstimator:
    """Estimates each worker's slowdown from its timings of the last few rounds.

    `share` is how many blocks with rows a worker has when nobody is slow.
    """

    def __init__(self, workers: int, share: float) -> None:
        self.slowdowns: dict[int, float] = {}
        """Over the usual worker, for those that differ. A new object whenever it changes."""
        self.block_seconds = 0.0
        """The usual worker's seconds for a block."""
        self._ranks, self._share = range(1, workers + 1), share
        self._heard: dict[int, int] = {}  # each rank's latest round
        self._ratios: defaultdict[int, deque[float]] = defaultdict(lambda: deque(maxlen=WINDOW))
        self._scales: deque[float] = deque(maxlen=WINDOW)
        self._jitters: deque[float] = deque(maxlen=2 * WINDOW + 1)
        self._odd_since: dict[int, int] = {}  # the step from which each differs from its estimate
        self._since: dict[int, int] = {}
        self._gone: set[int] = set()

    def forget(self, rank: int) -> None:
        self._gone.add(rank)

    def end_round(
        self, round: int, step: int, block_seconds: dict[int, float], silent: Collection[int]
    ) -> None:
        """Draw the conclusions from a round's timings, and from who did not answer at its end."""
        estimates, ratios = dict(self.slowdowns), self._compare(block_seconds)
        for rank in self._ranks:
            estimate, window = estimates.get(rank, 1.0), self._ratios[rank]
            # A worker that was silent has to show its speed before it gets work again.
            if rank in block_seconds or (rank not in silent and estimate < math.inf):
                self._heard[rank] = round
            silence = round - self._heard.setdefault(rank, round - 1)
            odd_since = self._odd_since.setdefault(rank, step)
            if silence >= SILENT_ROUNDS or rank in self._gone:
                window.clear()
                estimates[rank], self._since[rank] = math.inf, odd_since
            elif estimate == math.inf:
                estimates[rank] = (
                    ratios[rank] if ratios.get(rank, 1) > LEAST_PROBED_SLOWDOWN else 1.0
                )
                # A rank that was silent only for a moment has been slow all along.
                self._since[rank] = odd_since if step - odd_since <= WINDOW + 1 else step
                del self._odd_since[rank]
            elif self._contradicts(window, estimate):
                estimates[rank], self._since[rank] = median(window), self._odd_since.pop(rank)
            elif estimate != 1 and len(window) == WINDOW and not self._differ(median(window), 1):
                estimates[rank] = 1.0
            elif not silence and not self._differ(ratios.get(rank, estimate), estimate):
                del self._odd_since[rank]
        if estimates != self.slowdowns:
            self._adopt(estimates, step)

    def slow(self) -> list[SlowWorker]:
        return [
            SlowWorker(rank, None if slowdown == math.inf else slowdown, self._since[rank])
            for rank, slowdown in sorted(self.slowdowns.items())
            if slowdown > 1
        ]

    def _compare(self, fresh: dict[int, float]) -> dict[int, float]:
        """Each new time over its round's usual one, so that a slow round counts against nobody."""
        estimate = ((seconds, self.slowdowns.get(rank, 1.0)) for rank, seconds in fresh.items())
        if known := [seconds / slowdown for seconds, slowdown in estimate if slowdown < math.inf]:
            self._scales.append(median_low(known))
            self.block_seconds = median(self._scales)
        if not self._scales:
            return {}
        ratios = {rank: seconds / self._scales[-1] for rank, seconds in fresh.items()}
        earlier = ((ratio, self._ratios[rank]) for rank, ratio in ratios.items())
        if changes := [abs(math.log(ratio / window[-1])) for ratio, window in earlier if window]:
            self._jitters.append(median_high(changes))
        for rank, ratio in ratios.items():
            self._ratios[rank].append(ratio)
        return ratios

    def _contradicts(self, window: deque[float], estimate: float) -> bool:
        one_sided = len(window) == WINDOW and not min(window) <= estimate <= max(window)
        return one_sided and all(self._differ(ratio, estimate) for ratio in window)

    def _differ(self, first: float, second: float) -> bool:
        noise = JITTERS * median_low(self._jitters or [0])
        matters = abs(first - second) * self.block_seconds * self._share > LEAST_SECONDS
        return matters and abs(math.log(first / second)) > max(LEAST_CHANGE, noise)

    def _adopt(self, estimates: dict[int, float], step: int) -> None:
        present = [x for rank in self._ranks if (x := estimates.get(rank, 1.0)) < math.inf]
        usual = median_low(present or [1.0])
        if usual != 1:
            self._ratios.clear()
            self._scales = deque((scale * usual for scale in self._scales), WINDOW)
            self.block_seconds *= usual
        scaled = ((rank, estimates.get(rank, 1.0) / usual) for rank in self._ranks)
        slowdowns = {rank: x for rank, x in scaled if x == math.inf or self._differ(x, 1.0)}
        self._since = {rank: self._since.get(rank, step) for rank in slowdowns}
        if slowdowns != self.slowdowns:
            self.slowdowns = slowdowns
