"""Refuses a model whose copies do not fit in this machine's memory.

The counts are at or just below the peaks in docs/performance.md, so that a run which fits is not
refused.
"""

import math

import jax
import optax

from crjax.errors import InputError
from crjax.host.memory import free_memory
from crjax.pytrees import PyTree
from crjax.schemes import Scheme

_ALWAYS_FITS = 16 << 20  # bytes of parameters


def check_model_fits(
    params: PyTree, optimizer: optax.GradientTransformation, scheme: Scheme, local_workers: int
) -> None:
    """Raise an `InputError` unless there is room for a run, beside the parameters themselves.

    Args:
        params: arrays, or only their shapes.
        local_workers: those on this machine that hold no model yet.
    """
    size = _bytes(params)
    if size < _ALWAYS_FITS or jax.default_backend() != "cpu":
        return
    state = _bytes(jax.eval_shape(optimizer.init, params))
    caller = 2 * (size + state) + 2 * size  # two training states, and a round's model and sum
    worker = 2 * size  # a model and a sum
    if scheme.nodes.uses_collectives:
        worker += state + 2 * size  # and the total and the next model
    needed, free = caller + local_workers * worker, free_memory()
    if needed > free:
        count = sum(math.prod(leaf.shape) for leaf in _arrays(params))
        holders = f"the root and {local_workers} workers hold" if local_workers else "a run holds"
        raise InputError(
            f"The model's {count:,} parameters, with the copies and optimizer state that "
            f"{holders}, would take {needed / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB of memory is "
            "free. Make the model smaller, train only a part of it, or put the workers on hosts."
        )


def _arrays(tree: PyTree) -> list[jax.ShapeDtypeStruct]:
    return [leaf for leaf in jax.tree.leaves(tree) if hasattr(leaf, "shape")]


def _bytes(tree: PyTree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in _arrays(tree))
