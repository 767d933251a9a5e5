"""A run from Python, whose parameters and metrics come back to the caller."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import wraps
from typing import Any

from crjax.errors import InputError, RunError, whole_number
from crjax.gradient.dataset import take
from crjax.gradient.layout import PyTree
from crjax.reducers.on_ranks import OnRanks
from crjax.runs import repeats
from crjax.runs.recorder import Recorder
from crjax.training.evaluation_point import evaluation_point
from crjax.training.loop import first_state

Callback = Callable[[dict[str, Any], PyTree], None] | None


@dataclass(frozen=True)
class Result:
    params: PyTree
    metrics: list[dict[str, Any]] = field(repr=False)
    """For each step: `step`, `loss`, `round_seconds`, `elapsed`, `used`, and any `aux`."""


def train_on(
    reducer: OnRanks, params: PyTree, optimizer: Any, steps: int, callback: Callback
) -> Result:
    whole_number("steps", steps, least=0)
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(f"optimizer is {optimizer!r}. Pass one of optax's, as optax.adam(1e-2).")
    problem, loss_fn, metrics = reducer.problem, reducer.problem.loss_fn, []
    trained, merge = _trainable(params)
    if merge:
        from crjax.checks.model_state import ForwardPass

        forward = ForwardPass(problem.loss, params, problem.data)
        forward.refuse_draws()
        forward.warn_of_changes()
    recorder = Recorder(optimizer, first_state(trained, optimizer))
    rows = problem.rows()[:8]
    draws = (problem.loss.seed, rows, take(problem.data, rows)) if problem.varies_by_step else None
    if draws:
        repeats.warn_if_continued(recorder.state.params, draws)

    def usable(last: bool = False) -> PyTree:
        point = evaluation_point(recorder.state.params, recorder.state.optimizer)
        if last and draws and recorder.state.step:
            repeats.note_end(point, draws)
        return merge(point) if merge else point

    def watch(line: dict[str, Any]) -> None:
        metrics.append(line)
        if callback:
            callback(line, usable())

    usable()  # it may refuse, and should before any step
    if merge:
        of_params = wraps(loss_fn)(lambda p, batch, **keys: loss_fn(merge(p), batch, **keys))
        reducer.problem = problem.changed(loss_fn=of_params)
    try:
        recorder.run(reducer, steps, watch)
    except (RunError, KeyboardInterrupt) as error:
        recorder.finish(error)
        error.result = Result(usable(last=True), metrics)  # type: ignore[union-attr]
        error.add_note("The exception's `result` holds the parameters and metrics so far.")
        raise
    finally:
        if merge:
            reducer.problem = reducer.problem.changed(loss_fn=loss_fn)
    return Result(usable(last=True), metrics)


def _trainable(params: PyTree) -> tuple[PyTree, Callable[[PyTree], Any] | None]:
    """For an NNX model: its parameters, and the function that puts them back into a copy of it."""
    nnx = sys.modules.get("flax.nnx")
    if nnx is None or not isinstance(params, nnx.Module):
        return params, None
    graph, trained, rest = nnx.split(params, nnx.Param, ...)
    return trained, lambda trained: nnx.merge(graph, trained, rest, copy=True)
