"""Writing in a thread, so that no round waits for the disk."""

import threading
from collections.abc import Callable

Write = Callable[[], None]


class BackgroundWrites:
    """Runs writes of which each outdates the last. One that is still waiting is then dropped."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._thread: threading.Thread | None = None
        self._waiting: Write | None = None
        self._error: Exception | None = None

    def submit(self, write: Write) -> None:
        with self._lock:
            if self._thread:
                self._waiting = write
            else:
                # A thread keeps its arguments until it ends, and a write holds large arrays.
                self._thread = threading.Thread(target=self._run, args=[[write]])
                self._thread.start()

    def wait(self) -> None:
        """Wait until the last write is done, and raise the error of one that has failed."""
        if thread := self._thread:
            thread.join()
        self.raise_error()

    def raise_error(self) -> None:
        if self._error:
            raise self._error

    def _run(self, first: list[Write]) -> None:
        write: Write | None = first.pop()
        while write:
            try:
                if not self._error:
                    write()
            except Exception as error:
                self._error = error
            with self._lock:
                write, self._waiting = self._waiting, None
                if write is None:
                    self._thread = None
