"""Background threads for work that must not hold up the thread that passes messages."""

import sys
import threading
from collections.abc import Callable
from concurrent import futures  # its executor loads on first use, which an exiting Python forbids
from typing import TypeVar

SWITCH_SECONDS = 2e-4  # by default, a thread that runs Python keeps another waiting for 5 ms
T = TypeVar("T")


class BackgroundExecutor:
    """Runs tasks in order on one thread, and calls `on_done` after each."""

    def __init__(self, on_done: Callable[[], None] = lambda: None) -> None:
        self._thread, self._on_done = futures.ThreadPoolExecutor(1), on_done

    def submit(self, work: Callable[[], T]) -> futures.Future[T]:
        future = self._thread.submit(_with_short_switch_interval, work)
        future.add_done_callback(lambda _: self._on_done())
        return future


def _with_short_switch_interval(work: Callable[[], T]) -> T:
    """Run `work` while Python hands the GIL over often, so that messages are not delayed."""
    if (before := sys.getswitchinterval()) < 2 * SWITCH_SECONDS:
        return work()  # another executor has set it, and puts it back
    sys.setswitchinterval(SWITCH_SECONDS)
    try:
        return work()
    finally:
        sys.setswitchinterval(before)


def in_daemon_thread(work: Callable[[], T]) -> futures.Future[T]:
    """Run `work` in a new thread, for which the end of the program does not wait."""
    future: futures.Future[T] = futures.Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future
