"""The root's own check of a gradient, by plain JAX: no shards, coefficients or decoding."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from crjax.gradient.dataset import take
from crjax.gradient.inputs import Arguments
from crjax.gradient.layout import PyTree
from crjax.gradient.prepared import PreparedProblem
from crjax.gradient.weighted import Ratio

SLICE_ROWS = 2048  # bounds the root's memory; the slices' gradients add up to the full batch's


class Verifier:
    """Plain `jax.value_and_grad` of a step's loss: group by group, or `longest` rows at a time."""

    def __init__(self, prepared: PreparedProblem, longest: int = SLICE_ROWS) -> None:
        problem = prepared.problem

        def part(params: PyTree, given: Any, batch: PyTree, step: int, rows: Any, size: int) -> Any:
            losses = problem.loss(Arguments(params, *given), batch, step, rows)[0]
            losses, weights = losses if isinstance(losses, Ratio) else (losses, jnp.ones(()))
            # The share goes inside the gradient, so that float16 sees the whole batch's scale.
            share = len(rows) / size
            mean = jnp.mean(losses, dtype=jnp.promote_types(losses.dtype, "float32"))
            return share * mean, share * weights.mean()

        self._prepared, self._longest = prepared, longest
        self._value, self._grad = jax.jit(part), jax.jit(jax.grad(part, has_aux=True))

    def loss(self, params: PyTree, step: int, state: PyTree = None) -> float:
        return float(self._mean(self._value, params, step, state))

    def gradient(self, params: PyTree, step: int, state: PyTree = None) -> PyTree:
        """In 64 bits."""
        return self._mean(self._grad, params, step, state)

    def gradient_error(self, params: PyTree, grads: PyTree, step: int, state: PyTree) -> float:
        """The relative L2 distance of `grads` from the true gradient."""
        expected, actual = (
            np.concatenate([widened(leaf).ravel() for leaf in jax.tree.leaves(tree)])
            for tree in (self.gradient(params, step, state), grads)
        )
        return float(np.linalg.norm(actual - expected) / (np.linalg.norm(expected) or 1.0))

    def _mean(self, compute: Callable[..., Any], params: PyTree, step: int, state: PyTree) -> Any:
        problem = self._prepared.problem
        rows, sums = problem.rows(step), None
        slices = np.split(rows, range(self._longest, len(rows), self._longest))
        for part in problem.groups(step) if problem.group_size else slices:
            batch = take(self._prepared.data, part)
            found = compute(params, (state, problem.frozen), batch, step, part, len(rows))
            found = jax.tree.map(widened, found)
            sums = found if sums is None else jax.tree.map(np.add, sums, found)
        assert sums
        weight = sums[1] if self._prepared.objective.weighted else 1
        return jax.tree.map(lambda leaf: leaf / weight, sums[0])


def widened(leaf: Any) -> np.ndarray:
    return np.asarray(leaf, np.complex128 if np.iscomplexobj(leaf) else np.float64)
