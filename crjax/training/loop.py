"""The training loop: a step, its measurements, the callback, and its line of metrics."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import jax

from crjax.errors import NotFinite, Stop
from crjax.host.freed_memory import release_freed_memory
from crjax.loss.prepared import PreparedProblem
from crjax.pytrees import Leaves
from crjax.runs.state import Metrics, TrainingState
from crjax.training import interrupts
from crjax.training.adapters import copy_of_state
from crjax.training.metrics_writer import Measurement, MetricsWriter
from crjax.training.run_writer import RunWriter
from crjax.training.step import Stepper, StepRecord


class _LastStep(NamedTuple):
    """What is kept of a step: a state with a finite loss and gradient, and the problem."""

    before: TrainingState
    prepared: PreparedProblem

    def check(self) -> None:
        """Compare the workers' program with `jax.grad`, at this step's parameters and rows."""
        self.prepared.check(self.before.params, self.before.step, self.before.state)


class TrainingLoop:
    """Takes a run's steps, and knows the state to keep however the run ends.

    Without a callback, a step's measurements overlap with the following steps.

    Args:
        measurements: gives the work that adds to a step's metrics.
        callback: is called with `state` just after the step. To edit the parameters, it replaces
            `state`.
    """

    def __init__(
        self,
        start: TrainingState,
        writer: RunWriter | None,
        *,
        measurements: Callable[[StepRecord], list[Measurement]],
        callback: Callable[[Metrics], None] | None,
    ) -> None:
        self.state = start
        """The state after the last step."""
        self._writer, self._measurements, self._callback = writer, measurements, callback
        self._first_step = start.step
        self._last_step: _LastStep | None = None
        self._reported: dict[str, object] = {}

    def run(self, stepper: Stepper, on_metrics: Callable[[Metrics], None]) -> None:
        """Take the remaining steps. `on_metrics` gets each line once it is written, in any thread.

        Raises:
            NotFinite: and `state` goes back to the last one with a finite loss and gradient.
        """
        lines = MetricsWriter(self._writer, on_metrics)
        try:
            with suppress(Stop):
                self._take_steps(stepper, lines)
            self._check_last_step()
            lines.wait()
        except KeyboardInterrupt:
            lines.cancel_measurements()
            if self._writer:  # now, since the user's `evaluate` cannot be cancelled
                self._writer.save_if_terminated(self.state)
            raise
        except NotFinite:
            self.state = self._last_step.before if self._last_step else self.state
            raise
        finally:
            self._last_step = None
            lines.finish()
        lines.raise_error()

    def _take_steps(self, stepper: Stepper, lines: MetricsWriter) -> None:
        # The loop needs a function of its own. In Python 3.13.0, a KeyboardInterrupt at the jump
        # back of a `while` skips every `except` and `finally` of the function that holds it.
        while self.state.step < stepper.total_steps:
            self._take_step(stepper, lines)
            lines.wait_for_room()
            interrupts.check()

    def _take_step(self, stepper: Stepper, lines: MetricsWriter) -> None:
        # `update_state` and the callback may edit the loss's state in place.
        start = self.state
        self.state = start._replace(state=copy_of_state(start.state))
        opened = stepper.begin(start)
        if self._last_step and self._last_step.prepared.traced is not opened.round.prepared.traced:
            self._last_step.check()  # it was the last with its loss
        unused = self._drop_last_step() if opened.is_known_finite else []
        step = stepper.finish(opened, unused)._replace(before=self.state)
        self._complete(step.metrics)
        measurements = self._measurements(step)
        if self._callback is None:
            with interrupts.deferred():
                self._last_step, self.state = _LastStep(step.before, step.prepared), step.after
                lines.write(step, measurements)
            return
        for measurement in measurements:
            step.metrics.update(measurement(lambda: True))
        try:
            self._last_step, self.state = _LastStep(step.before, step.prepared), step.after
            self._callback(step.metrics)
        finally:
            step.metrics["step"] = step.before.step  # a resumed run finds its lines by this
            with interrupts.deferred():
                lines.write(step, [])

    def _drop_last_step(self) -> Leaves:
        """Returns the leaves of the optimizer state that it began with, unless others see them."""
        last, self._last_step = self._last_step, None
        # The first state may be the user's, and a checkpoint's is read by another thread.
        shared = self._first_step, self._writer and self._writer.checkpoint_step
        if last is None or last.before.step in shared:
            return []
        return jax.tree.leaves(last.before.optimizer)

    def _check_last_step(self) -> None:
        if last := self._last_step:  # the comparison can use the memory of its optimizer state
            self._last_step, last = None, last._replace(before=last.before._replace(optimizer=None))
            release_freed_memory(self.state.nbytes)
            last.check()

    def _complete(self, metrics: Metrics) -> None:
        # Every round describes its tree, and only the first step on that tree reports it.
        for key in "heal", "placement":
            if (entry := metrics.pop(key, None)) and entry is not self._reported.get(key):
                metrics[key] = self._reported[key] = entry
        if self._writer:
            metrics["elapsed"] += self._writer.elapsed_before
