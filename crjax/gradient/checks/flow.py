"""How the rows of a batch flow through a loss, read from its jaxpr with no arithmetic.

The loss is traced for a batch whose length is a prime that divides no other dimension, so a
value's shape tells whether it has a row axis. A sum over rows may pass only through operations
that are linear in it: then the batch's result is the mean of what its rows give alone.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import jax.numpy as jnp
import numpy as np

from crjax.gradient.jaxprs import inner_jaxprs, is_jax_own, opened


class Mark(IntEnum):
    FREE = 0  # of the data
    ROWS = 1  # each entry comes from one row
    SUM = 2  # linear in sums over rows
    UNKNOWN = 3  # only numbers can tell
    MIXED = 4


@dataclass(eq=False)
class Value:
    mark: Mark
    shape: tuple[int, ...]
    varies: bool = False  # with the parameters
    constant: Any = None
    equation: Any = None
    operands: Sequence["Value"] = ()
    position: int = 0  # among the equation's results
    pools: bool = False  # whether its equation reduces over rows
    blame: Any = None  # the equation that mixed the rows

    @property
    def made_by(self) -> str:
        return self.equation.primitive.name if self.equation else ""


_RESHAPES = {"broadcast_in_dim", "convert_element_type", "copy", "device_put", "name", "reshape"}
_RESHAPES |= {"sharding_constraint", "squeeze", "stop_gradient", "transpose", "reduce_precision"}
_RESHAPES |= {"layout_constraint", "reshard", "pvary", "stage"}
_LINEAR = {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "slice", "split", "concatenate"}
_LINEAR |= {"stack", "unstack", "tile", "pad", "rev", "real", "imag", "conj", "complex", "fft"}
_LINEAR |= _RESHAPES | {"reduce_window_sum"}
# These are linear in either of the two factors at the given places, while all their other
# operands are free of the data.
_PRODUCTS = {
    **dict.fromkeys(("mul", "dot_general", "conv_general_dilated"), (0, 1)),
    **dict.fromkeys(("scatter-mul", "bcoo_dot_general"), (0, 2)),
    "bcsr_dot_general": (0, 3),
}
# These are linear only while the operands at the given places are free of the data.
_LINEAR_BESIDE = {
    **dict.fromkeys(("div", "gather", "dynamic_slice"), slice(1, None)),
    **dict.fromkeys(("select_n", "triangular_solve"), slice(0, 1)),
    **dict.fromkeys(("scatter", "scatter-add", "scatter-sub"), slice(1, 2)),
    **dict.fromkeys(("select_and_gather_add", "select_and_scatter_add"), slice(1, 2)),
    "tridiagonal_solve": slice(0, 3),
    "dynamic_update_slice": slice(2, None),
}
LINEAR_PRIMITIVES = frozenset({*_LINEAR, *_PRODUCTS, *_LINEAR_BESIDE})
_SUMS = {"reduce_sum", "dot_general", "conv_general_dilated", "scatter-add", "scatter-sub"}
_EXTREMES = {"reduce_max", "reduce_min", "reduce_or", "reduce_and"}
_RANKINGS = {"argmax", "argmin", "top_k", "reduce_prod", "scatter-max", "scatter-min"}
_RANKINGS |= {"scatter-mul"}
_RUNNING = {"cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp"}


class Flow:
    """`tape` lists, in order, the values that can be computed outside of any loop.

    Args:
        rows: the prime.
        alike: places on the tape of reductions to which every row gives the same.
    """

    def __init__(self, rows: int, alike: Collection[int] = ()) -> None:
        self._rows, self._alike = rows, alike
        self.tape: list[Value] = []

    def follow(self, jaxpr: Any, inputs: Sequence[Value], caller: Any = None) -> list[Value]:
        """The jaxpr's results. If there is a `caller`, it takes the blame for what is inside."""
        values = dict(zip(opened(jaxpr).invars, inputs, strict=True))
        for variable, constant in zip(jaxpr.constvars, getattr(jaxpr, "consts", ()), strict=False):
            values[variable] = Value(Mark.FREE, _shape(variable), constant=constant)

        def read(atom: Any) -> Value:
            if hasattr(atom, "val"):
                return Value(Mark.FREE, _shape(atom), constant=atom.val)
            return values[atom]

        for equation in jaxpr.eqns:
            results = self._apply(equation, [*map(read, equation.invars)], caller or equation)
            values.update(zip(equation.outvars, results, strict=True))
        return [*map(read, jaxpr.outvars)]

    def _apply(self, equation: Any, operands: list[Value], blame: Any) -> list[Value]:
        name, inner = equation.primitive.name, inner_jaxprs(equation)

        def enter(flow: Flow, jaxpr: Any, inputs: Sequence[Value]) -> list[Value]:
            borrowed = blame is not equation or is_jax_own(jaxpr)
            return flow.follow(jaxpr, inputs, blame if borrowed else None)

        if name == "optimization_barrier":
            return operands  # each result is one operand, and depends on no other
        if name == "custom_linear_solve" and (given := _inputs_of_solver(equation, operands)):
            # A direct solver is linear in the right-hand side, but an iterative one need not be.
            return self.follow(equation.params["jaxprs"].solve, given, blame)
        if name == "cond":
            branches = zip(*(enter(self, branch, operands[1:]) for branch in inner), strict=True)
            results = [
                self._mark("select_n", [operands[0], *b], b[0].shape, blame) for b in branches
            ]
        elif name in ("scan", "while"):
            results = self._loop(equation, operands, blame, enter)
        elif len(inner) == 1 and _is_call(equation, inner[0]):
            return enter(self, inner[0], operands)
        else:
            shapes = map(_shape, equation.outvars)
            results = [self._mark(name, operands, shape, blame, equation) for shape in shapes]
        for position, value in enumerate(results):
            value.equation, value.operands, value.position = equation, operands, position
            if len(self.tape) in self._alike:
                value.mark, value.pools = Mark.FREE, False
            self.tape.append(value)
        return results

    def _loop(self, equation: Any, operands: list[Value], blame: Any, enter: Any) -> list[Value]:
        """Go round until the marks of what is carried have settled."""
        params, shapes = equation.params, [*map(_shape, equation.outvars)]
        body = params.get("body_jaxpr") or params["jaxpr"]
        takes = [*map(_shape, opened(body).invars)]
        given = operands[len(operands) - len(takes) :]
        carried = sum(_shape(v) == shape for v, shape in zip(body.outvars, shapes, strict=True))
        end = sum(value.shape == shape for value, shape in zip(given, takes, strict=True))
        carry = slice(end - carried, end)
        inputs = [_joined([value], shape) for value, shape in zip(given, takes, strict=True)]
        if self._row_axes([params.get("length", 1)]):  # one row at a time, as in lax.map
            marks = [Mark.ROWS if self._row_axes(shape) else Mark.UNKNOWN for shape in shapes]
            seeds = [Value(mark, shape) for mark, shape in zip(marks, shapes, strict=True)]
            return [_joined([seed, *operands], seed.shape) for seed in seeds]
        while True:
            results = enter(Flow(self._rows), body, inputs)
            before = [(value.mark, value.varies) for value in inputs]
            pairs = zip(inputs[carry], results, strict=False)
            inputs[carry] = [_joined(pair, pair[0].shape) for pair in pairs]
            if before == [(value.mark, value.varies) for value in inputs]:
                break
        results[:carried] = inputs[carry]
        test = Value(Mark.FREE, ())
        if "cond_jaxpr" in params:
            tested = [*operands[: params["cond_nconsts"]], *inputs[carry]]
            (test,) = enter(Flow(self._rows), params["cond_jaxpr"], tested)
        both = zip(results, shapes, strict=True)
        return [self._mark("select_n", [test, value], shape, blame) for value, shape in both]

    def _mark(
        self, name: str, operands: list[Value], shape: Any, blame: Any, equation: Any = None
    ) -> Value:
        value = _joined(operands, shape)
        if name in _RESHAPES and _is_scalar(operands[0], 0):
            value.constant = 0
        if name == "mul" and any(_is_scalar(operand, 0) for operand in operands):
            return Value(Mark.FREE, shape, constant=0)  # a term that is switched off
        if name == "random_bits" and value.mark is Mark.FREE and self._row_axes(shape):
            return Value(Mark.ROWS, shape, varies=True, blame=blame)  # each row has its own
        if _tests_for_nan(name, operands):
            value.varies = False  # in a healthy run its answer stays the same
            value.mark = Mark.FREE if value.mark is Mark.SUM else value.mark
        elif value.mark is Mark.MIXED:
            value.mark = _redeemed(name, operands, equation)
        elif not _is_linear(name, operands, equation):
            value.mark, value.blame = Mark.MIXED, blame
        elif value.mark is Mark.ROWS:
            value.mark, value.blame = self._mark_of_rows(name, operands, shape, equation), blame
            value.pools = name in _SUMS | _EXTREMES and not self._row_axes(shape)
        return value

    def _mark_of_rows(self, name: str, operands: list[Value], shape: Any, equation: Any) -> Mark:
        axes = [(value.mark, self._row_axes(value.shape)) for value in operands]
        if (Mark.FREE, 2) in axes or (name == "gather" and axes[0] == (Mark.ROWS, 2)):
            return Mark.UNKNOWN  # it may keep only the diagonal of a matrix of rows by rows
        if name in _RUNNING and self._row_axes([shape[equation.params["axis"]]]):
            return Mark.MIXED
        if (Mark.ROWS, 2) in axes and self._row_axes(shape) < 2:
            return Mark.MIXED if name in _SUMS | _EXTREMES | _RANKINGS else Mark.UNKNOWN
        if self._row_axes(shape):
            return Mark.ROWS
        if name in _SUMS:
            return Mark.SUM
        return Mark.MIXED if name in _EXTREMES | _RANKINGS else Mark.UNKNOWN

    def _row_axes(self, shape: Sequence[int]) -> int:
        """0, 1, or for a matrix of rows by rows 2, even where it is flattened."""
        size = int(np.prod(shape, dtype=object))
        return (size % self._rows == 0) + (size % self._rows**2 == 0) if size else 0


def _shape(variable: Any) -> tuple[int, ...]:
    return getattr(variable.aval, "shape", ())


def _is_call(equation: Any, jaxpr: Any) -> bool:
    inner, outer = ([*map(_shape, [*x.invars, *x.outvars])] for x in (opened(jaxpr), equation))
    return inner == outer and "scatter" not in equation.primitive.name


def _inputs_of_solver(equation: Any, operands: list[Value]) -> list[Value] | None:
    """What a `custom_linear_solve` gives its solver, if it solves a fixed system for a sum."""
    lengths = equation.params["const_lengths"]
    system, right_side = operands[: sum(lengths)], operands[sum(lengths) :]
    is_fixed = all(value.mark is Mark.FREE for value in system)
    if not is_fixed or not any(value.mark is Mark.SUM for value in right_side):
        return None
    return system[lengths.matvec + lengths.vecmat :][: lengths.solve] + right_side


def _joined(values: Sequence[Value], shape: Any) -> Value:
    worst = max(values, key=lambda value: value.mark, default=Value(Mark.FREE, ()))
    return Value(worst.mark, shape, any(value.varies for value in values), blame=worst.blame)


def _is_scalar(value: Value, *numbers: float) -> bool:
    plain = isinstance(value.constant, int | float | np.generic) or value.shape == ()
    return plain and value.constant is not None and any(value.constant == n for n in numbers)


def _tests_for_nan(name: str, operands: list[Value]) -> bool:
    if name in ("eq", "ne"):
        return operands[0] is operands[1] or _is_scalar(operands[1], np.inf, -np.inf)
    return name == "is_finite"


def _is_linear(name: str, operands: list[Value], equation: Any) -> bool:
    """Whether the operation is linear in its sums over rows, with no row among its factors."""
    marks = [value.mark for value in operands]
    if Mark.SUM not in marks:
        return True
    if name == "convert_element_type":
        new, old = equation.params["new_dtype"], equation.invars[0].aval.dtype
        return jnp.issubdtype(new, jnp.inexact) or (new.kind in "iu" and old.kind in "iu")
    if name == "integer_pow":
        return equation.params["y"] == 1
    if name in _PRODUCTS:
        bound = [place for place, mark in enumerate(marks) if mark in (Mark.ROWS, Mark.SUM)]
        if name == "scatter-mul" and bound == [2] and not equation.params["unique_indices"]:
            return False  # updates with the same index are multiplied together
        return len(bound) == 1 and bound[0] in _PRODUCTS[name]
    if name in _LINEAR_BESIDE:
        return not {Mark.ROWS, Mark.SUM} & set(marks[_LINEAR_BESIDE[name]])
    return name in LINEAR_PRIMITIVES


def _redeemed(name: str, operands: list[Value], equation: Any) -> Mark:
    """The two usual ways in which a loss mixes rows only to part them again."""
    source = _source(max(operands, key=lambda value: value.mark))
    squares = (
        name == "square"
        or (name == "integer_pow" and equation.params["y"] == 2)
        or (name == "pow" and _is_scalar(operands[1], 2))
        or (name == "mul" and _source(operands[0]) is _source(operands[1]))
    )
    if squares and source.made_by == "sqrt" and source.operands[0].mark is Mark.SUM:
        return Mark.SUM  # norm(residuals) ** 2
    others = [value.mark for value in operands if _source(value) is not source]
    shifts = name in ("add", "sub") and others in ([Mark.ROWS], [Mark.UNKNOWN])
    if shifts and source.made_by == "reduce_max" and source.varies:
        return Mark.UNKNOWN  # logits - logits.max(), which a softmax does not notice
    return Mark.MIXED


def _source(value: Value) -> Value:
    """What the value is a reshaped or scaled copy of."""
    while value.made_by in _RESHAPES | {"mul", "div"}:
        bound = [operand for operand in value.operands if operand.mark is not Mark.FREE]
        if len(bound) != 1 or (value.made_by == "div" and bound[0] is not value.operands[0]):
            break
        value = bound[0]
    return value
