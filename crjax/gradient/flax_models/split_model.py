"""A model of any kind, taken apart into its arrays and a function that puts them together again.

Running statistics, such as BatchNorm's, move in each step by the mean of the changes that the
groups of rows make to them. Workers send the change and not the new value, so that rounding cannot
move a statistic that no group changes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from crjax.gradient.inputs import Arguments, all_finite
from crjax.gradient.layout import PyTree, leaf_name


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
    all_params: Callable[[Arguments], PyTree]
    """Returns the trained and the frozen parameters as one pytree."""
    has_randomness: bool


def named_arrays(tree: PyTree) -> dict[str, jax.Array]:
    """The leaves under their paths, such as `layers/0/kernel`."""
    return {leaf_name(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def in_precision_of(params: PyTree, statistics: PyTree) -> PyTree:
    """The statistics in float64 if the parameters are, since Flax always makes them float32."""
    wide = any(getattr(leaf, "dtype", None) == "float64" for leaf in jax.tree.leaves(params))
    return jax.tree.map(lambda leaf: leaf.astype(float), statistics) if wide else statistics


def statistics_changes(before: PyTree, after: PyTree) -> list[jax.Array]:
    """The difference in each leaf, in at least 32 bits."""
    pairs = zip(jax.tree.leaves(before), jax.tree.leaves(after), strict=True)
    return [new.astype(jnp.promote_types(new.dtype, "float32")) - old for old, new in pairs]


@jax.jit
def updated_statistics(statistics: PyTree, changes: list[jax.Array]) -> PyTree:
    """The statistics plus their changes, unless a change is not finite.

    An optimizer may skip a step that is not finite, and the statistics must then survive it too.
    """
    leaves, structure = jax.tree.flatten(statistics)
    finite = all_finite(changes)
    pairs = zip(leaves, changes, strict=True)
    new = [jnp.where(finite, old + change, old).astype(old.dtype) for old, change in pairs]
    return jax.tree.unflatten(structure, new)
