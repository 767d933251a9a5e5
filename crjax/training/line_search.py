"""Optimizers that evaluate the objective themselves, such as L-BFGS with its line search.

Under jit such an optimizer could not reach the cluster. Without jit its loops run in Python, on
concrete arrays, and each evaluation is one more round.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from crjax.gradient.checks.per_row import refuse_aggregating, refuse_private
from crjax.gradient.layout import PyTree

Evaluate = Callable[[PyTree], tuple[Any, PyTree]]


def extra_arguments(optimizer: optax.GradientTransformation, params: PyTree) -> tuple[str, ...]:
    """The keywords that the optimizer's update cannot do without. It must take a mean gradient."""

    def try_update(names: tuple[str, ...], grads: PyTree, params: PyTree) -> PyTree:
        state = optimizer.init(params)
        refuse_private(state)
        return trial_update(optimizer, names, grads, state, params)[0]

    for names in (), ("value",), ("value", "grad", "value_fn"):
        refuse_aggregating(partial(try_update, names), params)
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
    """An update to be traced, with stand-ins for the keywords in `names`."""

    def value_fn(params: PyTree) -> Any:
        return sum(map(jnp.sum, jax.tree.leaves(params))).real

    known = {"value": value_fn(params), "grad": grads, "value_fn": value_fn}
    return optimizer.update(grads, state, params, **{name: known[name] for name in names})


def differentiable(evaluate: Evaluate) -> Callable[[PyTree], Any]:
    """A `value_fn` for optax, whose value and gradient both come from `evaluate`."""

    def outside(params: PyTree) -> tuple[Any, PyTree]:
        with jax.disable_jit(False), jax.core.eval_context():
            return evaluate(params)

    @jax.custom_jvp
    def value_fn(params: PyTree) -> Any:
        return outside(params)[0]

    @value_fn.defjvp
    def derivative(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[Any, Any]:
        value, grads = outside(*primals)
        slope = optax.tree.vdot(jax.tree.map(jnp.conj, grads), *tangents)  # vdot conjugates too
        return value, jnp.asarray(jnp.real(slope), value.dtype)

    return value_fn


def same_values(first: PyTree, second: PyTree) -> bool:
    return all(map(np.array_equal, jax.tree.leaves(first), jax.tree.leaves(second)))
