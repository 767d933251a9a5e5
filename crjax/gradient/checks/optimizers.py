"""Refuses optimizers that expect one gradient for each row, since workers send only sums."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from optax.contrib import DifferentiallyPrivateAggregateState

from crjax.errors import InputError
from crjax.gradient.jaxprs import reads
from crjax.gradient.pytrees import Leaves, PyTree

_ROWS = 3
_MESSAGE = (
    "The optimizer expects one gradient for each row, as optax.contrib.dpsgd does, but workers "
    "send only sums, so it would take a parameter's first axis for the rows. Use an optimizer of "
    "the mean gradient, such as optax.sgd. That gives no differential privacy."
)


def refuse_private(state: PyTree) -> None:
    """Refuse DP-SGD by its state, which shows inside any wrapper and needs no trial step."""

    def is_private(node: object) -> bool:
        return isinstance(node, DifferentiallyPrivateAggregateState)

    if any(map(is_private, jax.tree.leaves(state, is_leaf=is_private))):
        raise InputError(_MESSAGE)


def refuse_aggregating(update: Callable[[PyTree, PyTree], PyTree], params: PyTree) -> None:
    """Refuse an optimizer whose `update(grads, params)` reduces a row axis of the gradients."""
    leaves, structure = jax.tree.flatten(params)
    rows = [jax.ShapeDtypeStruct((_ROWS, *jnp.shape(x)), jnp.result_type(x)) for x in leaves]

    def reduced_updates(rows: Leaves, params: PyTree) -> Leaves:
        updates = jax.tree.leaves(update(jax.tree.unflatten(structure, rows), params))
        return [x for x, row in zip(updates, rows, strict=True) if x.shape == row.shape[1:]]

    try:
        aggregates = any(reads(reduced_updates, rows, params))
    except Exception:  # it cannot take a row axis, which is as it should be
        return
    if aggregates:
        raise InputError(_MESSAGE)
