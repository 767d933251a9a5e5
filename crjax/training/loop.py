"""The one training loop, for every scheme."""

import math
from collections.abc import Callable, Generator
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from crjax.errors import NotFinite
from crjax.gradient.layout import PyTree
from crjax.gradient.reducer import Reducer
from crjax.training.line_search import differentiable, extra_arguments, same_values

Penalty = Callable[[PyTree], Any]


class State(NamedTuple):
    step: int  # the next one to take
    params: PyTree
    optimizer: PyTree


class Step(NamedTuple):
    before: State
    after: State
    grads: PyTree  # of the mean loss at `before`, without the penalty
    metrics: dict[str, Any]


def first_state(params: PyTree, optimizer: optax.GradientTransformation) -> State:
    # A Python float would change type at the first update, and so cause a second compilation.
    params = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), params)
    return State(0, params, optimizer.init(params))


def descend(
    reducer: Reducer,
    optimizer: optax.GradientTransformation,
    state: State,
    steps: int,
    penalty: Penalty | None = None,
    on_ready: Callable[[], None] = lambda: None,
) -> Generator[Step, None, None]:
    """Take steps until `steps` are done. `penalty(params)` is added to the loss at the root."""
    extras = extra_arguments(optimizer, state.params)
    update = partial(_update, optimizer, extras, penalty)
    search = _Search(reducer, update, penalty) if "value_fn" in extras else None
    evaluate = search.evaluate if search else partial(_evaluate, reducer)
    jitted = jax.jit(update)
    with nullcontext() if search else reducer._stepping(update, state.optimizer, steps - 1):
        reducer.prepare(state.params)
        if not search:
            no_loss = jnp.zeros((), reducer.objective.dtype)
            jitted.lower(state.params, state.optimizer, no_loss, state.params).compile()
        on_ready()
        began = reducer._now()
        for step in range(state.step, steps):
            round_began = reducer._now()
            loss, aux, grads, used = evaluate(state.params, step)
            apply = partial(search.update, step) if search else jitted
            params, optimizer_state, loss, finite = apply(
                state.params, state.optimizer, loss, grads
            )
            if not finite or (step == steps - 1 and not _all_finite(params)):
                raise _not_finite(step, float(loss), bool(finite))
            metrics: dict[str, Any] = {"step": step, "loss": float(loss)}
            now = reducer._now()
            metrics |= {"round_seconds": now - round_began, "elapsed": now - began, "used": used}
            if aux is not None:
                metrics["aux"] = jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), aux)
            before, state = state, State(step + 1, params, optimizer_state)
            yield Step(before, state, grads, metrics)


class _Evaluation(NamedTuple):
    loss: Any
    aux: PyTree
    grads: PyTree
    used: list[int]


def _evaluate(reducer: Reducer, params: PyTree, step: int) -> _Evaluation:
    value, grads = reducer._value_and_grad(params, step)
    loss, aux = value if reducer.objective.loss.has_aux else (value, None)
    return _Evaluation(loss, aux, grads, list(reducer.used))


def _penalized(penalty: Penalty | None, params: PyTree, loss: Any, grads: PyTree) -> Any:
    if penalty is None:
        return loss, grads
    extra, extra_grads = jax.value_and_grad(penalty)(params)
    return loss + extra, jax.tree.map(jnp.add, grads, extra_grads)


def _update(
    optimizer: optax.GradientTransformation,
    extras: tuple[str, ...],
    penalty: Penalty | None,
    params: PyTree,
    state: PyTree,
    loss: Any,
    grads: PyTree,
    value_fn: Callable[[PyTree], Any] | None = None,
) -> tuple[PyTree, PyTree, Any, Any]:
    loss, grads = _penalized(penalty, params, loss, grads)
    known = {"value": loss, "grad": grads, "value_fn": value_fn}
    updates, state = optimizer.update(grads, state, params, **{n: known[n] for n in extras})
    return optax.apply_updates(params, updates), state, loss, _all_finite((loss, grads))


@jax.jit
def _all_finite(tree: PyTree) -> jax.Array:
    return jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()


def _not_finite(step: int, loss: float, gradient_finite: bool) -> NotFinite:
    part = "update" if gradient_finite else "gradient" if math.isfinite(loss) else "loss"
    causes = (
        "Try a lower learning rate, gradient clipping, standardized features or float64."
        if step
        else "Look for NaN in the data, and for a log, root or division of zero in the loss."
    )
    return NotFinite(
        f"The {part} is not finite at step {step}. The last good parameters are kept. {causes}"
    )


class _Search:
    """Steps with a line search. The point that it accepts is usually the last that it tried."""

    def __init__(self, reducer: Reducer, update: Callable[..., Any], penalty: Penalty | None):
        self._reducer, self._update, self._penalty = reducer, update, penalty
        self._last: tuple[int, PyTree, _Evaluation] | None = None

    def evaluate(self, params: PyTree, step: int) -> _Evaluation:
        version = step if self._reducer._varies_by_step else 0
        if not (self._last and self._last[0] == version and same_values(self._last[1], params)):
            self._last = version, params, _evaluate(self._reducer, params, step)
        return self._last[2]

    def update(self, step: int, *arguments: Any) -> Any:
        def objective(params: PyTree) -> tuple[Any, PyTree]:
            loss, _, grads, _ = self.evaluate(params, step)
            return _penalized(self._penalty, params, loss, grads)

        with jax.disable_jit():
            return self._update(*arguments, value_fn=differentiable(objective))
