"""Refusing optimizers that expect one gradient for each row. Workers send only sums."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from optax.contrib import DifferentiallyPrivateAggregateState

from crjax.errors import InputError
from crjax.gradient.jaxprs import reads
from crjax.gradient.layout import PyTree

_ROWS = 3
_MESSAGE = (
    "The optimizer expects one gradient for each row, as optax.contrib.dpsgd does, but workers "
    "send only sums, so it would take a parameter's first axis for the rows. Use an optimizer of "
    "the mean gradient, such as optax.sgd. That gives no differential privacy."
)


def refuse_private(state: PyTree) -> None:
    """Known by its state, inside any wrapper, and even where it cannot take a step."""

    def private(node: Any) -> bool:
        return isinstance(node, DifferentiallyPrivateAggregateState)

    if any(map(private, jax.tree.leaves(state, private))):
        raise InputError(_MESSAGE)


def refuse_aggregating(update: Callable[[PyTree, PyTree], PyTree], params: PyTree) -> None:
    """Known by what `update(grads, params)` does: it takes a row axis off the gradients."""
    leaves, structure = jax.tree.flatten(params)
    rows = [jax.ShapeDtypeStruct((_ROWS, *jnp.shape(x)), jnp.result_type(x)) for x in leaves]

    def collapsed(rows: list[Any], params: PyTree) -> list[Any]:
        updates = jax.tree.leaves(update(jax.tree.unflatten(structure, rows), params))
        return [x for x, row in zip(updates, rows, strict=True) if x.shape == row.shape[1:]]

    try:
        aggregates = any(reads(collapsed, rows, params))
    except Exception:  # it cannot take a row axis, which is as it should be
        return
    if aggregates:
        raise InputError(_MESSAGE)
