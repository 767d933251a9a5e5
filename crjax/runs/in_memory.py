"""A run from Python, whose parameters and metrics come back to the caller."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from crjax.errors import InputError, RunError, whole_number
from crjax.gradient.dataset import take
from crjax.gradient.layout import PyTree
from crjax.reducers.on_ranks import OnRanks
from crjax.reducers.problem import Problem
from crjax.runs import repeats
from crjax.runs.recorder import Recorder
from crjax.training.evaluation_point import evaluation_point
from crjax.training.loop import first_state

Callback = Callable[[dict[str, Any], PyTree], None] | None
UpdateState = Callable[[PyTree, PyTree, PyTree], PyTree] | None


@dataclass(frozen=True)
class Result:
    params: PyTree
    metrics: list[dict[str, Any]] = field(repr=False)
    """For each step: `step`, `loss`, `round_seconds`, `elapsed`, `used`, and any `aux`."""
    state: PyTree = field(default=None, repr=False)


def train_on(
    reducer: OnRanks,
    params: PyTree,
    optimizer: Any,
    steps: int,
    callback: Callback = None,
    state: PyTree = None,
    update_state: UpdateState = None,
    trainable: Any = None,
) -> Result:
    whole_number("steps", steps, least=0)
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(f"optimizer is {optimizer!r}. Pass one of optax's, as optax.adam(1e-2).")
    outer = reducer.problem
    metrics: list[dict[str, Any]] = []
    _check_state(outer, state, update_state)
    form = _form_of(outer, params, state, trainable)
    recorder = Recorder(optimizer, first_state(form.start[0], optimizer, form.start[1]))
    inner, rows = form.adapt(outer), outer.rows()[:8]
    draws = (inner.loss.seed, rows, take(inner.data, rows)) if inner.draws else None
    if draws:
        repeats.warn_if_continued(recorder.state.params, draws)

    def result(last: bool = False) -> Result:
        now = recorder.state
        point = evaluation_point(now.params, now.optimizer)
        if last and draws and now.step:
            repeats.note_end(point, draws)
        return Result(form.model(point, now.state), metrics, form.own(now.state))

    def watch(line: dict[str, Any]) -> None:
        nonlocal outer, inner
        metrics.append(line)
        if callback:
            reducer.problem = outer  # the callback may use the cluster, and even change it
            try:
                callback(line, result().params)
            finally:
                changed, outer = reducer.problem is not outer, reducer.problem
            reducer.problem = inner = form.adapt(outer) if changed else inner

    result()  # it may refuse, and should before any step
    try:
        reducer.problem = inner
        recorder.run(reducer, steps, watch, follow=partial(form.follow, update_state))
    except (RunError, KeyboardInterrupt) as error:
        recorder.finish(error)
        error.result = result(last=True)  # type: ignore[union-attr]
        error.add_note("The exception's `result` holds the parameters and metrics so far.")
        raise
    finally:
        reducer.problem = outer
    return result(last=True)


class _PlainTraining:
    """What `NnxTraining` does, for parameters that are a plain pytree."""

    def __init__(self, params: PyTree, state: PyTree) -> None:
        self.start = params, state

    def adapt(self, problem: Problem) -> Problem:
        return problem

    def model(self, params: PyTree, state: PyTree) -> PyTree:
        return params

    def own(self, state: PyTree) -> PyTree:
        return state

    def follow(self, update: UpdateState, state: PyTree, params: PyTree, aux: PyTree) -> Any:
        return update(state, params, aux) if update else state, aux


def _form_of(problem: Problem, params: PyTree, state: PyTree, trainable: Any) -> Any:
    nnx = sys.modules.get("flax.nnx")
    if nnx and isinstance(params, nnx.Module):
        from crjax.modules.nnx_loss import NnxTraining

        return NnxTraining(problem, params, state, trainable)
    if trainable is not None:
        raise InputError(
            "trainable picks from an NNX model, and params is none. Pass the trained part as "
            "params, and the rest as frozen."
        )
    return _PlainTraining(params, state)


def _check_state(problem: Problem, state: PyTree, update_state: UpdateState) -> None:
    if update_state is None:
        problem.loss.require("state", state)
    elif state is None or not callable(update_state):
        raise InputError(
            "update_state must be a function of (state, params, aux), and needs a first state. "
            "Pass both state= and update_state=."
        )
