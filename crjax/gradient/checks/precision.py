"""The lowest precision that the gradient of a loss is rounded to, read from its jaxpr."""

from collections.abc import Iterator
from typing import cast

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Jaxpr, JaxprEqn
from jax.interpreters.partial_eval import dce_jaxpr

from crjax.gradient.dataset import batch_shapes
from crjax.gradient.inputs import Arguments
from crjax.gradient.jaxprs import equations, inner_jaxprs
from crjax.gradient.layout import PyTree
from crjax.gradient.loss import Loss

# These move or pick values, and so round nothing.
_EXACT = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "tile", "pad", "gather"}
_EXACT |= {"slice", "dynamic_slice", "dynamic_update_slice", "scatter", "split", "concatenate"}
_EXACT |= {"stack", "unstack", "select_n", "sort", "neg", "abs", "max", "min", "clamp"}
_EXACT |= {"reduce_max", "reduce_min", "copy", "device_put", "name", "stage", "stop_gradient"}
_EXACT |= {"optimization_barrier", "sharding_constraint", "bitcast_convert_type"}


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
