"""A step's gradient by plain JAX over the whole batch, with no shards or decoding."""

import math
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


class Verifier:
    """Computes a step's gradient with `jax.grad` alone, to compare a round's result with.

    It takes the rows group by group, or without groups `slice_rows` at a time. By default, that
    is as many as suit one call of the loss.
    """

    def __init__(self, prepared: PreparedProblem, slice_rows: int | None = None) -> None:
        def batch_sums(
            params: PyTree, others: Arguments, batch: PyTree, step: int, ids: jax.Array
        ) -> Terms:
            """The sums of the loss's terms over a batch."""
            # Copies of the rows make a number that the devices of a mesh divide.
            copies = 1 if loss.group_size else math.lcm(len(ids), unit) // len(ids)
            batch, copied = jax.tree.map(lambda x: jnp.concatenate([x] * copies), (batch, ids))
            value, _ = loss(others._replace(params=params), batch, step, copied)
            ratios, rest = loss_terms(value)
            if rest is not None:
                rest = len(ids) * jnp.mean(rest, dtype=jnp.promote_types(rest.dtype, "float32"))
            return Terms(jax.tree.map(lambda x: jnp.sum(x) / copies, ratios), rest)

        def sums_row_by_row(
            params: PyTree, others: Arguments, batch: PyTree, step: int, ids: jax.Array
        ) -> Terms:
            rows, ids = jax.tree.map(lambda leaf: leaf[:, None], (batch, ids))

            def alone(row: tuple[PyTree, jax.Array]) -> Terms:
                return batch_sums(params, others, row[0], step, row[1])

            can_vmap = prepared.objective.can_vmap
            each = jax.vmap(alone)((rows, ids)) if can_vmap else jax.lax.map(alone, (rows, ids))
            return jax.tree.map(jnp.sum, each)

        # A model that draws random numbers is seeded by the first row that it gets.
        loss = prepared.problem.loss
        unit = math.gcd(prepared.objective.unit, prepared.objective.copies)
        sums = sums_row_by_row if loss.properties.for_checks and not loss.group_size else batch_sums

        def share_of_mean(params: PyTree, divisors: list[float], *inputs: PyTree) -> PyTree:
            # The division goes inside the gradient, so that float16 sees the whole batch's scale.
            numerators = jax.tree.leaves(sums(params, *inputs))[::2]
            return sum(x / divisor for x, divisor in zip(numerators, divisors, strict=False))

        self._prepared = prepared
        self._slice_rows = slice_rows or prepared.objective.row_limit(prepared.memory).usual
        self._sums = loss.mesh.running(jax.jit(sums))
        self._grad = loss.mesh.running(jax.jit(jax.grad(share_of_mean)))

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
