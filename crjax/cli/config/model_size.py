"""Refusing a model that a run could not hold, from its shapes."""

import math

import jax

from crjax.gradient.layout import PyTree
from crjax.host.memory import require_memory


def require_room(params: PyTree, optimizer_state: PyTree, workers: int) -> None:
    """`workers` are those on this host."""
    size, state = _bytes(params), _bytes(optimizer_state)
    # The root holds the first parameters, a gradient, and the whole state before and after a step.
    root = 2 * size + 2 * (size + state)
    count = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(params))
    holders = f"the root and {workers} workers hold" if workers else "a run holds"
    require_memory(
        root + 2 * size * workers,  # a model and a gradient each
        f"The model's {count:,} parameters, with the copies and optimizer state that {holders},",
        "Make the model smaller, as with model.hidden.",
    )


def _bytes(tree: PyTree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))
