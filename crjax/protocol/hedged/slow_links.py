"""Finds the workers whose links are so slow that a round is faster without them."""

from collections import defaultdict
from statistics import median
from typing import NamedTuple

from crjax.protocol.node import SlowWorker

LEAST_SLOWDOWN = 2.5
LEAST_SECONDS = 0.02  # of a round: a smaller loss may be the operating system's doing
ROUNDS_TO_AGREE = 2
RETRY_SHARE = 1 / 30  # of the time: what trying a slow link again may cost


class _Exclusion(NamedTuple):
    """Why a worker is left out, and until when."""

    report: SlowWorker
    until: float


class SlowLinkDetector:
    """Compares how fast pieces move on the edges of the routes.

    An edge is slow if either end's link is. A worker has edges to several others in each direction,
    so its own link is to blame only if even the fastest of them is slow.

    Args:
        round_bytes: half of a model and half of a sum, which is what one edge carries in a round.
    """

    def __init__(self, round_bytes: float) -> None:
        self._round_bytes = round_bytes
        self.usual_byte_seconds = 0.0
        """Those of the median edge, or 0 until one has been timed."""
        self._edges: dict[tuple[int, int], float] = {}  # by sender and receiver
        self._suspected: dict[int, int] = {}  # in how many rounds in a row
        self._excluded: dict[int, _Exclusion] = {}

    def note(self, sender: int, byte_seconds: dict[int, float]) -> None:
        """Take a sender's seconds for a byte, by receiver."""
        self._edges |= {(sender, peer): seconds for peer, seconds in byte_seconds.items()}

    @property
    def excluded(self) -> dict[int, SlowWorker]:
        return {position: exclusion.report for position, exclusion in self._excluded.items()}

    def update(self, step: int, worker_seconds: float, now: float) -> None:
        """Draw the conclusions from the times since the last call.

        Args:
            worker_seconds: how much longer computing takes with one worker fewer.
        """
        for position in [x for x, exclusion in self._excluded.items() if now >= exclusion.until]:
            del self._excluded[position]
            self._suspected[position] = ROUNDS_TO_AGREE - 1
        if self._edges:
            self.usual_byte_seconds = median(self._edges.values())
        if len(seconds := self._link_seconds()) < 3:
            return
        usual = median(seconds.values())
        for position, own in seconds.items():
            loss = (own - usual) * self._round_bytes
            if own <= LEAST_SLOWDOWN * usual or loss < worker_seconds + LEAST_SECONDS:
                self._suspected.pop(position, None)
                continue
            self._suspected[position] = self._suspected.get(position, 0) + 1
            if self._suspected[position] >= ROUNDS_TO_AGREE and position not in self._excluded:
                report = SlowWorker(position, own / usual, step, slow_link=True)
                self._excluded[position] = _Exclusion(report, now + loss / RETRY_SHARE)

    def _link_seconds(self) -> dict[int, float]:
        """For each worker, the seconds for a byte in the slower direction of its link."""
        by_end: defaultdict[tuple[int, str], list[float]] = defaultdict(list)
        for (sender, receiver), seconds in self._edges.items():
            by_end[sender, "out"].append(seconds)
            by_end[receiver, "in"].append(seconds)
        self._edges = {}
        found: dict[int, float] = {}
        for (position, _), times in by_end.items():
            if position and len(times) > 1:
                found[position] = max(min(times), found.get(position, 0.0))
        return found
