"""Taking a run's steps, and keeping track of where it stands however it ends."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax

from crjax.errors import InputError, NotFinite, Stop, WorkerError
from crjax.gradient.prepared import PreparedProblem
from crjax.host.memory import free_memory
from crjax.training import interrupts
from crjax.training.forms import own_copy
from crjax.training.loop import Descent, State, Step
from crjax.training.metrics_writer import Measuring, Metrics, MetricsWriter
from crjax.training.storage.run_writer import RunWriter

MOST_STEPS_HELD = 200


class Hooks(NamedTuple):
    watch: Callable[[Metrics], None]  # sees a step's metrics once they are written, in any thread
    measures: Callable[[Step], list[Measuring]]
    on_ready: Callable[[PreparedProblem], None]
    callback: Callable[[Metrics], bool] | None = None
    """Runs with `state` just after that step. It returns whether it changed what steps compute.
    To edit the parameters, it replaces `state`."""
    in_lockstep: bool = False
    """The callback may edit the loss's state in place, so no step may begin before it is done."""


class Recorder:
    """`state` is where the run stands.

    While a callback waits for its step's measures, later steps go ahead. They count only once the
    callback has neither stopped the run nor changed it, so the result depends on no timing.
    """

    def __init__(self, start: State, archive: RunWriter | None) -> None:
        self.state = self._last_good = start
        self._archive = archive
        self._heal: object = None

    def run(self, descent: Descent, hooks: Hooks) -> None:
        hooks.on_ready(descent.prepare(self.state))
        room = _steps_that_fit(self.state)
        clerk = self._clerk = MetricsWriter(self._archive, hooks.watch, room)
        try:
            self._take_steps(descent, hooks, 1 if hooks.in_lockstep else room)
        except (Stop, KeyboardInterrupt) as ending:
            clerk.give_up_measuring()
            if not isinstance(ending, Stop):
                raise
        finally:
            try:
                clerk.finish()
            finally:
                if clerk.failure:
                    self.state = self._last_good = clerk.failure[1]
        clerk.keep_up()

    def finish(self, error: BaseException | None, **facts: Any) -> None:
        """Settle on the state that is worth keeping. `facts` go into the manifest."""
        self.state = self._last_good if isinstance(error, NotFinite) else self.state
        if self._archive:
            self._archive.finish(self.state, status_after(error), **facts)

    def _take_steps(self, descent: Descent, hooks: Hooks, room: int) -> None:
        unseen: deque[tuple[Step, Future[Metrics] | None]] = deque()
        ahead = self.state
        while ahead.step < descent.steps:
            failure = None
            try:
                step = self._step(descent, ahead, hooks)
            except Exception as error:
                failure = error
            else:
                ahead = step.after
                unseen.append((step, self._clerk.measure(hooks.measures(step))))
            must_wait = failure or ahead.step == descent.steps or len(unseen) >= room
            while unseen and (must_wait or not hooks.callback or _is_ready(unseen[0][1])):
                step, measured = unseen.popleft()
                changed = self._accept(step, measured, hooks.callback)
                if edited := self.state is not step.after:
                    room = 1  # it is likely to edit again, and later steps would be in vain
                if changed or edited:
                    self._clerk.give_up_measuring()
                    unseen.clear()
                    ahead = self.state
                    if isinstance(failure, NotFinite | InputError | WorkerError):  # ranks live on
                        failure = None
            if failure:
                raise failure
            self._clerk.keep_up()
            interrupts.check()

    def _step(self, descent: Descent, start: State, hooks: Hooks) -> Step:
        """One step. What other threads read of its start is safe from the callback's edits."""
        is_read_later = self._archive or not descent.reducer.problem.scheme.exact
        if not (hooks.in_lockstep and is_read_later):
            return descent.step(start)
        kept = own_copy(start.state)
        step = descent.step(start)
        return step._replace(before=step.before._replace(state=kept))

    def _accept(
        self,
        step: Step,
        measured: Future[Metrics] | None,
        callback: Callable[[Metrics], bool] | None,
    ) -> bool:
        # Every round tells how its tree came to be, and only the first to count reports it.
        if (heal := step.metrics.pop("heal", None)) is not self._heal:
            step.metrics["heal"] = self._heal = heal
        if self._archive:
            step.metrics["elapsed"] += self._archive.elapsed_before
        if callback is None:
            with interrupts.deferred():
                self._last_good, self.state = step.before, step.after
                self._clerk.report(step, measured)
            return False
        step.metrics.update(measured.result() if measured else {})
        try:
            self._last_good, self.state = step.before, step.after
            return callback(step.metrics)
        finally:
            with interrupts.deferred():
                self._clerk.report(step, None)


def _is_ready(measured: Future[Metrics] | None) -> bool:
    return measured is None or measured.done()


def _steps_that_fit(state: State) -> int:
    """A step that waits for its measures holds its parameters, its sums and the optimizer's."""
    held = (state.params, state.params, state.optimizer)
    size = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(held))
    return max(1, min(MOST_STEPS_HELD, free_memory() // 8 // max(1, size)))


def status_after(error: BaseException | None) -> str:
    if error is None:
        return "finished"
    return "interrupted" if isinstance(error, KeyboardInterrupt) else "failed"
