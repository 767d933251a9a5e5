"""The one training loop, for every scheme."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from crjax.gradient.layout import PyTree
from crjax.gradient.reducer import Reducer


class State(NamedTuple):
    step: int  # the next one to take
    params: PyTree
    optimizer: PyTree


class Step(NamedTuple):
    before: State
    after: State
    grads: PyTree  # of the mean loss at `before`, without the penalty
    metrics: dict[str, Any]


def descend(
    reducer: Reducer,
    optimizer: optax.GradientTransformation,
    state: State,
    steps: int,
    penalty: Callable[[PyTree], Any] | None = None,
    on_ready: Callable[[], None] = lambda: None,
) -> Iterator[Step]:
    """Take steps until `steps` are done. `penalty(params)` is added to the loss at the root."""

    def update(params: PyTree, optimizer_state: PyTree, loss: Any, grads: PyTree) -> Any:
        if penalty:
            extra, extra_grads = jax.value_and_grad(penalty)(params)
            loss, grads = loss + extra, jax.tree.map(jnp.add, grads, extra_grads)
        updates, optimizer_state = optimizer.update(grads, optimizer_state, params)
        return optax.apply_updates(params, updates), optimizer_state, loss

    jitted = jax.jit(update)
    with reducer._stepping(update, state.optimizer, steps - 1):
        reducer.prepare(state.params)
        no_loss = jnp.zeros((), reducer.objective.dtype)
        jitted.lower(state.params, state.optimizer, no_loss, state.params).compile()
        on_ready()
        began = reducer._now()
        for step in range(state.step, steps):
            round_began = reducer._now()
            loss, grads = reducer.value_and_grad(state.params, step=step)
            params, optimizer_state, loss = jitted(state.params, state.optimizer, loss, grads)
            metrics = {"step": step, "loss": float(loss)}
            now = reducer._now()
            metrics |= {"round_seconds": now - round_began, "elapsed": now - began}
            before, state = state, State(step + 1, params, optimizer_state)
            yield Step(before, state, grads, metrics | {"used": list(reducer.used)})
