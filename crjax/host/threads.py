"""Work beside a thread that passes messages."""

import sys
from collections.abc import Callable
from concurrent import futures  # its executor loads on first use, which an exiting Python forbids
from typing import Any

BRISK_SECONDS = 2e-4  # by default, a thread that runs Python keeps another waiting for 5 ms


class BackgroundExecutor:
    """One thread, which does its tasks in order."""

    def __init__(self, on_done: Callable[[], None] = lambda: None) -> None:
        self._thread, self._on_done = futures.ThreadPoolExecutor(1), on_done

    def submit(self, work: Callable[[], Any]) -> futures.Future[Any]:
        future = self._thread.submit(_briskly, work)
        future.add_done_callback(lambda _: self._on_done())
        return future


def _briskly(work: Callable[[], Any]) -> Any:
    if (before := sys.getswitchinterval()) < 2 * BRISK_SECONDS:
        return work()  # another sideline has set it, and puts it back
    sys.setswitchinterval(BRISK_SECONDS)
    try:
        return work()
    finally:
        sys.setswitchinterval(before)
