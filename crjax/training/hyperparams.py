"""Settings that an optimizer keeps in its state, such as an injected learning rate.

Restoring a state would overrule new values of these, so a resumed run treats them separately.
"""

from itertools import compress

import jax
import numpy as np
import optax

from crjax.gradient.jaxprs import changes
from crjax.gradient.layout import PyTree
from crjax.training.optimizers import extra_arguments, trial_update
from crjax.training.step import TrainingState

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


def changed_by_steps(
    optimizer: optax.GradientTransformation, state: TrainingState
) -> TrainingState:
    """`state` with True for each leaf that the optimizer's update may change."""
    leaves, structure = jax.tree.flatten(state.optimizer)
    names = extra_arguments(optimizer, state.params)

    def step(leaves: list[jax.Array], params: PyTree) -> list[jax.Array]:
        before = jax.tree.unflatten(structure, leaves)
        return jax.tree.leaves(trial_update(optimizer, names, params, before, params)[1])

    flags = jax.tree.unflatten(structure, changes(jax.make_jaxpr(step)(leaves, state.params)))
    return jax.tree.map(lambda _: True, state)._replace(optimizer=flags)
