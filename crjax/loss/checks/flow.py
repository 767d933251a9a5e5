"""A dataflow analysis of a loss's jaxpr, which finds how each value depends on a batch's rows.

Nothing is computed. The loss is traced for a batch whose length is a prime that divides no other
dimension, so a value's shape tells whether it has a row axis. Once rows have been summed, the sum
may pass only through operations that are linear in it. Then the result for a batch is the mean of
the results for its single rows, and the batch can be split over workers. The same holds for a sum
of two arrays whose rows are in different orders.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var
from jax.typing import ArrayLike

from crjax.loss.checks.row_order import LOST, RowOrder, Shape, combines_rows, order_after
from crjax.loss.jaxprs import AnyJaxpr, dtype_of, inner_jaxprs, is_from_jax, opened, shape_of

CONSTANT_GENERATOR = "constant"
"""The tag of a random generator that gives every row of a draw the same numbers."""


class Dependence(IntEnum):
    """How a value depends on the rows. A result has at least the highest level of its operands."""

    NONE = 0  # it does not depend on the data
    PER_ROW = 1  # each entry comes from one row
    SUM = 2  # it is linear in sums over rows
    UNKNOWN = 3  # the trace cannot tell, so a numerical check has to
    MIXED = 4  # it depends on several rows, and is not linear in their sums


@dataclass(eq=False)
class FlowValue:
    """What the analysis knows of one variable of a jaxpr."""

    dependence: Dependence
    shape: Shape
    varies: bool = False
    """Whether it changes with the parameters, the state or a row's random numbers."""
    constant: ArrayLike | None = None
    """The value itself, if the jaxpr fixes it."""
    equation: JaxprEqn | None = None
    """The equation that computes it from `operands`, as its result number `result_index`."""
    operands: Sequence["FlowValue"] = ()
    result_index: int = 0
    reduces_rows: bool = False
    """Whether that equation is a sum, minimum or maximum over the rows."""
    cause: JaxprEqn | None = None
    """The equation that gave it its dependence, whose source lines an error message shows."""
    order: RowOrder | None = None
    """Where its rows are, if they are not in the order of the batch."""
    only_rows: frozenset[int] | None = None
    """The rows that it depends on, if a slice has left out the others."""
    combines_rows: bool = False
    """Whether it comes from arrays whose rows were in different orders."""

    @property
    def primitive_name(self) -> str:
        return self.equation.primitive.name if self.equation else ""


_RESHAPES = {"broadcast_in_dim", "convert_element_type", "copy", "device_put", "name", "reshape"}
_RESHAPES |= {"sharding_constraint", "squeeze", "stop_gradient", "transpose", "reduce_precision"}
_RESHAPES |= {"layout_constraint", "reshard", "pvary", "stage"}
_LINEAR = {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "slice", "split", "concatenate"}
_LINEAR |= {"stack", "unstack", "tile", "pad", "rev", "real", "imag", "conj", "complex", "fft"}
_LINEAR |= _RESHAPES | {"reduce_window_sum", "psum", "psum_invariant"}
# These are linear in either of the two operands at the given indices, provided that no other
# operand depends on the data.
_PRODUCTS = {
    **dict.fromkeys(("mul", "dot_general", "conv_general_dilated"), (0, 1)),
    **dict.fromkeys(("scatter-mul", "bcoo_dot_general"), (0, 2)),
    "bcsr_dot_general": (0, 3),
}
# These are linear provided that the operands in the given slice do not depend on the data.
_PARTLY_LINEAR = {
    **dict.fromkeys(("div", "gather", "dynamic_slice"), slice(1, None)),
    **dict.fromkeys(("select_n", "triangular_solve"), slice(0, 1)),
    **dict.fromkeys(("scatter", "scatter-add", "scatter-sub"), slice(1, 2)),
    **dict.fromkeys(("select_and_gather_add", "select_and_scatter_add"), slice(1, 2)),
    "tridiagonal_solve": slice(0, 3),
    "dynamic_update_slice": slice(2, None),
}
LINEAR_PRIMITIVES = frozenset({*_LINEAR, *_PRODUCTS, *_PARTLY_LINEAR})
_SUMS = {"reduce_sum", "dot_general", "conv_general_dilated", "scatter-add", "scatter-sub"}
_EXTREMES = {"reduce_max", "reduce_min", "reduce_or", "reduce_and"}
_NONLINEAR_REDUCTIONS = _EXTREMES | {"argmax", "argmin", "top_k", "reduce_prod"}
_NONLINEAR_REDUCTIONS |= {"scatter-max", "scatter-min", "scatter-mul"}
_CUMULATIVE = {"cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp"}


class RowFlow:
    """Propagates each value's `Dependence` from a jaxpr's inputs to its results.

    Args:
        rows: the prime length of the batch.
        constant_reductions: indices in `tape` of reductions to which every row of the data
            contributes the same. They count as independent of the data.
    """

    def __init__(self, rows: int, constant_reductions: Collection[int] = ()) -> None:
        self._rows, self._constant_reductions = rows, constant_reductions
        self.tape: list[FlowValue] = []
        """The values outside of any loop, in an order in which they can be computed."""

    def analyze(
        self, jaxpr: AnyJaxpr, inputs: Sequence[FlowValue], caller: JaxprEqn | None = None
    ) -> list[FlowValue]:
        """The jaxpr's results. A `caller` is named as the cause of whatever happens inside it."""
        values = dict(zip(opened(jaxpr).invars, inputs, strict=True))
        constants = jaxpr.consts if isinstance(jaxpr, ClosedJaxpr) else []
        for variable, constant in zip(jaxpr.constvars, constants, strict=False):
            values[variable] = FlowValue(Dependence.NONE, shape_of(variable), constant=constant)

        def read(atom: Var | Literal) -> FlowValue:
            if isinstance(atom, Literal):
                return FlowValue(Dependence.NONE, shape_of(atom), constant=atom.val)
            return values[atom]

        for equation in jaxpr.eqns:
            results = self._equation(equation, [*map(read, equation.invars)], caller or equation)
            values.update(zip(equation.outvars, results, strict=True))
        return [*map(read, jaxpr.outvars)]

    def analyze_body(
        self, body: AnyJaxpr, inputs: Sequence[FlowValue], equation: JaxprEqn, cause: JaxprEqn
    ) -> list[FlowValue]:
        """The results of a jaxpr inside `equation`. Only the user's own lines become causes."""
        has_users_lines = cause is equation and not is_from_jax(body)
        return self.analyze(body, inputs, caller=None if has_users_lines else cause)

    def _equation(
        self, equation: JaxprEqn, operands: list[FlowValue], cause: JaxprEqn
    ) -> list[FlowValue]:
        """The results of one equation, which are also added to the tape."""
        name, bodies = equation.primitive.name, inner_jaxprs(equation)
        if name == "optimization_barrier":
            return operands  # each result is one operand, and depends on no other
        if name == "ragged_dot_general":
            # The sizes of the groups count rows, but only tell which matrix each row goes with.
            operands = [*operands[:2], FlowValue(Dependence.NONE, operands[2].shape, varies=True)]
        if name == "custom_linear_solve" and (inputs := _solver_inputs(equation, operands)):
            # A direct solver is linear in the right-hand side, but an iterative one need not be.
            return self.analyze(equation.params["jaxprs"].solve, inputs, cause)
        if name == "cond":
            index, *inputs = operands
            branches = [self.analyze_body(body, inputs, equation, cause) for body in bodies]
            results = [
                self._result("select_n", [index, *choices], choices[0].shape, equation, cause)
                for choices in zip(*branches, strict=True)
            ]
        elif name in ("scan", "while"):
            results = self._loop(equation, operands, cause)
        elif len(bodies) == 1 and _is_call(equation, bodies[0]):
            return self.analyze_body(bodies[0], operands, equation, cause)
        else:
            results = [
                self._result(name, operands, shape_of(result), equation, cause, index)
                for index, result in enumerate(equation.outvars)
            ]
        for result_index, value in enumerate(results):
            value.equation, value.operands, value.result_index = equation, operands, result_index
            if len(self.tape) in self._constant_reductions:
                value.dependence, value.reduces_rows, value.order = Dependence.NONE, False, None
            self.tape.append(value)
        return results

    def _loop(
        self, equation: JaxprEqn, operands: list[FlowValue], cause: JaxprEqn
    ) -> list[FlowValue]:
        """The results of a `scan` or `while`, whose body is analyzed until its carry is stable."""
        params, shapes = equation.params, [*map(shape_of, equation.outvars)]
        if self._row_axes([params.get("length", 1)]):  # one row at a time, as in lax.map
            least = [
                Dependence.PER_ROW if self._row_axes(s) else Dependence.UNKNOWN for s in shapes
            ]
            return [
                _combined([FlowValue(dependence, shape), *operands], shape)
                for dependence, shape in zip(least, shapes, strict=True)
            ]
        body = params.get("body_jaxpr") or params["jaxpr"]
        input_shapes = [*map(shape_of, opened(body).invars)]
        given = operands[len(operands) - len(input_shapes) :]
        # The body takes constants, the carry and slices. Only slices have another shape outside.
        carried = sum(shape_of(v) == shape for v, shape in zip(body.outvars, shapes, strict=True))
        end = sum(value.shape == shape for value, shape in zip(given, input_shapes, strict=True))
        carry = slice(end - carried, end)
        inputs = [_combined([x], shape) for x, shape in zip(given, input_shapes, strict=True)]
        while True:
            results = RowFlow(self._rows).analyze_body(body, inputs, equation, cause)
            before = [(value.dependence, value.varies) for value in inputs]
            pairs = zip(inputs[carry], results, strict=False)
            inputs[carry] = [_combined(pair, pair[0].shape) for pair in pairs]
            if before == [(value.dependence, value.varies) for value in inputs]:
                break
        results[:carried] = inputs[carry]
        condition = FlowValue(Dependence.NONE, ())
        if test := params.get("cond_jaxpr"):
            tested = [*operands[: params["cond_nconsts"]], *inputs[carry]]
            (condition,) = RowFlow(self._rows).analyze_body(test, tested, equation, cause)
        return [
            self._result("select_n", [condition, value], shape, equation, cause)
            for value, shape in zip(results, shapes, strict=True)
        ]

    def _result(
        self,
        name: str,
        operands: list[FlowValue],
        shape: Shape,
        equation: JaxprEqn,
        cause: JaxprEqn,
        index: int = 0,
    ) -> FlowValue:
        """Result `index` of the primitive `name`. Control flow is treated as a `select_n`."""
        value = _combined(operands, shape)
        if value.only_rows and len(value.only_rows) == self._rows:
            value.only_rows = None
        if name in _RESHAPES and _is_scalar(operands[0], 0):
            value.constant = 0
        if name == "mul" and any(_is_scalar(operand, 0) for operand in operands):
            return FlowValue(Dependence.NONE, shape, constant=0)  # a term that is switched off
        if self._draws_rows_from_one_key(name, shape, equation):
            return FlowValue(Dependence.MIXED, shape, varies=True, cause=cause)
        if name == "random_bits" and value.dependence is Dependence.NONE and self._row_axes(shape):
            # Each row has random numbers of its own.
            return FlowValue(Dependence.PER_ROW, shape, varies=True, cause=cause)
        if _tests_for_nan(name, operands):
            value.varies = False  # in a healthy run its answer stays the same
            if value.dependence is Dependence.SUM:
                value.dependence = Dependence.NONE
        elif value.dependence is Dependence.MIXED:
            value.dependence = _dependence_after_mixing(name, operands, equation)
        elif not _is_linear(name, operands, equation):
            value.dependence = Dependence.MIXED
            value.cause = value.cause if value.combines_rows else cause
        elif value.dependence is Dependence.PER_ROW:
            self._follow_rows(value, name, operands, equation, cause, index)
        return value

    def _draws_rows_from_one_key(self, name: str, shape: Shape, equation: JaxprEqn) -> bool:
        """Whether a row's random numbers depend on its place in the batch."""
        if name not in ("random_bits", "random_split"):
            return False
        key = equation.invars[0]
        is_usual = dtype_of(key).name != f"key<{CONSTANT_GENERATOR}>"
        return is_usual and self._row_axes(shape) > self._row_axes(shape_of(key))

    def _follow_rows(
        self,
        value: FlowValue,
        name: str,
        operands: list[FlowValue],
        equation: JaxprEqn,
        cause: JaxprEqn,
        index: int,
    ) -> None:
        """Fill in a result whose operands are at most `PER_ROW`."""
        with_rows = [x for x in operands if x.dependence is Dependence.PER_ROW]
        if value.order or name in ("rev", "slice", "split", "concatenate"):
            orders = [x.order or RowOrder.usual(x.shape, self._rows) for x in with_rows]
            if combines_rows(name, equation.params, orders):
                sums = [
                    replace(x, dependence=Dependence.SUM) if x in with_rows else x for x in operands
                ]
                is_linear = _is_linear(name, sums, equation)
                value.dependence = Dependence.SUM if is_linear else Dependence.MIXED
                value.cause, value.combines_rows = cause, True
                return
            order = order_after(name, equation.params, orders, value.shape, index)
            value.order = None if order == RowOrder.usual(value.shape, self._rows) else order
            rows = frozenset(order.rows)
            if order is not LOST and len(rows) < self._rows:
                if value.only_rows != rows:
                    value.only_rows, value.cause = rows, cause
                return
            if not any(self._row_axes(x.shape) for x in [value, *with_rows]):
                value.dependence = Dependence.UNKNOWN
                return
        value.dependence = self._dependence_after_rows(name, operands, value.shape, equation)
        value.cause = cause
        value.reduces_rows = name in _SUMS | _EXTREMES and not self._row_axes(value.shape)

    def _dependence_after_rows(
        self, name: str, operands: list[FlowValue], shape: Shape, equation: JaxprEqn
    ) -> Dependence:
        """The dependence of a result whose operands are at most `PER_ROW`."""
        axes = [(value.dependence, self._row_axes(value.shape)) for value in operands]
        constant_pairs, row_pairs = (Dependence.NONE, 2), (Dependence.PER_ROW, 2)
        if constant_pairs in axes or (name == "gather" and axes[0] == row_pairs):
            return Dependence.UNKNOWN  # it may keep only the diagonal of a matrix of rows by rows
        if name in _CUMULATIVE and self._row_axes([shape[equation.params["axis"]]]):
            return Dependence.MIXED
        if row_pairs in axes and self._row_axes(shape) < 2:
            return Dependence.MIXED if name in _SUMS | _NONLINEAR_REDUCTIONS else Dependence.UNKNOWN
        if self._row_axes(shape):
            return Dependence.PER_ROW
        if name in _SUMS:
            return Dependence.SUM
        return Dependence.MIXED if name in _NONLINEAR_REDUCTIONS else Dependence.UNKNOWN

    def _row_axes(self, shape: Sequence[int]) -> int:
        """The number of row axes: 0, 1, or 2 for a matrix of rows by rows, even a flattened one."""
        size = int(np.prod(shape, dtype=object))
        return (size % self._rows == 0) + (size % self._rows**2 == 0) if size else 0


def _is_call(equation: JaxprEqn, body: AnyJaxpr) -> bool:
    """Whether the equation only calls `body` on its operands, as `jit` and `custom_jvp` do."""
    inner = [*map(shape_of, [*opened(body).invars, *body.outvars])]
    outer = [*map(shape_of, [*equation.invars, *equation.outvars])]
    return inner == outer and "scatter" not in equation.primitive.name


def _solver_inputs(equation: JaxprEqn, operands: list[FlowValue]) -> list[FlowValue] | None:
    """What a `custom_linear_solve` gives its solver, if it solves a fixed system for a sum."""
    lengths = equation.params["const_lengths"]
    system, right_side = operands[: sum(lengths)], operands[sum(lengths) :]
    is_fixed = all(value.dependence is Dependence.NONE for value in system)
    if not is_fixed or not any(value.dependence is Dependence.SUM for value in right_side):
        return None
    return system[lengths.matvec + lengths.vecmat :][: lengths.solve] + right_side


def _combined(values: Sequence[FlowValue], shape: Shape) -> FlowValue:
    """A value that has the highest dependence among `values`, and varies if any of them does."""
    independent = FlowValue(Dependence.NONE, ())
    highest = max(values, key=lambda value: value.dependence, default=independent)
    varies = any(value.varies for value in values)
    rows = [value.only_rows for value in values if value.dependence is not Dependence.NONE]
    return FlowValue(
        highest.dependence,
        shape,
        varies=varies,
        cause=highest.cause,
        order=LOST if any(value.order for value in values) else None,
        only_rows=frozenset().union(*filter(None, rows)) if rows and all(rows) else None,
        combines_rows=highest.combines_rows,
    )


def _is_scalar(value: FlowValue, *numbers: float) -> bool:
    """Whether the value is a constant scalar that equals one of `numbers`."""
    is_scalar = isinstance(value.constant, int | float | np.generic) or value.shape == ()
    return is_scalar and value.constant is not None and any(value.constant == n for n in numbers)


def _tests_for_nan(name: str, operands: list[FlowValue]) -> bool:
    """Whether the operation tests for NaN or infinity."""
    if name in ("eq", "ne"):
        return operands[0] is operands[1] or _is_scalar(operands[1], np.inf, -np.inf)
    return name == "is_finite"


def _is_linear(name: str, operands: list[FlowValue], equation: JaxprEqn) -> bool:
    """Whether the operation is linear in its sums over rows, with factors free of the data."""
    if not any(value.dependence is Dependence.SUM for value in operands):
        return True
    if name == "convert_element_type":
        new, old = equation.params["new_dtype"], dtype_of(equation.invars[0])
        return jnp.issubdtype(new, jnp.inexact) or (new.kind in "iu" and old.kind in "iu")
    if name == "integer_pow":
        return equation.params["y"] == 1
    from_data = [value.dependence in (Dependence.PER_ROW, Dependence.SUM) for value in operands]
    if name in _PRODUCTS:
        indices = [index for index, is_from_data in enumerate(from_data) if is_from_data]
        if name == "scatter-mul" and indices == [2] and not equation.params["unique_indices"]:
            return False  # updates with the same index are multiplied together
        return len(indices) == 1 and indices[0] in _PRODUCTS[name]
    if name in _PARTLY_LINEAR:
        return not any(from_data[_PARTLY_LINEAR[name]])
    return name in LINEAR_PRIMITIVES


def _dependence_after_mixing(
    name: str, operands: list[FlowValue], equation: JaxprEqn
) -> Dependence:
    """The dependence of a result with a `MIXED` operand.

    It is `MIXED` too, except in two common patterns in which the operation undoes the mixing.
    """
    origin = _origin(max(operands, key=lambda value: value.dependence))
    squares = (
        name == "square"
        or (name == "integer_pow" and equation.params["y"] == 2)
        or (name == "pow" and _is_scalar(operands[1], 2))
        or (name == "mul" and _origin(operands[0]) is _origin(operands[1]))
    )
    is_norm = origin.primitive_name == "sqrt" and origin.operands[0].dependence is Dependence.SUM
    if squares and is_norm:
        return Dependence.SUM  # norm(residuals) ** 2
    others = [value.dependence for value in operands if _origin(value) is not origin]
    shifts = name in ("add", "sub") and others in ([Dependence.PER_ROW], [Dependence.UNKNOWN])
    if shifts and origin.primitive_name == "reduce_max" and origin.varies:
        return Dependence.UNKNOWN  # logits - logits.max(), which does not change a softmax
    return Dependence.MIXED


def _origin(value: FlowValue) -> FlowValue:
    """The value of which this one is a reshaped or scaled copy."""
    while value.primitive_name in _RESHAPES | {"mul", "div"}:
        from_data = [x for x in value.operands if x.dependence is not Dependence.NONE]
        if len(from_data) != 1:
            break
        if value.primitive_name == "div" and from_data[0] is not value.operands[0]:
            break
        value = from_data[0]
    return value
