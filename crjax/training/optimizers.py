"""Support for the optax optimizers that need more than one gradient a step.

An optimizer with a line search, such as L-BFGS, evaluates the objective itself. Under jit it could
not reach the cluster. Without jit its loops run in Python, on concrete arrays, and each evaluation
is one more round.

A schedule-free optimizer takes gradients at one point, and its model is meant to be used at
another, which is called the evaluation point.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from optax.contrib import ScheduleFreeState, schedule_free_eval_params

from crjax.errors import InputError
from crjax.gradient.checks.optimizers import refuse_aggregating, refuse_private
from crjax.gradient.layout import PyTree


def extra_arguments(optimizer: optax.GradientTransformation, params: PyTree) -> tuple[str, ...]:
    """The keywords that the optimizer's update requires, of `value`, `grad` and `value_fn`.

    Raises:
        InputError: if the optimizer needs the gradient of each row, and not their mean.
    """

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
    """The optimizer's update with placeholders for the keywords in `names`, only to be traced."""

    def value_fn(params: PyTree) -> jax.Array:
        return jnp.real(sum(map(jnp.sum, jax.tree.leaves(params))))

    known = {"value": value_fn(params), "grad": grads, "value_fn": value_fn}
    return optimizer.update(grads, state, params, **{name: known[name] for name in names})


def differentiable(
    evaluate: Callable[[PyTree], tuple[jax.Array, PyTree]],
) -> Callable[[PyTree], jax.Array]:
    """A `value_fn` for optax, whose value and gradient both come from `evaluate`."""

    def outside(params: PyTree) -> tuple[jax.Array, PyTree]:
        with jax.disable_jit(False), jax.core.eval_context():
            return evaluate(params)

    @jax.custom_jvp
    def value_fn(params: PyTree) -> jax.Array:
        return outside(params)[0]

    @value_fn.defjvp
    def derivative(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[jax.Array, jax.Array]:
        value, grads = outside(*primals)
        slope = optax.tree.vdot(jax.tree.map(jnp.conj, grads), *tangents)  # vdot conjugates too
        return value, jnp.asarray(jnp.real(slope), value.dtype)

    return value_fn


def evaluation_point(params: PyTree, optimizer_state: PyTree) -> PyTree:
    """The parameters to validate, save and return. Only a schedule-free optimizer has others."""
    for node in jax.tree.leaves(optimizer_state, lambda x: isinstance(x, ScheduleFreeState)):
        if isinstance(node, ScheduleFreeState):
            params = _averaged(params, node._replace(base_optimizer_state=None))
    return params


@jax.jit
def _averaged(params: PyTree, state: ScheduleFreeState) -> PyTree:
    def masked(node: object) -> bool:
        return isinstance(node, optax.MaskedNode)

    def average(z: PyTree, y: PyTree) -> PyTree:
        if masked(z):  # another optimizer's part
            return y
        flat, unravel = ravel_pytree(y)  # under optax.flatten, one z stands for all leaves
        x = schedule_free_eval_params(state._replace(z=z.reshape(flat.shape)), flat)
        return unravel(x.astype(flat.dtype))

    try:
        return jax.tree.map(average, state.z, params, is_leaf=masked)
    except (TypeError, ValueError):
        raise InputError(
            "A wrapper gives the schedule-free optimizer other parameters than the model's, so "
            "its evaluation point cannot be found. Put schedule_free outside that wrapper."
        ) from None


def same_values(first: PyTree, second: PyTree) -> bool:
    """Whether two pytrees of one structure hold equal arrays."""
    return all(map(np.array_equal, jax.tree.leaves(first), jax.tree.leaves(second)))
