"""The thread that measures steps and writes their metrics, so that no round waits for either."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

from crjax.gradient.jaxprs import jax_settings, with_settings
from crjax.training.step import Metrics, StepRecord, TrainingState
from crjax.training.storage.run_writer import RunWriter

IsWanted = Callable[[], bool]
"""Returns False once a measurement has been cancelled."""
Measurement = Callable[[IsWanted], Metrics]
"""Work that adds to a step's metrics, such as validation. If cancelled, it may return nothing."""


class WriteFailure(NamedTuple):
    """The first error in the thread, and the state up to which everything has been written."""

    error: Exception
    state: TrainingState


class MetricsWriter:
    """Runs measurements and writes metrics in one thread, in the order in which they are given.

    `on_metrics` gets each line once it is written. At most `max_backlog` lines wait for the thread.
    """

    def __init__(
        self, writer: RunWriter | None, on_metrics: Callable[[Metrics], None], max_backlog: int
    ) -> None:
        self._writer, self._on_metrics, self._max_backlog = writer, on_metrics, max_backlog
        self._thread = ThreadPoolExecutor(1)
        self._backlog: deque[Future[None]] = deque()
        self._settings = jax_settings()
        self._cancellations = 0
        self.failure: WriteFailure | None = None

    def measure(self, measurements: list[Measurement]) -> Future[Metrics] | None:
        """Start the measurements of one step. Returns None if there are none."""
        cancellations = self._cancellations

        def is_wanted() -> bool:
            return self._cancellations == cancellations

        def measure_all() -> Metrics:
            metrics: Metrics = {}
            with with_settings(self._settings):
                for measurement in measurements:
                    metrics |= measurement(is_wanted) if is_wanted() else {}
            return metrics

        return self._thread.submit(measure_all) if measurements else None

    def cancel_measurements(self) -> None:
        """Cancel all the measurements that have been started so far."""
        self._cancellations += 1

    def write(self, step: StepRecord, measured: Future[Metrics] | None) -> None:
        """Write the step's metrics, with those of `measured` once they are there."""
        if self._writer or measured or self._backlog:
            task = self._thread.submit(self._write, step.metrics, step.before, measured)
            self._backlog.append(task)
        else:
            self._write(step.metrics, step.before, None)  # quicker than waking the thread

    def limit_backlog(self) -> None:
        """Wait if the thread lags too far, and raise any error that occurred in it."""
        backlog = self._backlog
        while backlog and (backlog[0].done() or len(backlog) > self._max_backlog):
            backlog.popleft().result()
        if self.failure:
            raise self.failure.error

    def finish(self) -> None:
        """Wait until every line is written, and end the thread."""
        try:
            for task in self._backlog:
                task.result()
        finally:
            self.cancel_measurements()
            self._thread.shutdown()

    def _write(
        self, metrics: Metrics, before: TrainingState, measured: Future[Metrics] | None
    ) -> None:
        if self.failure:
            return
        try:
            metrics |= measured.result() if measured else {}
            if self._writer:
                self._writer.add(metrics, before)
            self._on_metrics(metrics)
        except Exception as error:
            self.failure = WriteFailure(error, state=before)
