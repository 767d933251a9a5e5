"""`crjax.train`: the whole loop, on real ranks."""

import sys
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field
from functools import wraps
from typing import TYPE_CHECKING, Any

from crjax.cluster import Cluster
from crjax.coding.schemes import Scheme
from crjax.collective.ranks import serve_if_worker
from crjax.errors import InputError, NotFinite, RunError, whole_number
from crjax.gradient.dataset import take
from crjax.gradient.layout import PyTree
from crjax.training import repeats

if TYPE_CHECKING:
    import optax

Callback = Callable[[dict[str, Any], PyTree], None]


@dataclass(frozen=True)
class Result:
    params: PyTree
    metrics: list[dict[str, Any]] = field(repr=False)
    """For each step: `step`, `loss`, `round_seconds`, `elapsed`, `used`, and any `aux`."""


def train(
    loss_fn: Callable[..., Any],
    params: PyTree,
    optimizer: "optax.GradientTransformation",
    data: PyTree,
    scheme: Scheme,
    steps: int = 100,
    *,
    callback: Callback | None = None,
    **options: Any,
) -> Result:
    """Minimise the mean loss with an optax optimizer, on ranks that end when it returns.

    Args:
        params: any pytree of floats, or an NNX model, of which the `nnx.Param`s are trained.
        callback: called as `callback(metrics, params)` after each step.
        **options: as for `Cluster`, which also describes the other arguments.
    """
    serve_if_worker()
    _check(optimizer, steps)
    with Cluster(loss_fn, data, scheme, **options) as cluster:
        return cluster.train(params, optimizer, steps, callback=callback)


def train_on(
    cluster: Cluster, params: PyTree, optimizer: Any, steps: int, callback: Callback | None
) -> Result:
    from crjax.training.evaluation_point import evaluation_point  # workers need no optax
    from crjax.training.loop import State, descend, first_state

    _check(optimizer, steps)
    loss, data = cluster._loss, cluster._data
    loss_fn, metrics = loss.function, []
    trained, merge = _trainable(params)
    if merge:
        from crjax.training.model_state import ForwardPass

        forward = ForwardPass(loss, params, data)
        forward.refuse_draws()
        forward.warn_of_changes()
    state = last_good = first_state(trained, optimizer)
    rows = cluster.rows()[:8]
    draws = (loss.seed, rows, take(data, rows)) if cluster._varies_by_step else None
    if draws:
        repeats.warn_if_continued(state.params, draws)

    def usable(state: State, last: bool = False) -> PyTree:
        point = evaluation_point(state.params, state.optimizer)
        if last and draws and state.step:
            repeats.note_end(point, draws)
        return merge(point) if merge else point

    usable(state)  # it may refuse, and should before any step
    if merge:
        cluster.use(wraps(loss_fn)(lambda p, batch, **keys: loss_fn(merge(p), batch, **keys)))
    try:
        with closing(descend(cluster, optimizer, state, steps)) as loop:
            for step in loop:
                last_good, state = step.before, step.after
                metrics.append(step.metrics)
                if callback:
                    callback(step.metrics, usable(state))
    except (RunError, KeyboardInterrupt) as error:
        state = last_good if isinstance(error, NotFinite) else state
        error.result = Result(usable(state, last=True), metrics)  # type: ignore[union-attr]
        error.add_note("The exception's `result` holds the parameters and metrics so far.")
        raise
    finally:
        if merge:
            cluster.use(loss_fn)
    return Result(usable(state, last=True), metrics)


def _trainable(params: PyTree) -> tuple[PyTree, Callable[[PyTree], Any] | None]:
    """For an NNX model: its parameters, and the function that puts them back into a copy of it."""
    nnx = sys.modules.get("flax.nnx")
    if nnx is None or not isinstance(params, nnx.Module):
        return params, None
    graph, trained, rest = nnx.split(params, nnx.Param, ...)
    return trained, lambda trained: nnx.merge(graph, trained, rest, copy=True)


def _check(optimizer: Any, steps: int) -> None:
    whole_number("steps", steps, least=0)
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(f"optimizer is {optimizer!r}. Pass one of optax's, as optax.adam(1e-2).")
