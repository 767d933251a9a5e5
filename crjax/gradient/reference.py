"""A reference gradient by plain JAX, with no shards or decoding, and the precision to expect."""

from collections.abc import Callable, Iterator
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import Jaxpr, JaxprEqn
from jax.interpreters.partial_eval import dce_jaxpr
from jax.typing import ArrayLike

from crjax.gradient.dataset import batch_shapes, take
from crjax.gradient.inputs import Arguments
from crjax.gradient.jaxprs import equations, inner_jaxprs
from crjax.gradient.layout import PyTree
from crjax.gradient.loss import Loss
from crjax.gradient.prepared import PreparedProblem
from crjax.gradient.weighted import Ratio

SLICE_ROWS = 2048  # bounds the root's memory; the slices' gradients add up to the full batch's

# These move or pick values, and so round nothing.
_EXACT = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "tile", "pad", "gather"}
_EXACT |= {"slice", "dynamic_slice", "dynamic_update_slice", "scatter", "split", "concatenate"}
_EXACT |= {"stack", "unstack", "select_n", "sort", "neg", "abs", "max", "min", "clamp"}
_EXACT |= {"reduce_max", "reduce_min", "copy", "device_put", "name", "stage", "stop_gradient"}
_EXACT |= {"optimization_barrier", "sharding_constraint", "bitcast_convert_type"}


class Verifier:
    """Computes a step's loss and gradient with `jax.grad` alone, to compare a round's result with.

    It takes the rows group by group, or without groups `slice_rows` at a time.
    """

    def __init__(self, prepared: PreparedProblem, slice_rows: int = SLICE_ROWS) -> None:
        def share_of_mean(
            params: PyTree, others: Arguments, batch: PyTree, step: int, rows: jax.Array, size: int
        ) -> tuple[jax.Array, jax.Array]:
            """What these rows add to the mean loss and the mean weight of `size` rows."""
            losses = prepared.problem.loss(others._replace(params=params), batch, step, rows)[0]
            losses, weights = losses if isinstance(losses, Ratio) else (losses, jnp.ones(()))
            # The share goes inside the gradient, so that float16 sees the whole batch's scale.
            share = len(rows) / size
            mean = jnp.mean(losses, dtype=jnp.promote_types(losses.dtype, "float32"))
            return share * mean, share * weights.mean()

        self._prepared, self._slice_rows = prepared, slice_rows
        self._value = jax.jit(share_of_mean)
        self._grad = jax.jit(jax.grad(share_of_mean, has_aux=True))

    def loss(self, params: PyTree, step: int, state: PyTree = None) -> float:
        return float(self._mean(self._value, params, step, state))

    def gradient(self, params: PyTree, step: int, state: PyTree = None) -> PyTree:
        """The gradient of the step's mean loss, added up in 64 bits."""
        return self._mean(self._grad, params, step, state)

    def gradient_error(self, params: PyTree, grads: PyTree, step: int, state: PyTree) -> float:
        """The relative L2 distance of `grads` from the true gradient."""
        expected, actual = (
            np.concatenate([widened(leaf).ravel() for leaf in jax.tree.leaves(tree)])
            for tree in (self.gradient(params, step, state), grads)
        )
        return float(np.linalg.norm(actual - expected) / (np.linalg.norm(expected) or 1.0))

    def _mean(
        self, compute: Callable[..., PyTree], params: PyTree, step: int, state: PyTree
    ) -> PyTree:
        problem = self._prepared.problem
        rows, sums = problem.rows(step), None
        others = Arguments(params=None, state=state, frozen=problem.frozen)
        slices = np.split(rows, range(self._slice_rows, len(rows), self._slice_rows))
        for part in problem.groups(step) if problem.group_size else slices:
            batch = take(self._prepared.data, part)
            found = compute(params, others, batch, step, part, len(rows))
            found = jax.tree.map(widened, found)
            sums = found if sums is None else jax.tree.map(np.add, sums, found)
        assert sums
        weight = sums[1] if self._prepared.objective.weighted else 1
        return jax.tree.map(lambda leaf: leaf / weight, sums[0])


def widened(leaf: ArrayLike) -> np.ndarray:
    """The array in float64, or in complex128."""
    return np.asarray(leaf, np.complex128 if np.iscomplexobj(leaf) else np.float64)


def lowest_precision(loss: Loss, arguments: Arguments, data: PyTree) -> int:
    """The bits of the narrowest float among the parameters and the gradient's rounded results.

    Data that is only moved or widened does not count, and neither does the auxiliary output.
    """
    rows = loss.group_size or 2

    def total(params: PyTree, batch: PyTree) -> jax.Array:
        value = loss(arguments._replace(params=params), batch, 0, jnp.arange(rows))[0]
        return jax.tree.leaves(value)[0].sum()  # of a `Weighted` loss, the numerator

    jaxpr: Jaxpr = jax.make_jaxpr(jax.grad(total))(arguments.params, batch_shapes(data, rows)).jaxpr
    jaxpr = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[0]
    of_params = [jnp.finfo(jnp.result_type(x)).bits for x in jax.tree.leaves(arguments.params)]
    return min(of_params + [bits for eqn in equations(jaxpr) for bits in _rounds_to(eqn)])


def _rounds_to(equation: JaxprEqn) -> Iterator[int]:
    """The bits of each float result that the equation may round."""
    name = equation.primitive.name
    if name in _EXACT or inner_jaxprs(equation):
        return
    if name == "reduce_precision":
        yield 1 + equation.params["exponent_bits"] + equation.params["mantissa_bits"]
    for result in equation.outvars:
        dtype = getattr(result.aval, "dtype", bool)
        if jnp.issubdtype(dtype, jnp.inexact) and not _converts_exactly(equation):
            yield jnp.finfo(dtype).bits


def _converts_exactly(equation: JaxprEqn) -> bool:
    """Whether it widens a float, or only gives an integer or a Python number a float type."""
    if equation.primitive.name != "convert_element_type":
        return False
    old = cast(ShapedArray, equation.invars[0].aval)
    new_dtype = equation.params["new_dtype"]
    return old.weak_type or jnp.promote_types(old.dtype, new_dtype) == new_dtype
