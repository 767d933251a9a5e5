"""Identifying a loss: by a digest of its trace, and by its value and gradient on a few rows."""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from crjax.errors import BadRow
from crjax.loss.inputs import Arguments, squared_norm
from crjax.loss.jaxprs import jax_settings, unoptimized_jit, with_settings
from crjax.loss.precision import epsilon_of
from crjax.loss.problem import Problem
from crjax.loss.traced_function import own_platform
from crjax.loss.weighted import loss_terms
from crjax.pytrees import Leaves, PyTree
from crjax.rows.batches import batch_shapes, take
from crjax.runs.state import TrainingState
from crjax.runs.trace_digest import trace_digest

_ROWS = 8
_MOST_TOLERANCE = 0.05


class LossIdentity:
    """The problem's loss, as it is traced now for states like `like`.

    The compiled function of `earlier` is reused if the two have the same trace.
    """

    def __init__(
        self, problem: Problem, data: PyTree, like: TrainingState, earlier: "LossIdentity | None"
    ) -> None:
        self._problem, self._data, self._settings = problem, data, jax_settings()
        loss = replace(problem.loss, seed=0)  # another seed is not another loss
        self._rows = loss.group_size or math.lcm(_ROWS, loss.mesh.row_parts)

        def value(arguments: Arguments, batch: PyTree, step: jax.Array, ids: jax.Array) -> PyTree:
            return loss(arguments, batch, step, ids)[0]

        self.is_compiled = False
        self.digest: str | None = None
        """Of the operations and constants. It is None if the loss cannot be traced."""
        inputs = batch_shapes(data, self._rows), np.uint32(0), np.zeros(self._rows, np.uint32)
        try:
            shapes = jax.tree.map(_shape_of, self._arguments(like))
            self._jaxpr, result = jax.make_jaxpr(value, return_shape=True)(shapes, *inputs)
        except Exception:
            return  # the run traces it too, and then explains what is wrong
        self._result, self.digest = jax.tree.structure(result), trace_digest(self._jaxpr)
        is_same = earlier and earlier.digest == self.digest
        self.measure: Any = (
            earlier.measure
            if earlier and is_same
            else loss.mesh.running(unoptimized_jit(self._loss_and_gradient_norm))
        )

    def values(self, state: TrainingState) -> list[float] | None:
        """The loss and its gradient's norm near this state, and the spacing of the loss's floats.

        It is None if the rows cannot be read, or if the state no longer has the traced shapes.
        """
        if self.digest is None:
            return None
        ids = np.linspace(0, self._problem.sampler.rows - 1, self._rows).astype(np.uint32)
        with with_settings(self._settings):
            try:
                inputs = self._arguments(state), take(self._data, ids), np.uint32(state.step), ids
            except BadRow:
                return None
            leaves, count = jax.tree.leaves(inputs), len(jax.tree.leaves(state.params))
            if [np.shape(x) for x in leaves] != [x.shape for x in self._jaxpr.in_avals]:
                return None
            value, norm = self.measure(leaves[:count], leaves[count:])
        self.is_compiled = True
        return [float(value), float(norm), epsilon_of(self._jaxpr, [own_platform()])]

    def has_values(self, stored: list[float], state: TrainingState) -> bool:
        """Whether the loss gives what `values` once did, apart from rounding."""
        found = self.values(state)
        if found is None:
            return True
        epsilon = max(stored[2], found[2])
        # The gradient gets more room, since rounding can flip a ReLU.
        tolerances = np.minimum([100 * epsilon, 1e4 * epsilon], _MOST_TOLERANCE)
        return bool(np.isclose(found[:2], stored[:2], tolerances, atol=0, equal_nan=True).all())

    def _arguments(self, state: TrainingState) -> Arguments:
        return Arguments(state.params, self._problem.sent(state.state), self._problem.frozen)

    def _loss_and_gradient_norm(
        self, params: Leaves, others: Leaves
    ) -> tuple[jax.Array, jax.Array]:
        def mean(params: Leaves) -> jax.Array:
            pairs = zip([*params, *others], self._jaxpr.in_avals, strict=True)
            typed = [x if x.dtype == like.dtype else x.astype(like.dtype) for x, like in pairs]
            outputs = jaxpr_as_fun(self._jaxpr)(*typed)
            terms = loss_terms(jax.tree.unflatten(self._result, outputs))
            return terms._replace(rest=jax.tree.map(jnp.mean, terms.rest)).mean()

        value, grads = jax.value_and_grad(mean)([*map(_perturbed, params)])
        return value, jnp.sqrt(squared_norm(grads))


def _perturbed(leaf: jax.Array) -> jax.Array:
    """The leaf changed by up to a tenth, since near a minimum rounding would dominate."""
    pattern = jnp.cos(jnp.arange(leaf.size) % 1009).reshape(leaf.shape)
    return (leaf + 0.1 * (jnp.abs(leaf) + 0.01) * pattern).astype(leaf.dtype)


def _shape_of(leaf: jax.typing.ArrayLike) -> jax.ShapeDtypeStruct:
    dtype = leaf.dtype if isinstance(leaf, jax.Array) else jnp.result_type(leaf)
    return jax.ShapeDtypeStruct(np.shape(leaf), dtype)
