"""Schedule-free optimizers take gradients at one point, and are meant to be used at another."""

from typing import Any

import jax
import optax
from jax.flatten_util import ravel_pytree
from optax.contrib import ScheduleFreeState, schedule_free_eval_params

from crjax.errors import InputError
from crjax.gradient.layout import PyTree


def evaluation_point(params: PyTree, optimizer_state: PyTree) -> PyTree:
    """The parameters to test, save and return. For other optimizers, `params` itself."""
    for node in jax.tree.leaves(optimizer_state, lambda x: isinstance(x, ScheduleFreeState)):
        if isinstance(node, ScheduleFreeState):
            params = _averaged(params, node._replace(base_optimizer_state=None))
    return params


@jax.jit
def _averaged(params: PyTree, state: ScheduleFreeState) -> PyTree:
    def masked(node: Any) -> bool:
        return isinstance(node, optax.MaskedNode)

    def average(z: Any, y: PyTree) -> PyTree:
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
