"""What some optimizers keep in their state: settings, and an evaluation point.

Restoring a state would overrule new values of settings such as an injected learning rate, so a
resumed run treats them separately.

A schedule-free optimizer takes gradients at one point, and its model is meant to be used at
another, which is called the evaluation point.
"""

from itertools import compress

import jax
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from optax.contrib import ScheduleFreeState, schedule_free_eval_params

from crjax.errors import InputError
from crjax.pytrees import PyTree

_INJECTED = (optax.InjectHyperparamsState, optax.InjectStatefulHyperparamsState)
_STATES_WITH_SETTINGS = (*_INJECTED, optax.contrib.ScheduleFreeState)


def settings_mask(tree: PyTree) -> PyTree:
    """`tree` with True for each setting. A value that a schedule sets in each step is none."""

    def mark(node: PyTree) -> PyTree:
        if not isinstance(node, _STATES_WITH_SETTINGS):
            return False
        marked = type(node)(*map(settings_mask, node))
        if not isinstance(node, _INJECTED):
            return marked._replace(b1=True)
        scheduled = getattr(node, "hyperparams_states", ())
        return marked._replace(hyperparams={key: key not in scheduled for key in node.hyperparams})

    return jax.tree.map(mark, tree, is_leaf=lambda node: isinstance(node, _STATES_WITH_SETTINGS))


def setting_values(first_state: PyTree) -> list[jax.Array]:
    """The settings that an optimizer was made with, taken from its state before step 0."""
    return [*compress(jax.tree.leaves(first_state), jax.tree.leaves(settings_mask(first_state)))]


def with_new_settings(state: PyTree, before: list[jax.Array], first_state: PyTree) -> PyTree:
    """`state`, with the new optimizer's value for each setting that differs from `before`."""
    old_values = iter(before)

    def choose(is_setting: bool, now: PyTree, new: PyTree) -> PyTree:
        return new if is_setting and not np.array_equal(next(old_values), new) else now

    return jax.tree.map(choose, settings_mask(first_state), state, first_state)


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
