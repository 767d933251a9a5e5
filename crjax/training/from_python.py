"""Turning the arguments of `crjax.train` into a `Trainer`, and its run into a `Result`."""

import warnings
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING

import numpy as np
import optax

from crjax.errors import InputError
from crjax.gradient.dataset import as_rows, take
from crjax.gradient.inputs import check_arrays, refuse_train_state
from crjax.gradient.layout import PyTree
from crjax.gradient.problem import Problem
from crjax.training.adapters import UpdateState, adapter_for
from crjax.training.optimizers import evaluation_point
from crjax.training.options import RunOptions
from crjax.training.progress import Progress, is_interactive
from crjax.training.result import Result
from crjax.training.step import Metrics, TrainingState
from crjax.training.storage.identity import RunIdentity, digest, loss_digest
from crjax.training.trainer import Callback, RunReducer, Trainer

if TYPE_CHECKING:
    from flax.nnx.filterlib import Filter

_final_digests: set[str] = set()
"""For each run of this process: a digest of its last parameters and of its first random draws."""


def train_on(
    reducer: RunReducer,
    params: PyTree,
    optimizer: optax.GradientTransformation,
    options: RunOptions,
    *,
    state: PyTree = None,
    update_state: UpdateState | None = None,
    trainable: "Filter" = None,
    validation: PyTree = None,
    callback: Callback | None = None,
    progress: bool | None = None,
) -> Result:
    """`crjax.train` on this reducer's problem. The other arguments are those of `crjax.train`."""
    refuse_train_state(params)
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(f"optimizer is {optimizer!r}. Pass optax.adam(0.1), or its like.")
    if callback is not None and not callable(callback):
        raise InputError(f"callback is {callback!r}. Pass a function of (metrics, params).")
    if state is None and isinstance(options.start, Result):
        state = options.start.state
    _check_state(reducer.problem, state, update_state, is_saved=bool(options.output))
    reducer.problem = reducer.problem.reread()  # the program may have changed any of it in place
    if (sampling := options.sampling(reducer.problem.sampling)) != reducer.problem.sampling:
        reducer.problem = reducer.problem.changed(sampling=sampling)
    trainer = Trainer(
        reducer,
        adapter_for(reducer.problem, params, state, trainable),
        optimizer,
        options,
        identity=_identity,
        update_state=update_state,
        validation=validation,
        callback=callback,
    )
    with ExitStack() as stack:
        stack.enter_context(closing(trainer))
        draws = _first_draws(trainer.problem)
        _warn_if_draws_repeat(trainer.state, draws)
        metrics: list[Metrics] = []
        display = None
        if progress or (progress is None and is_interactive()):
            display = stack.enter_context(closing(Progress()))

        def on_metrics(line: Metrics) -> None:
            metrics.append(line)
            if display:
                display.show(line, trainer.total_steps)

        try:
            trainer.run(on_metrics)
        except BaseException as error:
            vars(error)["result"] = trainer.result(metrics)
            error.add_note("The exception's `result` holds the parameters and metrics so far.")
            raise
        finally:
            _remember_end(trainer.state, draws)
    return trainer.result(metrics)


def _check_state(
    problem: Problem, state: PyTree, update_state: UpdateState | None, is_saved: bool
) -> None:
    if update_state is None:
        problem.loss.require("state", state)
    elif state is None or not callable(update_state):
        raise InputError(
            "update_state must be a function of (state, params, aux), and needs a first state. "
            "Pass both state= and update_state=."
        )
    if is_saved:
        check_arrays("state", state, "is saved in checkpoints", "Keep the rest elsewhere.")


def _identity(problem: Problem, fresh: TrainingState) -> RunIdentity:
    return RunIdentity.of(
        data=as_rows(problem.data, by_name=True)[0],
        model={"group_size": problem.group_size, "frozen": digest(problem.frozen)},
        loss_sha256=loss_digest(problem, fresh.params, fresh.state),
    )


def _first_draws(problem: Problem) -> PyTree:
    """Values that tell one sequence of minibatches and keys from another, or None without any."""
    if not problem.draws:
        return None
    sampler = problem.sampler
    rows = np.arange(min(8, sampler.rows)) if sampler.full_batch else problem.rows()[:8]
    return problem.loss.seed, rows, take(problem.arrays.tree, rows)


def _remember_end(state: TrainingState, draws: PyTree) -> None:
    if draws and state.step:
        _final_digests.add(digest((evaluation_point(state.params, state.optimizer), draws)))


def _warn_if_draws_repeat(state: TrainingState, draws: PyTree) -> None:
    """Warn if a run starts at step 0 from where an earlier one with the same draws ended."""
    may_repeat = draws and not state.step and _final_digests
    if may_repeat and digest((state.params, draws)) in _final_digests:
        warnings.warn(
            "These parameters are where an earlier train ended, and this one starts again at "
            "step 0, so the same minibatches and keys come again. Continue from it with "
            "start=result, or give this one another seed.",
            stacklevel=4,
        )
