"""The one training loop, for every scheme."""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import optax

from crjax.cluster import Cluster
from crjax.gradient.layout import PyTree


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
    cluster: Cluster,
    optimizer: optax.GradientTransformation,
    state: State,
    steps: int,
    penalty: Callable[[PyTree], Any] | None = None,
) -> Iterator[Step]:
    """Take steps until `steps` are done. `penalty(params)` is added to the loss at the root."""

    def update(params: PyTree, optimizer_state: PyTree, loss: Any, grads: PyTree) -> Any:
        if penalty:
            extra, extra_grads = jax.value_and_grad(penalty)(params)
            loss, grads = loss + extra, optax.tree.add(grads, extra_grads)
        updates, optimizer_state = optimizer.update(grads, optimizer_state, params)
        return optax.apply_updates(params, updates), optimizer_state, loss

    jitted = jax.jit(update)
    cluster.prepare(state.params)
    began = time.perf_counter()
    for step in range(state.step, steps):
        round_began = time.perf_counter()
        loss, grads = cluster.value_and_grad(state.params, step=step)
        params, optimizer_state, loss = jitted(state.params, state.optimizer, loss, grads)
        metrics = {"step": step, "loss": float(loss)}
        now = time.perf_counter()
        metrics |= {"round_seconds": now - round_began, "elapsed": now - began}
        before, state = state, State(step + 1, params, optimizer_state)
        yield Step(before, state, grads, metrics | {"used": list(cluster.used)})
