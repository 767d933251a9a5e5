"""A run from Python, whose parameters and metrics come back to the caller."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from typing import Any

import numpy as np

from crjax.errors import InputError
from crjax.gradient.dataset import as_rows, take
from crjax.gradient.inputs import check_arrays, refuse_train_state
from crjax.gradient.layout import PyTree
from crjax.gradient.prepared import PreparedProblem
from crjax.gradient.problem import Problem
from crjax.runtime.mpi_reducer import MPIReducer
from crjax.training import interrupts, repeats
from crjax.training.batch_loss import BatchLoss
from crjax.training.callbacks import call_back
from crjax.training.evaluation_point import evaluation_point
from crjax.training.forms import UpdateState, check_state, form_of, sparing
from crjax.training.hyperparams import configured
from crjax.training.loop import Descent, State, Step, first_state
from crjax.training.metrics_writer import Measuring, Metrics
from crjax.training.options import RunOptions
from crjax.training.progress import Progress, is_watched
from crjax.training.recorder import Hooks
from crjax.training.result import Result, ResumeInfo
from crjax.training.storage.identity import Identity, digest, loss_digest
from crjax.training.ties import Ties
from crjax.training.validation import Validation

Callback = Callable[[dict[str, Any], PyTree], None] | None


class PythonRun:
    """The arguments are `train`'s.

    The reducer computes the form's `inner` problem. The caller, and so a callback, knows `outer`.
    """

    def __init__(
        self,
        reducer: MPIReducer,
        options: RunOptions,
        params: PyTree,
        optimizer: Any,
        state: PyTree,
        update_state: UpdateState,
        trainable: Any,
        validation: PyTree,
        callback: Callback,
    ) -> None:
        refuse_train_state(params)
        if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
            raise InputError(f"optimizer is {optimizer!r}. Pass optax.adam(0.1), or its like.")
        if callback is not None and not callable(callback):
            raise InputError(f"callback is {callback!r}. Pass a function of (metrics, params).")
        if state is None and isinstance(options.start, Result):
            state = options.start.state
        outer = reducer.problem
        check_state(outer, state, update_state)
        if options.output:
            check_arrays("state", state, "is saved in checkpoints", "Keep the rest elsewhere.")
        if (sampling := options.sampling(outer.sampling)) != outer.sampling:
            outer = reducer.problem = outer.changed(sampling=sampling)
        self._reducer, self._options = reducer, options
        form = self._form = form_of(outer, params, state, trainable)
        self._ties = Ties.of(form.start[0])
        self._optimizer = self._ties.optimizer(optimizer)
        self._outer, self._inner = outer, form.adapt(outer)
        self._callback = callback
        self._in_lockstep = callback is not None and state is not None
        # In lockstep the recorder makes the copies, so that the callback's object stays the state.
        is_shared = options.output or validation is not None or not outer.scheme.exact
        copies = is_shared and not self._in_lockstep
        self._follow = partial(form.follow, sparing(update_state) if copies else update_state)
        self._batch_loss = BatchLoss(shown=form.own)
        self._validation = None if validation is None else Validation(validation, form.own)
        self._metrics: list[Metrics] = []

    def train(self, progress: bool | None) -> Result:
        options, (params, state) = self._options, self._form.start
        fresh = first_state(params, self._optimizer, state)
        evaluation_point(fresh.params, fresh.optimizer)  # it may refuse, and should before any step
        self._configured, self._draws = configured(fresh.optimizer), self._first_draws()
        self._recorder, self._archive, self._history = options.open(
            fresh=fresh,
            optimizer=self._optimizer,
            sampler=self._inner.sampler,
            identity=partial(self._identity, fresh),
            ties=self._ties,
        )
        del fresh
        with ExitStack() as stack:
            if self._archive:
                stack.enter_context(closing(self._archive))
                stack.enter_context(interrupts.borrowed())
            if self._history.epoch_start != self._outer.epoch_start:
                self._adopt(self._outer)
            total = options.total(self._inner.sampler)
            self._descent = Descent(self._reducer, self._optimizer, total, follow=self._follow)
            if self._draws and not self._recorder.state.step:
                repeats.warn_if_continued(self._recorder.state.params, self._draws)
            self._progress = None
            if progress or (progress is None and is_watched()):
                self._progress = stack.enter_context(closing(Progress(total)))
            try:
                self._run()
            except BaseException as error:
                vars(error)["result"] = self._result()
                error.add_note("The exception's `result` holds the parameters and metrics so far.")
                raise
        return self._result()

    def _run(self) -> None:
        callback = self._call_back if self._callback else None
        hooks = Hooks(self._watch, self._measures, self._on_ready, callback, self._in_lockstep)
        self._reducer.problem = self._inner
        try:
            self._recorder.run(self._descent, hooks)
        except BaseException as error:
            self._finish(error)
            raise
        self._finish(None)

    def _finish(self, error: BaseException | None) -> None:
        with interrupts.deferred():
            self._reducer.problem = self._outer
            self._recorder.finish(error, dead=list(self._reducer.dead))

    def _on_ready(self, prepared: PreparedProblem) -> None:
        state, reducer = self._recorder.state, self._reducer
        if self._validation:
            self._validation.prepare(prepared, state)
        if not self._inner.scheme.exact:
            self._batch_loss.prepare(prepared, state)
        if self._archive:
            self._archive.begin(state.step, self._inner, self._history, transport=reducer.transport)
            self._archive.folder.write_manifest(status="running", ranks=reducer.describe_ranks())

    def _measures(self, step: Step) -> list[Measuring]:
        problem = self._inner
        work = [] if problem.scheme.exact else [self._batch_loss.at(step.prepared, step.before)]
        due = self._options.evaluates(step.before.step, problem.sampler, self._descent.steps)
        if self._validation and due:
            work.append(self._validation.after(step))
        return work

    def _watch(self, metrics: Metrics) -> None:
        self._metrics.append(metrics)
        if self._progress:
            self._progress.step(metrics)

    def _call_back(self, metrics: Metrics) -> bool:
        """Returns whether the callback has changed the cluster's problem."""
        assert self._callback
        reducer = self._reducer
        reducer.problem = self._outer  # the callback may use the cluster, and even change it
        try:
            call_back(self._callback, metrics, self._recorder, form=self._form, ties=self._ties)
        finally:
            changed, self._outer = reducer.problem is not self._outer, reducer.problem
        if changed and self._recorder.state.step < self._descent.steps:
            self._go_on_with(self._outer)
        reducer.problem = self._inner
        return changed

    def _go_on_with(self, problem: Problem) -> None:
        """Take the remaining steps on a callback's problem, whose epochs may be of a new length."""
        history = self._history.continued(problem.sampler, self._recorder.state.step)
        if self._archive and history != self._history:
            self._archive.folder.write_manifest(**history.manifest_entries())
        self._history = history
        self._adopt(problem)
        if problem.sampler.epochs:
            self._descent.steps = self._options.total(self._outer.sampler)
            if self._progress:
                self._progress.steps = self._descent.steps

    def _adopt(self, problem: Problem) -> None:
        """Make this the run's problem, with its epochs counted as the history says."""
        if problem.epoch_start != self._history.epoch_start:
            problem = problem.changed(epoch_start=self._history.epoch_start)
        self._outer, self._inner = problem, self._form.adapt(problem)

    def _result(self) -> Result:
        now, form = self._recorder.state, self._form
        point = evaluation_point(now.params, now.optimizer)
        if self._draws and now.step:
            repeats.note_end(point, self._draws)
        origin = ResumeInfo(now.params, self._configured, self._history)
        model, state = self._ties.share(form.model(point, now.state)), form.own(now.state)
        return Result(model, self._metrics, state, now.step, now.optimizer, origin)

    def _first_draws(self) -> PyTree:
        inner = self._inner
        if not inner.draws:
            return None
        rows = (
            np.arange(min(8, inner.sampler.rows)) if inner.sampler.full_batch else inner.rows()[:8]
        )
        return inner.loss.seed, rows, take(inner.arrays.tree, rows)

    def _identity(self, fresh: State) -> Identity:
        return Identity.of(
            data=as_rows(self._outer.data, by_name=True)[0],
            model={"group_size": self._inner.group_size, "frozen": digest(self._inner.frozen)},
            loss_sha256=loss_digest(self._inner, fresh.params, fresh.state),
        )
