"""Traces an optimizer, to find the keywords that it needs, and whether it can work with sums."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import optax
from optax.contrib import DifferentiallyPrivateAggregateState

from crjax.errors import InputError
from crjax.loss.jaxprs import reads
from crjax.pytrees import Leaves, PyTree

_ROWS = 3
_MESSAGE = (
    "The optimizer expects one gradient for each row, as optax.contrib.dpsgd does, but workers "
    "send only sums, so it would take a parameter's first axis for the rows. Use an optimizer of "
    "the mean gradient, such as optax.sgd. That gives no differential privacy."
)


def extra_arguments(optimizer: optax.GradientTransformation, params: PyTree) -> tuple[str, ...]:
    """The keywords that the optimizer's update requires, of `value`, `grad` and `value_fn`.

    Raises:
        InputError: if the optimizer needs the gradient of each row, and not their mean.
    """

    def try_update(names: tuple[str, ...], grads: PyTree, params: PyTree) -> PyTree:
        state = optimizer.init(params)
        _refuse_private(state)
        return trial_update(optimizer, names, grads, state, params)[0]

    for names in (), ("value",), ("value", "grad", "value_fn"):
        _refuse_aggregating(partial(try_update, names), params)
        try:
            jax.eval_shape(partial(try_update, names), params, params)
            break
        except TypeError:
            if "value_fn" in names:
                raise
    return names


def trial_update(
    optimizer: optax.GradientTransformation,
    names: tuple[str, ...],
    grads: PyTree,
    state: PyTree,
    params: PyTree,
) -> tuple[PyTree, PyTree]:
    """The optimizer's update with placeholders for the keywords in `names`, only to be traced."""

    def value_fn(params: PyTree) -> jax.Array:
        return jnp.real(sum(map(jnp.sum, jax.tree.leaves(params))))

    known = {"value": value_fn(params), "grad": grads, "value_fn": value_fn}
    return optimizer.update(grads, state, params, **{name: known[name] for name in names})


def _refuse_private(state: PyTree) -> None:
    """Refuse DP-SGD by its state, which shows inside any wrapper and needs no trial step."""

    def is_private(node: object) -> bool:
        return isinstance(node, DifferentiallyPrivateAggregateState)

    if any(map(is_private, jax.tree.leaves(state, is_leaf=is_private))):
        raise InputError(_MESSAGE)


def _refuse_aggregating(update: Callable[[PyTree, PyTree], PyTree], params: PyTree) -> None:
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
