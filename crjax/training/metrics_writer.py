"""The thread that measures steps and writes them down, so that no round waits for either."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from crjax.gradient.jaxprs import jax_settings, with_settings
from crjax.training.loop import State, Step
from crjax.training.storage.run_writer import RunWriter

Metrics = dict[str, Any]
Measuring = Callable[[Callable[[], bool]], Metrics]
"""Work that adds to a step's metrics. It may give up once its argument returns False."""


class MetricsWriter:
    """It does its tasks in order, and is at most `most_behind` steps behind."""

    def __init__(
        self, archive: RunWriter | None, watch: Callable[[Metrics], None], most_behind: int
    ) -> None:
        self._archive, self._watch, self._most_behind = archive, watch, most_behind
        self._thread = ThreadPoolExecutor(1)
        self._reports: deque[Future[None]] = deque()
        self._settings = jax_settings()
        self._wanted = object()
        self.failure: tuple[Exception, State] | None = None
        """The first error, and the state up to which all is written down."""

    def measure(self, work: list[Measuring]) -> Future[Metrics] | None:
        wanted = self._wanted

        def measured() -> Metrics:
            found: Metrics = {}
            with with_settings(self._settings):
                for part in work:
                    found |= part(lambda: self._wanted is wanted) if self._wanted is wanted else {}
            return found

        return self._thread.submit(measured) if work else None

    def give_up_measuring(self) -> None:
        """Of the steps so far."""
        self._wanted = object()

    def report(self, step: Step, measured: Future[Metrics] | None) -> None:
        if not (self._archive or measured or self._reports):
            self._report(step.metrics, step.before, None)  # quicker than waking the thread
        else:
            self._reports.append(
                self._thread.submit(self._report, step.metrics, step.before, measured)
            )

    def keep_up(self) -> None:
        """Wait if the thread lags too far, and raise what went wrong in it."""
        reports = self._reports
        while reports and (reports[0].done() or len(reports) > self._most_behind):
            reports.popleft().result()
        if self.failure:
            raise self.failure[0]

    def finish(self) -> None:
        try:
            for report in self._reports:
                report.result()
        finally:
            self.give_up_measuring()
            self._thread.shutdown()

    def _report(self, metrics: Metrics, before: State, measured: Future[Metrics] | None) -> None:
        if self.failure:
            return
        try:
            metrics |= measured.result() if measured else {}
            if self._archive:
                self._archive.add(metrics, before)
            self._watch(metrics)
        except Exception as error:
            self.failure = error, before
