"""When the root next looks at each worker."""

import heapq
import math
from collections.abc import Callable, Iterable, Iterator


class Timers:
    """One timer for each worker. Its time is worked out late, since most rounds end before any.

    Args:
        least_seconds: no worker is overdue sooner than this after a change that affects it.
    """

    def __init__(self, least_seconds: float) -> None:
        self._least_seconds = least_seconds
        self._times: dict[int, float] = {}
        self._heap: list[tuple[float, int]] = []  # it also has times that have been replaced
        self._changed: set[int] = set()
        self._update_at = math.inf

    @property
    def deadline(self) -> float:
        return min(self._update_at, self._heap[0][0]) if self._heap else self._update_at

    def reset(self, positions: Iterable[int], now: float) -> None:
        """Note that what is expected of these workers has changed."""
        self._changed.update(positions)
        self._update_at = min(self._update_at, now + self._least_seconds)

    def set(self, position: int, time: float) -> None:
        self._times[position] = time
        heapq.heappush(self._heap, (time, position))

    def overdue(
        self, due_at: Callable[[int], float | None], now: float
    ) -> Iterator[tuple[int, float]]:
        """The workers whose timers have run out, each with how long it has been overdue.

        Args:
            due_at: when a worker will be overdue, or None if nothing is expected of it. It is not
                stored, since a reference cycle would keep the round's buffers from being reused.
        """
        if now >= self._update_at:
            for position in sorted(self._changed):
                if (due := due_at(position)) is not None:
                    self.set(position, due)
            self._changed, self._update_at = set(), math.inf
        while self._heap and self._heap[0][0] <= now:
            time, position = heapq.heappop(self._heap)
            if self._times.get(position) != time or (due := due_at(position)) is None:
                continue
            del self._times[position]
            if due > now:
                self.set(position, due)
            else:
                yield position, now - due
