"""A model of any kind, taken apart into its arrays and a function that puts them together again.

Running statistics, such as BatchNorm's, move in each step by the mean of the changes that the
groups of rows make to them. Workers send the change and not the new value, so that rounding cannot
move a statistic that no group changes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from crjax.loss.inputs import Arguments, UserAndModel, all_finite
from crjax.loss.layout import leaf_name, named_arrays
from crjax.pytrees import PyTree


class BoundModel(NamedTuple):
    """A model with its arrays in place, for one evaluation of the loss."""

    model: Callable[..., PyTree]
    statistics: Callable[[], PyTree] = lambda: None
    """Returns the running statistics as the calls of `model` so far have left them."""


Bind = Callable[[Arguments, jax.Array | None, bool], BoundModel]
"""Builds a model from its arrays, random keys (or None), and whether it is in training mode."""


class SplitModel(NamedTuple):
    """A model's arrays, and the functions that use them, which can be pickled without them."""

    arguments: Arguments
    """The trained parameters, the running statistics as `state`, and the frozen arrays."""
    bind: Bind
    """Takes one key for all of the model's random numbers."""
    changed_at_root: frozenset[str] = frozenset()
    """The leaves that the forward pass of an NNX model changes in a way that no row affects."""


def own_part(tree: PyTree) -> PyTree:
    return tree.own if isinstance(tree, UserAndModel) else tree


def model_part(tree: PyTree) -> PyTree:
    return tree.model if isinstance(tree, UserAndModel) else None


def in_precision_of(params: PyTree, statistics: PyTree) -> PyTree:
    """The statistics in float64 if the parameters are, since Flax always makes them float32."""
    wide = any(getattr(leaf, "dtype", None) == "float64" for leaf in jax.tree.leaves(params))

    def widen(leaf: PyTree) -> PyTree:
        return leaf.astype(float) if jnp.issubdtype(jnp.result_type(leaf), jnp.floating) else leaf

    return jax.tree.map(widen, statistics) if wide else statistics


def statistics_changes(before: PyTree, after: PyTree) -> dict[str, jax.Array]:
    """The difference in each leaf that `after` has, in at least 32 bits."""
    old = named_arrays(before)
    return {
        name: new.astype(jnp.promote_types(new.dtype, "float32")) - old[name]
        for name, new in named_arrays(after).items()
    }


def with_next_statistics(state: UserAndModel, params: PyTree, aux: UserAndModel) -> UserAndModel:
    """The `update_state` that moves a model's statistics by their changes."""
    return state if state.model is None else state._replace(model=_moved(state.model, aux.model))


@jax.jit
def _moved(statistics: PyTree, changes: dict[str, jax.Array]) -> PyTree:
    # A variance may overflow although the loss is finite.
    old, finite = named_arrays(statistics), all_finite(changes)
    new = {name: jnp.where(finite, old[name] + x, old[name]) for name, x in changes.items()}
    return with_arrays(statistics, new)


def with_arrays(tree: PyTree, arrays: dict[str, jax.Array]) -> PyTree:
    """The tree with these values, in its own dtypes, for the leaves that have their names."""

    def replace(path: jax.tree_util.KeyPath, leaf: jax.Array) -> jax.Array:
        return jnp.asarray(arrays.get(leaf_name(path), leaf), jnp.result_type(leaf))

    return jax.tree.map_with_path(replace, tree)
