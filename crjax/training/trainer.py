"""The one way to run: `crjax.train` and configs both build the arguments of a `Trainer`."""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from typing import Any, Protocol

import optax

from crjax.errors import InputError, Stop
from crjax.gradient.layout import PyTree
from crjax.gradient.problem import Problem
from crjax.runtime.reducer import Reducer
from crjax.training import interrupts
from crjax.training.adapters import ModelAdapter, UpdateState, copy_of_state
from crjax.training.edited_params import edited_params
from crjax.training.evaluation import BatchLoss, Validation
from crjax.training.hyperparams import setting_values
from crjax.training.loop import TrainingLoop
from crjax.training.metrics_writer import Measurement
from crjax.training.optimizers import evaluation_point
from crjax.training.options import RunOptions
from crjax.training.result import Result, ResumeInfo
from crjax.training.step import (
    Metrics,
    Penalty,
    StepRecord,
    TrainingState,
    first_state,
    make_stepper,
)
from crjax.training.storage.folder import RunFolder
from crjax.training.storage.identity import RunIdentity
from crjax.training.storage.run_writer import RunWriter
from crjax.training.ties import Ties

Callback = Callable[[Metrics, PyTree], object]
"""The user's `callback(metrics, params)`."""


class RunReducer(Reducer, Protocol):
    """A reducer that a whole run can use: its problem can be replaced, and it has ranks."""

    @property
    def problem(self) -> Problem: ...

    @problem.setter
    def problem(self, problem: Problem) -> None: ...

    @property
    def transport(self) -> str: ...

    @property
    def dead(self) -> tuple[int, ...]: ...

    def describe_ranks(self) -> list[dict[str, Any]]: ...


class Trainer:
    """One training run on a reducer's problem, with real or simulated ranks.

    Making one finds the state to start from, and locks the run's folder until `close`. If that is
    refused, the folder stays as it was.

    The reducer computes the adapter's version of the problem. Before and after the run, and during
    a callback, it holds the user's version.

    Args:
        identity: describes the run for its folder, given the adapted problem and the state before
            step 0. A folder with another identity is not resumed.
        update_state, validation, callback: as for `crjax.train`.
        penalty: is added to the loss at the root.
        ties: the tied parameters; by default those found in the adapter's.
        more_measurements: gives further work for a step's metrics. Its second argument says
            whether the step is one of those that `evaluate_every` picks.
    """

    def __init__(
        self,
        reducer: RunReducer,
        adapter: ModelAdapter,
        optimizer: optax.GradientTransformation,
        options: RunOptions,
        *,
        identity: Callable[[Problem, TrainingState], RunIdentity],
        update_state: UpdateState | None = None,
        validation: PyTree = None,
        callback: Callback | None = None,
        penalty: Penalty | None = None,
        ties: Ties | None = None,
        more_measurements: Callable[[StepRecord, bool], list[Measurement]] | None = None,
    ) -> None:
        self._reducer, self._adapter, self._options = reducer, adapter, options
        self._callback, self._penalty = callback, penalty
        self._more_measurements = more_measurements
        self._ties = ties or Ties.of(adapter.params)
        self._optimizer = self._ties.optimizer(optimizer)
        self._user_problem = reducer.problem
        self.problem: Problem = adapter.adapt(reducer.problem)
        """The problem that the steps compute."""
        self._batch_loss = BatchLoss(adapter.user_part, penalty)
        self._validation = None if validation is None else Validation(validation, adapter.user_part)

        in_lockstep = callback is not None and adapter.user_part(adapter.state) is not None
        is_read_later = options.output or validation is not None or not self.problem.scheme.exact
        self._update_state = update_state
        # In lockstep the loop makes the copies, so that the callback's object stays the state.
        if update_state and is_read_later and not in_lockstep:
            self._update_state = _on_a_copy(update_state)

        fresh = first_state(adapter.params, self._optimizer, adapter.state)
        evaluation_point(fresh.params, fresh.optimizer)  # it may refuse, and should before any step
        self._first_settings = setting_values(fresh.optimizer)
        self._writer: RunWriter | None = None
        if options.output:
            self._writer = RunWriter(
                options.output,
                resume=options.resume,
                checkpoint_every=options.checkpoint_every,
                tensorboard=options.tensorboard,
            )
        try:
            start = self._find_start(fresh, identity)
        except BaseException:
            self.close()
            raise
        self.total_steps: int = options.total_steps(self.problem.sampler)
        """The length of the run. By epochs, it changes if a callback changes the batch size."""
        self._loop = TrainingLoop(
            start,
            self._writer,
            measurements=self._measurements,
            callback=self._call_back if callback else None,
            in_lockstep=in_lockstep,
        )

    @property
    def state(self) -> TrainingState:
        """Where the run stands."""
        return self._loop.state

    def run(
        self,
        on_metrics: Callable[[Metrics], None],
        *,
        on_begin: Callable[[RunFolder], None] | None = None,
        on_end: Callable[[BaseException | None], None] | None = None,
    ) -> None:
        """Take the remaining steps, and save the last state however the run ends.

        Args:
            on_metrics: gets each step's metrics once they are written, in any thread.
            on_begin: for a caller that has checked the loss itself, and adds files to the folder.
                The run then begins to write at once, and calls this before it uses the ranks, which
                a run with no steps left never does. Without it, the folder stays as it is until
                the ranks have accepted the loss.
            on_end: gets the error that ended the steps, or None, before the last state is saved.
        """
        with interrupts.handled_if_default() if self._writer else nullcontext():
            self._reducer.problem, error = self.problem, None
            try:
                if on_begin and self._writer:
                    self._begin_writing(self._writer)
                    on_begin(self._writer.folder)
                if not on_begin or self.state.step < self.total_steps:
                    self._prepare()
                    self._loop.run(self._stepper, on_metrics)
            except BaseException as raised:
                error = raised
                raise
            finally:
                with interrupts.deferred():
                    with suppress(OSError):  # its output is gone if the launcher has ended
                        if on_end:
                            on_end(error)
                    self._reducer.problem = self._user_problem
                    if self._writer:
                        self._writer.finish(self.state, run_status(error), self._reducer.dead)
                error = None  # or this frame and the error would keep each other alive

    def result(self, metrics: list[Metrics]) -> Result:
        """The run as it stands, as `crjax.train` returns it."""
        state = self.state
        return Result(
            params=self._model_at(evaluation_point(state.params, state.optimizer)),
            metrics=metrics,
            state=self._adapter.user_part(state.state),
            step=state.step,
            optimizer_state=state.optimizer,
            origin=ResumeInfo(state.params, self._first_settings, self._history),
            transport=self._reducer.transport,
        )

    def close(self) -> None:
        """Unlock the folder."""
        if self._writer:
            self._writer.close()

    def _find_start(
        self, fresh: TrainingState, identity: Callable[[Problem, TrainingState], RunIdentity]
    ) -> TrainingState:
        """The folder's newest checkpoint, or else the option `start`, or else `fresh`."""
        options, sampler, checkpoint = self._options, self.problem.sampler, None
        if self._writer:
            checkpoint = self._writer.restore(fresh, self._optimizer, identity(self.problem, fresh))
        resuming = checkpoint is not None
        state = checkpoint or options.state_of_start(fresh, self._optimizer)
        earlier = options.earlier_history(resuming=resuming)
        self._history = earlier.continued(sampler, state.step, resuming=resuming)
        options.check_length(state.step, sampler.counting_from(self._history.epoch_start))
        if self._history.epoch_start != self._user_problem.epoch_start:
            self._set_problem(self._user_problem)
        # A checkpoint may be from a run in which these parameters were not tied.
        return state._replace(params=self._ties.equalized(state.params))

    def _prepare(self) -> None:
        """Compile everything, and wait until the ranks are ready."""
        self._stepper = make_stepper(
            self._reducer,
            self._optimizer,
            self.state.params,
            total_steps=self.total_steps,
            penalty=self._penalty,
            advance_state=self._advance_state,
        )
        prepared = self._stepper.prepare(self.state)
        if self._validation:
            self._validation.prepare(prepared, self.state)
        if not self.problem.scheme.exact:
            self._batch_loss.prepare(prepared, self.state)
        if writer := self._writer:
            if not writer.has_begun:
                self._begin_writing(writer)
            ranks, transport = self._reducer.describe_ranks(), self._reducer.transport
            writer.folder.write_manifest(status="running", ranks=ranks, transport=transport)

    def _begin_writing(self, writer: RunWriter) -> None:
        writer.begin(self.state.step, self.problem, self._history, self._reducer.transport)

    def _advance_state(self, state: PyTree, params: PyTree, aux: PyTree) -> tuple[PyTree, PyTree]:
        adapter = self._adapter
        return adapter.next_state(state, params, aux, self._update_state), adapter.user_part(aux)

    def _measurements(self, step: StepRecord) -> list[Measurement]:
        problem = self.problem
        evaluates = self._options.evaluates(step.before.step, problem.sampler, self.total_steps)
        work = [] if problem.scheme.exact else [self._batch_loss.measurement(step)]
        if self._validation and evaluates:
            work.append(self._validation.measurement(step))
        if self._more_measurements:
            work += self._more_measurements(step, evaluates)
        return work

    def _call_back(self, metrics: Metrics) -> bool:
        """Call the user's callback. Returns whether it has changed the reducer's problem."""
        reducer = self._reducer
        reducer.problem = self._user_problem  # the callback may use the cluster, and even change it
        try:
            self._call_back_and_keep_edits(metrics)
        finally:
            changed = reducer.problem is not self._user_problem
            self._user_problem = reducer.problem
        if changed and self.state.step < self.total_steps:
            self._continue_with(self._user_problem)
        reducer.problem = self.problem
        return changed

    def _call_back_and_keep_edits(self, metrics: Metrics) -> None:
        """Call the callback with a model of its own, since other threads may read the run's."""
        assert self._callback
        state = self.state
        point = evaluation_point(state.params, state.optimizer)
        model = self._model_at(point)

        def keep_edits() -> None:
            returned = self._adapter.params_of(model)
            params = edited_params(state.params, given=point, returned=returned, ties=self._ties)
            if params is not None:
                self._loop.state = state._replace(params=params)

        try:
            self._callback(metrics, model)
        except Stop:
            keep_edits()
            raise
        except BaseException:
            with suppress(InputError):  # the callback's own error matters more
                keep_edits()
            raise
        keep_edits()

    def _model_at(self, params: PyTree) -> PyTree:
        return self._ties.share(self._adapter.model(params, self.state.state))

    def _continue_with(self, problem: Problem) -> None:
        """Take the remaining steps on a callback's problem, whose epochs may be of a new length."""
        history = self._history.continued(problem.sampler, self.state.step)
        if self._writer and history != self._history:
            self._writer.folder.write_manifest(**history.manifest_entries())
        self._history = history
        self._set_problem(problem)
        if problem.sampler.epochs:
            self.total_steps = self._options.total_steps(self._user_problem.sampler)
            self._stepper.total_steps = self.total_steps

    def _set_problem(self, problem: Problem) -> None:
        """Make this the user's problem, with its epochs counted as the run's history says."""
        if problem.epoch_start != self._history.epoch_start:
            problem = problem.changed(epoch_start=self._history.epoch_start)
        self._user_problem, self.problem = problem, self._adapter.adapt(problem)


def run_status(error: BaseException | None) -> str:
    """The manifest's `status` for a run that ended with this error, or with none."""
    if error is None:
        return "finished"
    return "interrupted" if isinstance(error, KeyboardInterrupt) else "failed"


def _on_a_copy(update_state: UpdateState) -> UpdateState:
    """Protects a state that another thread still saves or validates from being edited in place."""
    return lambda state, params, aux: update_state(copy_of_state(state), params, aux)
