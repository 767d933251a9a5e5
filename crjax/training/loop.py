"""The training loop, which takes steps while earlier ones are still being measured and written."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import NamedTuple

import jax

from crjax.errors import InputError, NotFinite, Stop, WorkerError
from crjax.host.memory import free_memory
from crjax.training import interrupts
from crjax.training.adapters import copy_of_state
from crjax.training.metrics_writer import Measurement, MetricsWriter
from crjax.training.step import Metrics, Stepper, StepRecord, TrainingState
from crjax.training.storage.run_writer import RunWriter

MAX_PENDING_STEPS = 200


class _PendingStep(NamedTuple):
    """A step that has been taken, but not yet committed."""

    record: StepRecord
    measured: Future[Metrics] | None


class TrainingLoop:
    """Takes a run's steps, and knows the state to keep however the run ends.

    While the callback waits for its step's measurements, later steps are taken speculatively. They
    are committed only once the callback has neither stopped the run nor changed it, so the result
    does not depend on timing.

    Args:
        measurements: gives the work that adds to a step's metrics, which another thread does.
        callback: is called with `state` just after the step. It returns whether it has changed the
            problem. To edit the parameters, it replaces `state`.
        in_lockstep: no step begins before the callback of the last is done, since that may edit
            the loss's state in place.
    """

    def __init__(
        self,
        start: TrainingState,
        writer: RunWriter | None,
        *,
        measurements: Callable[[StepRecord], list[Measurement]],
        callback: Callable[[Metrics], bool] | None,
        in_lockstep: bool,
    ) -> None:
        self.state = start
        """The state after the last committed step."""
        self._last_finite = start  # the last state whose loss and gradient have proved finite
        self._writer, self._measurements = writer, measurements
        self._callback, self._in_lockstep = callback, in_lockstep
        self._last_step: StepRecord | None = None  # the last that was committed
        self._reported: dict[str, object] = {}

    def run(self, stepper: Stepper, on_metrics: Callable[[Metrics], None]) -> None:
        """Take the remaining steps. `on_metrics` gets each line once it is written, in any thread.

        Raises:
            NotFinite: and `state` goes back to the last one with a finite loss and gradient.
        """
        max_pending = _steps_that_fit_in_memory(self.state)
        metrics_writer = self._metrics_writer = MetricsWriter(self._writer, on_metrics, max_pending)
        try:
            try:
                self._take_steps(stepper, max_pending=1 if self._in_lockstep else max_pending)
            except Stop:
                metrics_writer.cancel_measurements()
            if self._last_step:
                self._last_step.check()
        except KeyboardInterrupt:
            metrics_writer.cancel_measurements()
            raise
        except NotFinite:
            self.state = self._last_finite
            raise
        finally:
            try:
                metrics_writer.finish()
            finally:
                if metrics_writer.failure:
                    self.state = metrics_writer.failure.state
        metrics_writer.limit_backlog()

    def _take_steps(self, stepper: Stepper, max_pending: int) -> None:
        pending: deque[_PendingStep] = deque()
        newest, metrics_writer = self.state, self._metrics_writer
        while newest.step < stepper.total_steps:
            failure = None
            try:
                step = self._step(stepper, newest)
            except Exception as error:
                failure = error
            else:
                newest = step.after
                pending.append(_PendingStep(step, metrics_writer.measure(self._measurements(step))))
            must_wait = failure or newest.step == stepper.total_steps or len(pending) >= max_pending
            while pending and (must_wait or not self._callback or _is_measured(pending[0])):
                step, measured = pending.popleft()
                problem_changed = self._commit(step, measured)
                if params_edited := self.state is not step.after:
                    max_pending = 1  # it is likely to edit again, and later steps would be wasted
                if problem_changed or params_edited:
                    metrics_writer.cancel_measurements()
                    pending.clear()
                    newest = self.state
                    # The ranks survive these errors, and the step that failed is now discarded.
                    if isinstance(failure, NotFinite | InputError | WorkerError):
                        failure = None
            if failure:
                raise failure
            metrics_writer.limit_backlog()
            interrupts.check()

    def _step(self, stepper: Stepper, start: TrainingState) -> StepRecord:
        """Take one step. What other threads read of its start is safe from the callback's edits."""
        is_read_later = self._writer or not stepper.reducer.problem.scheme.exact
        if not (self._in_lockstep and is_read_later):
            return stepper.step(start)
        copied = copy_of_state(start.state)
        step = stepper.step(start)
        return step._replace(before=step.before._replace(state=copied))

    def _commit(self, step: StepRecord, measured: Future[Metrics] | None) -> bool:
        """Make the step part of the run. Returns whether the callback has changed the problem."""
        if self._last_step and self._last_step.prepared.traced is not step.prepared.traced:
            self._last_step.check()  # it was the last with its loss
        self._last_step = step
        # Every round describes its tree, and only the first step on that tree reports it.
        for key in "heal", "placement":
            if (entry := step.metrics.pop(key, None)) and entry is not self._reported.get(key):
                step.metrics[key] = self._reported[key] = entry
        if self._writer:
            step.metrics["elapsed"] += self._writer.elapsed_before
        if self._callback is None:
            with interrupts.deferred():
                self._last_finite, self.state = step.before, step.after
                self._metrics_writer.write(step, measured)
            return False
        step.metrics.update(measured.result() if measured else {})
        try:
            self._last_finite, self.state = step.before, step.after
            return self._callback(step.metrics)
        finally:
            with interrupts.deferred():
                self._metrics_writer.write(step, None)


def _is_measured(step: _PendingStep) -> bool:
    return step.measured is None or step.measured.done()


def _steps_that_fit_in_memory(state: TrainingState) -> int:
    """How many steps may be pending. Each holds parameters, sums and an optimizer's state."""
    held = (state.params, state.params, state.optimizer)
    size = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(held))
    return max(1, min(MAX_PENDING_STEPS, free_memory() // 8 // max(1, size)))
