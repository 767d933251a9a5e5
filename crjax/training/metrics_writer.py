"""The thread that measures steps and writes their metrics, so that no round waits for either."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from crjax.loss.jaxprs import jax_settings, with_settings
from crjax.runs.state import Metrics
from crjax.training.run_writer import RunWriter, Save
from crjax.training.step import StepRecord

MOST_HELD_STEPS = 2  # whose parameters wait to be measured or saved

IsWanted = Callable[[], bool]
"""Returns False once the measurements have been cancelled."""
Measurement = Callable[[IsWanted], Metrics]
"""Work that adds to a step's metrics, such as validation. If cancelled, it may return nothing."""


class MetricsWriter:
    """Runs measurements and writes metrics in one thread, in the order of the steps.

    `on_metrics` gets each line once it is written.
    """

    def __init__(self, writer: RunWriter | None, on_metrics: Callable[[Metrics], None]) -> None:
        self._writer, self._on_metrics = writer, on_metrics
        self._thread = ThreadPoolExecutor(1)
        self._last: Future[None] | None = None
        self._holding: deque[Future[None]] = deque()
        self._settings = jax_settings()
        self._is_cancelled = False
        self._error: BaseException | None = None

    def write(self, step: StepRecord, measurements: list[Measurement]) -> None:
        """Write the step's metrics with those of the measurements, and then what else is due."""
        saves = self._writer.saves_due(step) if self._writer else []
        if not (self._writer or measurements) and (not self._last or self._last.done()):
            self._write(step.metrics, [], [])  # quicker than waking the thread
            return
        self._last = self._thread.submit(self._write, step.metrics, measurements, saves)
        if measurements or saves:
            self._holding.append(self._last)

    def wait_for_room(self) -> None:
        """Wait if the thread holds too many steps, and raise any error that occurred in it."""
        while len(self._holding) > MOST_HELD_STEPS:
            self._holding.popleft().result()
        self.raise_error()

    def raise_error(self) -> None:
        if self._error:
            raise self._error

    def cancel_measurements(self) -> None:
        self._is_cancelled = True

    def wait(self) -> None:
        """Wait until every line is written."""
        if self._last:
            self._last.result()

    def finish(self) -> None:
        """Write the remaining lines, and end the thread."""
        try:
            self.wait()
        finally:
            self.cancel_measurements()  # in case that wait was interrupted
            self._thread.shutdown()

    def _is_wanted(self) -> bool:
        return not (self._is_cancelled or self._error)

    def _write(self, metrics: Metrics, measurements: list[Measurement], saves: list[Save]) -> None:
        # A line is written even if it could not be measured, since its step has been taken.
        try:
            for measurement in measurements:
                with with_settings(self._settings):
                    metrics.update(measurement(self._is_wanted) if self._is_wanted() else {})
        except BaseException as error:
            self._error = self._error or error
        try:
            if self._writer:
                self._writer.add(metrics, saves)
            self._on_metrics(metrics)
        except Exception as error:
            self._error = self._error or error
