"""Work beside a thread that passes messages."""

import sys
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

BRISK_SECONDS = 2e-4  # by default, a thread that runs Python keeps another waiting for 5 ms


class Sideline:
    """One thread, which does its tasks in order."""

    def __init__(self, on_done: Callable[[], None] = lambda: None) -> None:
        self._thread, self._on_done = ThreadPoolExecutor(1), on_done

    def submit(self, work: Callable[[], Any]) -> Future[Any]:
        future = self._thread.submit(_briskly, work)
        future.add_done_callback(lambda _: self._on_done())
        return future


def _briskly(work: Callable[[], Any]) -> Any:
    before = sys.getswitchinterval()
    sys.setswitchinterval(min(before, BRISK_SECONDS))
    try:
        return work()
    finally:
        sys.setswitchinterval(before)
