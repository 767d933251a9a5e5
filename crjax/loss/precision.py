"""The precision that a traced function really has, which may be lower than that of its arrays."""

from collections.abc import Collection, Iterator
from typing import cast

import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn
from jax.lax import DotAlgorithm, DotAlgorithmPreset, Precision

from crjax.loss.jaxprs import AnyJaxpr, dtype_of, equations, inner_jaxprs

TF32_EPSILON = 2.0**-10
BFLOAT16_EPSILON = 2.0**-7

# These move or pick values, and so round nothing.
_EXACT = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "tile", "pad", "gather"}
_EXACT |= {"slice", "dynamic_slice", "dynamic_update_slice", "scatter", "split", "concatenate"}
_EXACT |= {"stack", "unstack", "select_n", "sort", "neg", "abs", "max", "min", "clamp"}
_EXACT |= {"reduce_max", "reduce_min", "copy", "device_put", "name", "stage", "stop_gradient"}
_EXACT |= {"optimization_barrier", "sharding_constraint", "bitcast_convert_type"}
_PRODUCTS = {"dot_general", "conv_general_dilated", "ragged_dot_general"}


def epsilon_of(jaxpr: AnyJaxpr, platforms: Collection[str]) -> float:
    """The largest relative spacing of the floats to which the jaxpr rounds on these platforms."""
    found = (x for equation in equations(jaxpr) for x in _epsilons(equation, platforms))
    return max(found, default=0.0)


def _epsilons(equation: JaxprEqn, platforms: Collection[str]) -> Iterator[float]:
    """The spacing of each float to which the equation may round an operand or a result."""
    name = equation.primitive.name
    if name in _EXACT or inner_jaxprs(equation):
        return
    if name == "reduce_precision":
        yield 2.0 ** -equation.params["mantissa_bits"]
    if name in _PRODUCTS and dtype_of(equation.invars[0]).name in ("float32", "complex64"):
        yield from (_product_epsilon(equation.params["precision"], x) for x in platforms)
    for result in equation.outvars:
        dtype = getattr(result.aval, "dtype", bool)
        if jnp.issubdtype(dtype, jnp.inexact) and not _converts_exactly(equation):
            yield float(jnp.finfo(dtype).eps)


def _product_epsilon(precision: object, platform: str) -> float:
    """The spacing to which a matrix product rounds its float32 operands, or 0 if it does not."""
    if isinstance(precision, DotAlgorithm):
        return float(jnp.finfo(precision.lhs_precision_type).eps) ** precision.lhs_component_count
    if isinstance(precision, DotAlgorithmPreset) and precision.name != "DEFAULT":
        if precision.name.startswith(("F32", "F64")) or "_X" in precision.name:
            return 0.0  # "_X3" and the like make up for narrow operands with several products
        return TF32_EPSILON if precision.name.startswith(("TF32", "F16")) else BFLOAT16_EPSILON
    if platform == "cpu" or precision == (Precision.HIGHEST, Precision.HIGHEST):
        return 0.0
    return BFLOAT16_EPSILON if platform == "tpu" else TF32_EPSILON


def _converts_exactly(equation: JaxprEqn) -> bool:
    """Whether it widens a float, or only gives an integer or a Python number a float type."""
    if equation.primitive.name != "convert_element_type":
        return False
    old, new = cast(ShapedArray, equation.invars[0].aval), equation.params["new_dtype"]
    if old.weak_type or not jnp.issubdtype(old.dtype, jnp.inexact):
        return True
    return jnp.finfo(new).eps <= jnp.finfo(old.dtype).eps
