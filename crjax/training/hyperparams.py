"""Settings that an optimizer keeps in its state, where a checkpoint would overrule new ones."""

from itertools import compress
from typing import Any

import jax
import numpy as np
import optax

from crjax.gradient.jaxprs import changes
from crjax.training.line_search import extra_arguments, trial_update
from crjax.training.loop import State

_INJECTED = (optax.InjectHyperparamsState, optax.InjectStatefulHyperparamsState)
_HOLDERS = (*_INJECTED, optax.contrib.ScheduleFreeState)


def settings(tree: Any) -> Any:
    """`tree` with True for each such leaf. What a schedule sets is not one: it is made anew."""

    def mark(node: Any) -> Any:
        if not isinstance(node, _HOLDERS):
            return False
        marked = type(node)(*map(settings, node))
        if not isinstance(node, _INJECTED):
            return marked._replace(b1=True)
        scheduled = getattr(node, "hyperparams_states", ())
        return marked._replace(hyperparams={key: key not in scheduled for key in node.hyperparams})

    return jax.tree.map(mark, tree, is_leaf=lambda node: isinstance(node, _HOLDERS))


def configured(first_state: Any) -> list[Any]:
    """The settings that an optimizer was made with."""
    return [*compress(jax.tree.leaves(first_state), jax.tree.leaves(settings(first_state)))]


def reconfigured(state: Any, before: list[Any], first_state: Any) -> Any:
    """`state`, with the new optimizer's value for each setting that differs from `before`."""
    old_values = iter(before)

    def choose(is_setting: bool, now: Any, new: Any) -> Any:
        return new if is_setting and not np.array_equal(next(old_values), new) else now

    return jax.tree.map(choose, settings(first_state), state, first_state)


def changed_by_steps(optimizer: optax.GradientTransformation, state: State) -> State:
    """`state` with True for each leaf that the optimizer's update may change."""
    leaves, structure = jax.tree.flatten(state.optimizer)
    names = extra_arguments(optimizer, state.params)

    def step(leaves: list[Any], params: Any) -> list[Any]:
        before = jax.tree.unflatten(structure, leaves)
        return jax.tree.leaves(trial_update(optimizer, names, params, before, params)[1])

    flags = jax.tree.unflatten(structure, changes(step, leaves, state.params))
    return jax.tree.map(lambda _: True, state)._replace(optimizer=flags)
