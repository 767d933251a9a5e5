"""Whether a loss mixes the rows of a batch, whatever the data and the precision."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from crjax.gradient.checks.flow import Flow, Mark, Value
from crjax.gradient.dataset import batch_shapes, take
from crjax.gradient.jaxprs import source_lines
from crjax.gradient.layout import PyTree
from crjax.gradient.objective import Objective
from crjax.gradient.source import source_of

_BLOCK_VALUES = 1 << 23
_LEAST_DRAWS = 10_000  # of a random mask, before it counts as having one size


class Mixing(NamedTuple):
    output: int  # the leaf of (loss, aux)
    lines: str


def find_mixing(
    objective: Objective, given: list[Any], data: PyTree, alike: set[int]
) -> Mixing | None:
    """The first of the loss's results that depends on several rows at once, and where it does.

    `alike` gets the sums that would mix rows, if this data did not give each row the same part.
    """
    rows, leaves, columns = objective.prime_rows, objective.inputs.shapes, jax.tree.leaves(data)
    step, ids = (jax.ShapeDtypeStruct(shape, np.uint32) for shape in [(), (rows,)])
    jaxpr = jax.make_jaxpr(objective.batch_values)(leaves, batch_shapes(columns, rows), step, ids)
    sent = objective.inputs.sent
    inputs = [Value(Mark.FREE, leaf.shape, index < sent) for index, leaf in enumerate(leaves)]
    inputs += [Value(Mark.ROWS, (rows, *column.shape[1:])) for column in columns]
    inputs += [Value(Mark.FREE, ()), Value(Mark.ROWS, (rows,))]
    while True:
        flow = Flow(rows, alike)
        outputs = flow.follow(jaxpr, inputs)
        mixed = [
            index
            for index, (value, per_row) in enumerate(zip(outputs, objective.per_row, strict=True))
            if value.mark is Mark.MIXED or (per_row and value.mark is Mark.SUM)
        ]
        if not mixed:
            return None
        # A divisor to which every row gives the same is a constant times the number of rows.
        behind = _ancestors([outputs[mixed[0]]])
        found = {
            place
            for place, value in enumerate(flow.tape)
            if value.pools and not value.varies and value in behind
            if _same_for_every_row(value, flow.tape, inputs, given, columns)
        }
        if not found:
            return Mixing(mixed[0], source_lines(outputs[mixed[0]].blame))
        alike |= found


def _ancestors(values: Iterable[Value]) -> set[Value]:
    found, waiting = set(), list(values)
    while waiting:
        if (value := waiting.pop()) not in found:
            found.add(value)
            waiting += value.operands
    return found


def _same_for_every_row(
    pool: Value, tape: list[Value], inputs: list[Value], given: list[Any], columns: list[Any]
) -> bool:
    """Compute `pool`, and only what it needs, for a batch of copies of each row of the data."""
    if source_of(columns) and len(columns[0]) > _LEAST_DRAWS:
        return False  # too many to read them all
    needed = _ancestors([pool])
    *arrays, step, ids = inputs
    leaves = zip(arrays, given, strict=False)
    fixed = {value: leaf for value, leaf in leaves if value in needed}
    read = dict(zip(arrays[len(arrays) - len(columns) :], columns, strict=True))
    read = {value: column for value, column in read.items() if value in needed}

    def of_one_row(constants: list[Any], row: list[Any], id: Any, number: Any) -> Any:
        copies = (
            jnp.broadcast_to(x, v.shape) for v, x in zip([*read, ids], [*row, id], strict=True)
        )
        known = dict(zip([*fixed, *read, ids, step], [*constants, *copies, number], strict=True))
        for value in filter(needed.__contains__, tape):
            operands = [known.get(operand, operand.constant) for operand in value.operands]
            primitive = value.equation.primitive
            results = primitive.bind(*operands, **value.equation.params)
            known[value] = results[value.position] if primitive.multiple_results else results
        return known[pool]

    compute = jax.jit(jax.vmap(of_one_row, (None, 0, 0, 0)))
    rows = len(columns[0])
    draws = max(rows, _LEAST_DRAWS) if step in needed else rows
    largest = max(int(np.prod(value.shape)) for value in needed if value.mark is not Mark.FREE)
    length = int(np.clip(_BLOCK_VALUES // max(1, largest), 1, draws))
    first = None
    for start in range(0, draws, length):
        steps, block = np.divmod(np.arange(start, start + length, dtype=np.uint32), np.uint32(rows))
        found = np.asarray(compute([*fixed.values()], take([*read.values()], block), block, steps))
        first = found[0] if first is None else first
        room = min(1e-6, 8 * float(jnp.finfo(found.dtype).eps)) if found.dtype.kind == "f" else 0
        if not np.allclose(found.astype(float), first.astype(float), rtol=room, atol=0):
            return False
    return True
