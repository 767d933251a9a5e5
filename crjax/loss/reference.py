"""A step's gradient by plain JAX over the whole batch, with no shards or decoding."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from crjax.loss.inputs import Arguments
from crjax.loss.layout import widened
from crjax.loss.prepared import PreparedProblem
from crjax.loss.weighted import Terms, loss_terms
from crjax.pytrees import PyTree
from crjax.rows.batches import take

SLICE_ROWS = 2048  # bounds the root's memory; the slices' gradients add up to the full batch's


class Verifier:
    """Computes a step's gradient with `jax.grad` alone, to compare a round's result with.

    It takes the rows group by group, or without groups `slice_rows` at a time.
    """

    def __init__(self, prepared: PreparedProblem, slice_rows: int = SLICE_ROWS) -> None:
        def batch_sums(
            params: PyTree, others: Arguments, batch: PyTree, step: int, ids: jax.Array
        ) -> Terms:
            """The sums of the loss's terms over a batch."""
            value, _ = prepared.problem.loss(others._replace(params=params), batch, step, ids)
            ratios, rest = loss_terms(value)
            if rest is not None:
                rest = len(ids) * jnp.mean(rest, dtype=jnp.promote_types(rest.dtype, "float32"))
            return Terms(jax.tree.map(jnp.sum, ratios), rest)

        def sums_row_by_row(
            params: PyTree, others: Arguments, batch: PyTree, step: int, ids: jax.Array
        ) -> Terms:
            rows, ids = jax.tree.map(lambda leaf: leaf[:, None], (batch, ids))
            each = jax.vmap(batch_sums, (None, None, 0, None, 0))(params, others, rows, step, ids)
            return jax.tree.map(jnp.sum, each)

        # A model that draws random numbers is seeded by the first row that it gets.
        loss = prepared.problem.loss
        sums = sums_row_by_row if loss.properties.for_checks and not loss.group_size else batch_sums

        def share_of_mean(params: PyTree, divisors: list[float], *inputs: PyTree) -> PyTree:
            # The division goes inside the gradient, so that float16 sees the whole batch's scale.
            numerators = jax.tree.leaves(sums(params, *inputs))[::2]
            return sum(x / divisor for x, divisor in zip(numerators, divisors, strict=False))

        self._prepared, self._slice_rows = prepared, slice_rows
        self._sums, self._grad = jax.jit(sums), jax.jit(jax.grad(share_of_mean))

    def gradient(self, params: PyTree, step: int, state: PyTree = None) -> PyTree:
        """The gradient of the step's mean loss, added up in 64 bits."""
        divisors = [float(self._prepared.problem.sampler.size_at(step))]
        if self._prepared.objective.loss_leaves > 1:  # it is weighted
            terms = self._total(partial(self._sums, params), step, state)
            divisors[:0] = map(float, terms.divisors())
        return self._total(partial(self._grad, params, divisors), step, state)

    def gradient_error(self, params: PyTree, grads: PyTree, step: int, state: PyTree) -> float:
        """The relative L2 distance of `grads` from the true gradient."""
        expected, actual = (
            np.concatenate([widened(leaf).ravel() for leaf in jax.tree.leaves(tree)])
            for tree in (self.gradient(params, step, state), grads)
        )
        return float(np.linalg.norm(actual - expected) / (np.linalg.norm(expected) or 1.0))

    def _total(self, compute: Callable[..., PyTree], step: int, state: PyTree) -> PyTree:
        """The sum of `compute(others, batch, step, ids)` over the step's groups or slices."""
        problem = self._prepared.problem
        rows, total = problem.rows(step), None
        others = Arguments(params=None, state=state, frozen=problem.frozen)
        slices = np.split(rows, range(self._slice_rows, len(rows), self._slice_rows))
        for part in problem.groups(step) if problem.group_size else slices:
            found = compute(others, take(self._prepared.data, part), step, part)
            found = jax.tree.map(widened, found)
            total = found if total is None else jax.tree.map(np.add, total, found)
        return total
