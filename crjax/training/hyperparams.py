"""Settings that an optimizer keeps in its state, such as an injected learning rate.

Restoring a state would overrule new values of these, so a resumed run treats them separately.
"""

from itertools import compress

import jax
import numpy as np
import optax

from crjax.gradient.layout import PyTree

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
