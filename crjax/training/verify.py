"""The root's own check of a gradient, which shares no code with the coded path."""

from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from crjax.gradient.layout import PyTree

SLICE_ROWS = 2048  # bounds the root's memory; the slices' gradients add up to the full batch's


def gradient_checker(loss_fn: Callable[..., Any], data: PyTree) -> Callable[..., float]:
    """A function of (params, grads) that gives their relative L2 distance from `jax.grad`."""
    grad = jax.jit(jax.grad(lambda params, batch: jnp.mean(loss_fn(params, batch))))

    def error(params: PyTree, grads: PyTree) -> float:
        expected = sum(_flat(grad(params, batch)) * share for batch, share in _slices(data))
        return float(np.linalg.norm(_flat(grads) - expected) / (np.linalg.norm(expected) or 1.0))

    return error


def mean_loss(loss_fn: Callable[..., Any], data: PyTree) -> Callable[[PyTree], float]:
    """The mean loss over all of `data`, as a function of the parameters."""
    loss = jax.jit(lambda params, batch: jnp.mean(loss_fn(params, batch)))
    return lambda params: sum(float(loss(params, batch)) * share for batch, share in _slices(data))


def _slices(data: PyTree) -> Iterator[tuple[PyTree, float]]:
    rows = len(jax.tree.leaves(data)[0])
    for start in range(0, rows, SLICE_ROWS):
        part = slice(start, min(start + SLICE_ROWS, rows))
        yield jax.tree.map(itemgetter(part), data), (part.stop - start) / rows


def _flat(tree: PyTree) -> np.ndarray:
    return np.concatenate([np.asarray(leaf, np.float64).ravel() for leaf in jax.tree.leaves(tree)])
