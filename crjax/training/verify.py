"""The root's own check of a gradient, by plain JAX: no shards, weights or decoding."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from crjax.gradient.dataset import take
from crjax.gradient.layout import PyTree
from crjax.gradient.loss import Loss

SLICE_ROWS = 2048  # bounds the root's memory; the slices' gradients add up to the full batch's


class Verifier:
    """Plain `jax.value_and_grad` of the mean loss over given rows."""

    def __init__(self, loss: Loss, data: PyTree) -> None:
        def mean(params: PyTree, batch: PyTree, step: int, rows: Any, share: float) -> jax.Array:
            losses = loss(params, batch, step, rows)[0]
            # The share goes inside the gradient, so that float16 sees the whole batch's scale.
            return share * jnp.mean(losses, dtype=jnp.promote_types(losses.dtype, "float32"))

        self._data, self._mean, self._grad = data, jax.jit(mean), jax.jit(jax.grad(mean))

    def loss(self, params: PyTree, step: int, rows: np.ndarray) -> float:
        return self._over(rows, lambda *batch: float(self._mean(params, *batch)), step)

    def gradient_error(self, params: PyTree, grads: PyTree, step: int, rows: np.ndarray) -> float:
        """The relative L2 distance of `grads` from the true gradient."""
        expected = self._over(rows, lambda *batch: _flat(self._grad(params, *batch)), step)
        return float(np.linalg.norm(_flat(grads) - expected) / (np.linalg.norm(expected) or 1.0))

    def _over(self, rows: np.ndarray, compute: Callable[..., Any], step: int) -> Any:
        parts = np.split(rows, range(SLICE_ROWS, len(rows), SLICE_ROWS))
        return sum(compute(take(self._data, p), step, p, len(p) / len(rows)) for p in parts)


def _flat(tree: PyTree) -> np.ndarray:
    return np.concatenate([np.asarray(leaf, np.float64).ravel() for leaf in jax.tree.leaves(tree)])
