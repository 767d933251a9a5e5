"""A clock for timeouts, which does not count the time for which the process was suspended."""

import time
from collections.abc import Callable

LEAST_START_SECONDS = 600  # the time that ranks get to start, however short `timeout_seconds` is
LONGEST_STEP = 0.6  # a loop that waits reads the clock about every half second


class AwakeClock:
    """Counts the seconds for which a loop has been waiting, and leaves out a suspension.

    The system's clock runs on while a process is stopped. So in a long gap between two readings,
    either this process was stopped, or rank 0 was and has not answered the loop's call.
    """

    def __init__(
        self, now: Callable[[], float] = time.monotonic, longest_step: float = LONGEST_STEP
    ) -> None:
        self._now, self._longest_step = now, longest_step
        self._read_at, self._seconds = now(), 0.0

    def seconds(self) -> float:
        """The time since the clock was made."""
        before, self._read_at = self._read_at, self._now()
        self._seconds += min(self._read_at - before, self._longest_step)
        return self._seconds


def wait_awake(wait: Callable[[float], object], seconds: float) -> bool:
    """`wait(seconds)`, such as an event's, with no suspension counted. False if it timed out."""
    clock = AwakeClock()
    while not wait(min(LONGEST_STEP / 2, seconds)):
        if clock.seconds() >= seconds:
            return False
    return True
