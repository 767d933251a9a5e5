"""Running statistics, which move in each step by the mean of what the groups do to them.

Workers send the change and not the new value, so that no rounding moves one that stands still.
"""

from typing import Any

import jax
import jax.numpy as jnp

from crjax.gradient.inputs import all_finite
from crjax.gradient.layout import PyTree


def as_wide_as(params: PyTree, statistics: PyTree) -> PyTree:
    """Flax makes them float32 even for a float64 model."""
    wide = any(getattr(leaf, "dtype", None) == "float64" for leaf in jax.tree.leaves(params))
    return jax.tree.map(lambda leaf: leaf.astype(float), statistics) if wide else statistics


def change(before: PyTree, after: PyTree) -> list[Any]:
    pairs = zip(jax.tree.leaves(before), jax.tree.leaves(after), strict=True)
    return [new.astype(jnp.promote_types(new.dtype, "float32")) - old for old, new in pairs]


@jax.jit
def moved(statistics: PyTree, changes: list[Any]) -> PyTree:
    """A step that the optimizer passes over, as not finite, must not spoil them either."""
    leaves, structure = jax.tree.flatten(statistics)
    finite = all_finite(changes)
    pairs = zip(leaves, changes, strict=True)
    new = [jnp.where(finite, old + step, old).astype(old.dtype) for old, step in pairs]
    return jax.tree.unflatten(structure, new)
