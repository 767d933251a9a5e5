"""The optimizer's update as a traced function, for AllReduce, whose workers apply it themselves."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from crjax.gradient.inputs import is_key, plain_leaves
from crjax.gradient.layout import Leaves, PyTree
from crjax.gradient.objective import Objective
from crjax.gradient.traced_function import TracedFunction


class OptimizerStep(NamedTuple):
    """The optimizer of a training loop, as it stands before a step."""

    update: Callable[..., PyTree]  # (params, state, loss, grads) -> (params, state, ...)
    state: PyTree
    last_step: int


class WorkerUpdate(NamedTuple):
    """An `OptimizerStep` as a worker gets it."""

    function: TracedFunction
    """Maps the model's leaves, the state's and the sums to the next model's segments, which the
    leaves of the next state follow."""
    state: Leaves


def trace_update(
    objective: Objective, step: OptimizerStep, rows: int | None, platforms: Sequence[str]
) -> TracedFunction | None:
    """The function of a `WorkerUpdate`, or None if the root has to update and send each model.

    That is so if the optimizer cannot be exported, or if an update changes the types of its state.

    Args:
        rows: those of every batch, if all batches are alike.
    """
    typed, structure = jax.tree.flatten(step.state)
    impls = [jax.random.key_impl(leaf) if is_key(leaf) else None for leaf in typed]

    def update(model: Leaves, state: Leaves, sums: jax.Array) -> Leaves:
        pairs = zip(state, impls, strict=True)
        state = [jax.random.wrap_key_data(x, impl=impl) if impl else x for x, impl in pairs]
        loss, _, grads = objective.means(sums, rows)
        params = objective.inputs.params(model)
        params, new_state, *_ = step.update(
            params, jax.tree.unflatten(structure, state), loss, grads
        )
        return objective.model.gather(jax.tree.leaves(params), jnp) + plain_leaves(new_state)

    state = jax.eval_shape(plain_leaves, step.state)
    sums = jax.ShapeDtypeStruct((objective.sum_layout.size,), objective.dtype)
    function = TracedFunction(update, (objective.model.leaves, state, sums), platforms)
    next_state = function.results[len(objective.model.segments) :]
    return function if function.is_exported and _types(next_state) == _types(state) else None


def _types(shapes: Leaves) -> list[tuple[object, ...]]:
    return [(leaf.shape, leaf.dtype, leaf.weak_type) for leaf in shapes]
