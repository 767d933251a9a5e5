"""Finds out within a round which workers have stopped answering.

A worker answers a ping even while it computes, so a slow worker can be told from a frozen one.
`runtime/failure_detector.py` decides, over a much longer time, which ranks a heal leaves out.
"""

import math
from collections import deque

from crjax.protocol.messages import Ping
from crjax.protocol.node import Link
from crjax.protocol.plan import Plan

LEAST_TIMEOUT = 0.05  # seconds; a worker that computes reads its messages every 0.02
ROUND_SHARE = 0.05  # the timeout is at least this part of a round
SLOWEST_ANSWERS = 2  # and at least so many times as long as the slowest recent answer
PINGS_PER_SECOND = 2000  # the most that the root repeats to workers that do answer


class Liveness:
    """Pings workers, and counts those that do not answer in time as silent.

    A worker has at most one unanswered ping, so nothing piles up for a frozen one.
    """

    def __init__(self, link: Link, plan: Plan) -> None:
        self._link, self._job = link, plan.job
        self._least_interval = plan.tree.workers / PINGS_PER_SECOND
        self.silent: set[int] = set()
        """The workers that missed the timeout or died, and have not been heard from since."""
        self._pinged_at: dict[int, float] = {}
        self._waiting_since: dict[int, float] = {}  # for those that are not silent, oldest first
        self._answer_seconds: deque[float] = deque([0.0], maxlen=50)
        self.timeout = LEAST_TIMEOUT

    @property
    def interval(self) -> float:
        """The least time between two pings to a worker that answers."""
        return max(self.timeout, self._least_interval)

    def begin_round(self, round_seconds: float, turn_seconds: float, now: float) -> None:
        """Set the timeout, from a usual round and from how long a worker may wait for a core."""
        slowest = SLOWEST_ANSWERS * max(self._answer_seconds)
        self.timeout = max(LEAST_TIMEOUT, ROUND_SHARE * round_seconds, slowest, turn_seconds)
        # The root has not been listening since the last round.
        self._waiting_since = dict.fromkeys(self._waiting_since, now)
        self._pinged_at = dict.fromkeys(self._pinged_at, math.nan)

    def ping(self, position: int, now: float) -> None:
        if position not in self._pinged_at and position not in self.silent:
            self._pinged_at[position] = self._waiting_since[position] = now
            self._link.send_message(position, Ping(self._job))

    def on_answer(self, position: int, now: float) -> None:
        self._waiting_since.pop(position, None)
        if not math.isnan(seconds := now - self._pinged_at.pop(position)):
            self._answer_seconds.append(min(seconds, self.timeout))

    def on_heard(self, position: int, now: float) -> bool:
        """Note any message from a worker. Returns whether it had been silent."""
        was_silent = position in self.silent
        if was_silent and not math.isnan(waited := now - self._pinged_at.get(position, math.nan)):
            # Wait longer for the rest of the round, so that it ends even if every answer is late.
            self.timeout = max(self.timeout, min(2 * self.timeout, 2 * waited))
        self.silent.discard(position)
        self._waiting_since.pop(position, None)
        if position in self._pinged_at:
            self._waiting_since[position] = now
        return was_silent

    def mark_silent(self, position: int) -> None:
        self.silent.add(position)
        self._waiting_since.pop(position, None)

    def timed_out(self, now: float) -> int | None:
        """A worker that has just missed the timeout, if there is one."""
        return next(iter(self._waiting_since)) if now >= self.deadline else None

    @property
    def deadline(self) -> float:
        return next(iter(self._waiting_since.values()), math.inf) + self.timeout
