"""The one way to run: `crjax.train`, `crjax.simulate` and configs all use a `Trainer`."""

import signal
from collections.abc import Callable
from contextlib import ExitStack, closing, nullcontext, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import optax

from crjax.errors import InputError, Stop, log
from crjax.host import machine
from crjax.loss.checks.optimizers import extra_arguments
from crjax.loss.inputs import check_arrays, refuse_train_state
from crjax.loss.prepared import PreparedProblem
from crjax.loss.problem import Problem
from crjax.pytrees import PyTree
from crjax.reducers.reducer import Reducer
from crjax.rows.batches import as_rows
from crjax.runs.best_params import require_metric
from crjax.runs.epoch_history import StepsTaken
from crjax.runs.identity import FROM_PYTHON, RunDescription, RunIdentity
from crjax.runs.optimizer_state import evaluation_point, setting_values
from crjax.runs.restoring import compare, started_state
from crjax.runs.result import Result, ResumeInfo
from crjax.runs.state import Metrics, TrainingState
from crjax.runs.stored_run import StoredRun
from crjax.runtime.fault_policy import survival_advice
from crjax.schemes import Scheme
from crjax.training import interrupts, repeated_draws
from crjax.training.adapters import adapter_for, copy_of_state
from crjax.training.continuing import require_result, state_after
from crjax.training.edited_params import edited_params
from crjax.training.evaluation import BatchLoss, GradientError, Validation, user_measurement
from crjax.training.loop import TrainingLoop
from crjax.training.metrics_writer import Measurement
from crjax.training.model_memory import check_model_fits
from crjax.training.options import CheckedOptions
from crjax.training.progress import Progress, describe_devices, is_interactive
from crjax.training.run_writer import RunWriter
from crjax.training.step import LineSearchStepper, Stepper, StepRecord, first_state
from crjax.training.ties import Ties


class Trainer:
    """One training run on a reducer's problem, with real or simulated ranks.

    The reducer computes the adapter's version of the problem. Before and after the run, and during
    a callback, it holds the user's version.

    Args:
        params, optimizer, **given: as for `crjax.train`.
        description: what the run's folder records beyond those.
    """

    def __init__(
        self,
        reducer: Reducer,
        params: PyTree,
        optimizer: optax.GradientTransformation,
        description: RunDescription = FROM_PYTHON,
        **given: Any,
    ) -> None:
        options = CheckedOptions(**given)
        refuse_train_state(params)
        if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
            raise InputError(f"optimizer is {optimizer!r}. Pass optax.adam(0.1), or its like.")
        if options.state is None and isinstance(options.start, Result):
            options.state = options.start.state
        _check_state(reducer.problem, options)
        problem = reducer.problem.reread()  # the program may have changed any of it in place
        if (sampling := options.sampling(problem.sampling)) != problem.sampling:
            problem = problem.changed(sampling=sampling)
        if options.validation is not None:
            rows = as_rows(options.validation, by_name=True, name="validation")[0]
            description = replace(
                description, others={**description.others, "validation rows": rows}
            )
        self._reducer, self._options, self._description = reducer, options, description
        self._params = params
        self._shows_progress = is_interactive() if options.progress is None else options.progress
        self._adapter = adapter = adapter_for(problem, params, options.state, options.trainable)
        self._ties = Ties.of(adapter.params)
        self._optimizer = self._ties.optimizer(optimizer)
        self._user_problem = reducer.problem = problem
        self.problem: Problem = adapter.adapt(problem)
        """The problem that the steps compute."""
        check_model_fits(adapter.params, optimizer, problem.scheme, reducer.idle_local_workers)
        self.fresh: TrainingState = first_state(adapter.params, self._optimizer, adapter.state)
        """The state before step 0, until the run begins."""
        evaluation_point(self.fresh.params, self.fresh.optimizer)  # it may refuse
        self._first_settings = setting_values(self.fresh.optimizer)
        self.steps_taken = StepsTaken()
        self._batch_loss, self._gradient_error = BatchLoss(), GradientError()
        self._validation = None if options.validation is None else Validation(options.validation)
        self._writer: RunWriter | None = None

    def difference_from(self, stored: StoredRun) -> str | None:
        """Why a stored run's results are not those of this run, in words, or None."""
        identity = self._identity(self.fresh)
        difference = compare(stored, identity, self.fresh, self._optimizer)[0]
        return difference or identity.metric_mismatch(stored.identity)

    def run(self) -> Result:
        """Take the remaining steps, and save the last state however the run ends.

        The folder stays as it was until the ranks have accepted the loss.
        """
        options, metrics = self._options, list[Metrics]()
        with ExitStack() as stack:
            if options.output:
                writer = RunWriter(options.output, options, self._identity(self.fresh))
                self._writer = stack.enter_context(closing(writer))
            self._loop = TrainingLoop(
                self._find_start(),
                self._writer,
                measurements=self._measurements,
                callback=self._call_back if options.callback else None,
            )
            del self.fresh  # it may be large
            draws = repeated_draws.first_draws(self.problem)
            repeated_draws.warn_if_draws_repeat(self._loop.state, draws)
            display = None
            if self._shows_progress:
                display = stack.enter_context(closing(Progress()))

            def on_metrics(line: Metrics) -> None:
                metrics.append(line)
                if display:
                    display.show(line, self._total_steps)

            try:
                self._take_steps_and_save(on_metrics)
            except BaseException as error:
                vars(error)["result"] = self._result(metrics)
                error.add_note("The exception's `result` holds the parameters and metrics so far.")
                raise
            finally:
                self.steps_taken.count = self._loop.state.step
                repeated_draws.remember_end(self._loop.state, draws)
        return self._result(metrics)

    def _take_steps_and_save(self, on_metrics: Callable[[Metrics], None]) -> None:
        writer, loop, status = self._writer, self._loop, "failed"
        if writer and writer.finished_steps == loop.state.step == self._total_steps:
            return
        with interrupts.handled_if_default() if writer else nullcontext():
            self._reducer.problem = self.problem
            try:
                self._prepare()
                loop.run(self._stepper, on_metrics)
                status = "finished"
            except KeyboardInterrupt:
                status = "interrupted"
                _explain_sigterm(self.problem.scheme)
                raise
            finally:
                with interrupts.deferred():
                    self._reducer.problem = self._user_problem
                    if writer:
                        entries = {"dead": self._reducer.dead, "total_steps": self._total_steps}
                        writer.finish(loop.state, status, entries)

    def _identity(self, like: TrainingState, earlier: RunIdentity | None = None) -> RunIdentity:
        loss_fn, trace = self._user_problem.loss_fn, self._reducer.delays.path
        return RunIdentity(self.problem, like, self._description, loss_fn, trace, earlier)

    def _find_start(self) -> TrainingState:
        """The folder's newest checkpoint, or else the option `start`, or else the fresh state."""
        options, start, writer = self._options, self._options.start, self._writer
        state = writer.restore(self.fresh, self._optimizer) if writer else None
        resuming = state is not None
        if state is None and isinstance(start, Result):
            state = state_after(start, self.fresh)
            require_result("params", *map(self._adapter.values_of, (self._params, start.params)))
            if options.update_state:
                require_result("state", options.state, start.state)
        elif state is None and isinstance(start, Path):
            identity = writer.identity if writer else self._identity(self.fresh)
            state = started_state(StoredRun(start), identity, self.fresh, self._optimizer)
        state, sampler = state or self.fresh, self.problem.sampler
        history = options.earlier_history(resuming=resuming)
        history = self.steps_taken.history = history.continued(sampler, state.step, resuming)
        done = max(state.step, (writer and writer.finished_steps) or 0)
        options.check_length(done, sampler.counting_from(history.epoch_start))
        if history.epoch_start != self._user_problem.epoch_start:
            self._set_problem(self._user_problem)
        self._total_steps: int = options.total_steps(self.problem.sampler)
        if state.step:
            log.info("%-15s at step %d", "resuming", state.step)
        # A checkpoint may be from a run in which these parameters were not tied.
        return state._replace(params=self._ties.equalized(state.params))

    def _prepare(self) -> None:
        """Compile everything, wait until the ranks are ready, and begin to write."""
        reducer, state = self._reducer, self._loop.state
        keywords = extra_arguments(self._optimizer, state.params)
        stepper_class = LineSearchStepper if "value_fn" in keywords else Stepper
        self._stepper = stepper_class(
            reducer,
            self._optimizer,
            keywords=keywords,
            total_steps=self._total_steps,
            ties=self._ties,
            next_state=partial(self._adapter.next_state, self._options.update_state),
        )
        self._stepper.prepare(state, self._compile_measurements)
        ranks = reducer.describe_ranks()
        if devices := describe_devices(ranks):
            show = print if self._shows_progress else log.info
            show(f"{'devices':15} {devices}")
        if self._writer:
            entries = {"ranks": ranks, "transport": reducer.transport}
            entries |= self.steps_taken.history.manifest_entries()
            self._writer.begin(state.step, self.problem, entries)

    def _compile_measurements(self, prepared: PreparedProblem) -> None:
        state = self._loop.state
        if self._validation:
            self._validation.prepare(prepared, state)
        if not self.problem.scheme.exact:
            self._batch_loss.prepare(prepared, state)

    def _measurements(self, step: StepRecord) -> list[Measurement]:
        options, problem, number = self._options, self.problem, step.before.step
        work = [] if problem.scheme.exact else [self._batch_loss.measurement(step)]
        if options.verify_every and number % options.verify_every == 0:
            work.append(self._gradient_error.measurement(step))
        is_evaluated = options.evaluates(number, problem.sampler, self._total_steps)
        if is_evaluated and (self._validation or options.evaluate):
            after = step.after
            point = evaluation_point(after.params, after.optimizer)
            state = copy_of_state(after.state)
            if self._validation:
                work.append(self._validation.measurement(step, point, state))
            if options.evaluate:
                arguments = self._model_at(point, state), self._adapter.user_part(state)
                work.append(user_measurement(options.evaluate, *arguments, step.metrics))
        if is_evaluated and options.keep_best and not options.callback:
            work.append(partial(require_metric, options.keep_best, step.metrics))
        return work

    def _call_back(self, metrics: Metrics) -> None:
        """Call the user's callback, which may use the cluster, and even change it."""
        reducer, self.steps_taken.count = self._reducer, self._loop.state.step
        reducer.problem = self._user_problem
        try:
            self._call_back_and_keep_edits(metrics)
        finally:
            if reducer.problem is not self._user_problem:
                self._continue_with(reducer.problem)
        reducer.problem = self.problem

    def _call_back_and_keep_edits(self, metrics: Metrics) -> None:
        """Call the callback with a model of its own, since other threads may read the run's."""
        assert self._options.callback
        state = self._loop.state
        point = evaluation_point(state.params, state.optimizer)
        model = self._model_at(point, state.state)

        def keep_edits() -> None:
            returned = self._adapter.params_of(model)
            params = edited_params(state.params, given=point, returned=returned, ties=self._ties)
            if params is not None:
                self._loop.state = state._replace(params=params)

        try:
            self._options.callback(metrics, model)
        except Stop:
            keep_edits()
            raise
        except BaseException:
            with suppress(InputError):  # the callback's own error matters more
                keep_edits()
            raise
        keep_edits()

    def _continue_with(self, problem: Problem) -> None:
        """Take the remaining steps on a callback's problem, whose epochs may be of a new length."""
        step, self._user_problem = self._loop.state.step, problem
        if step == self._total_steps and not self._writer:
            return
        history = self.steps_taken.history = self.steps_taken.history.continued(
            problem.sampler, step
        )
        self._set_problem(problem)
        if self._writer:
            identity = self._identity(self._loop.state, self._writer.identity)
            self._writer.continue_as(step, identity, history)
        if problem.sampler.epochs and step < self._total_steps:
            self._total_steps = self._options.total_steps(self._user_problem.sampler)
            self._stepper.total_steps = self._total_steps

    def _set_problem(self, problem: Problem) -> None:
        """Make this the user's problem, with its epochs counted as the run's history says."""
        epoch_start = self.steps_taken.history.epoch_start
        if problem.epoch_start != epoch_start:
            problem = problem.changed(epoch_start=epoch_start)
        self._user_problem = self._reducer.problem = problem
        self.problem = self._adapter.adapt(problem)

    def _model_at(self, params: PyTree, state: PyTree) -> PyTree:
        return self._ties.share(self._adapter.model(params, state))

    def _result(self, metrics: list[Metrics]) -> Result:
        state = self._loop.state
        return Result(
            params=self._model_at(evaluation_point(state.params, state.optimizer), state.state),
            metrics=metrics,
            state=self._adapter.user_part(state.state),
            step=state.step,
            optimizer_state=state.optimizer,
            origin=ResumeInfo(state.params, self._first_settings, self.steps_taken.history),
            transport=self._reducer.transport,
        )


def _explain_sigterm(scheme: Scheme) -> None:
    """Say at once why the launcher may be ending the run, since its SIGKILL follows."""
    is_from_launcher = machine.world_rank() and not machine.ulfm_enabled()
    if is_from_launcher and interrupts.terminating_signal() == signal.SIGTERM:
        with suppress(OSError):  # the output is gone if the launcher has ended
            advice = survival_advice(scheme)
            log.warning("SIGTERM came. If mpirun sent it because a worker died: %s", advice)


def _check_state(problem: Problem, options: CheckedOptions) -> None:
    if options.update_state is None:
        problem.loss.require("state", options.state)
    elif options.state is None or not callable(options.update_state):
        raise InputError(
            "update_state must be a function of (state, params, aux), and needs a first state. "
            "Pass both state= and update_state=."
        )
    if options.output:
        check_arrays("state", options.state, "is saved in checkpoints", "Keep the rest elsewhere.")
