"""Refuses a loss whose trace shows that it mixes the rows of a batch, and names the line.

A loss mixes rows if its value for a batch is not the mean of its values for the single rows.
Unlike a numerical comparison, this check does not depend on a lucky choice of rows or on rounding.
"""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np

from crjax.errors import InputError
from crjax.loss.checks.flow import Dependence, FlowValue, RowFlow
from crjax.loss.jaxprs import source_lines
from crjax.loss.objective import Objective
from crjax.pytrees import Leaves, PyTree
from crjax.rows.batches import take
from crjax.rows.source import source_of

_ENTRIES_AT_A_TIME = 1 << 23
_LONG_BATCH_ROWS = 1009
_LEAST_DRAWS = 10_000  # a random mask counts as having a fixed size if it has in so many draws
_MIXES_ROWS = """\
{what} mixes the rows of a batch, so its gradient cannot be split over workers.{lines}
For a batch it has to be the mean of what the rows give alone. The usual causes:
- Dividing by a count from the batch. Write sum(mask * loss) / sum(mask) as
  crjax.Weighted(loss, mask), and class weights likewise.
- BatchNorm in training mode, mixup, or a contrastive or ranking loss. Pass group_size=32, or
  another number of rows that the loss may mix.
- Dividing a penalty by the number of rows. Write that number as a constant.
- A root, logarithm or clip of the mean, as in RMSE. Minimise the mean itself.
- One PRNG key for the whole batch. Give the loss a `keys` parameter, and use one key a row; or
  with group_size, keys[0].
- Broadcasting a (rows, 1) array against a (rows,) one. Make the shapes agree."""


def refuse_mixing(objective: Objective, leaves: Leaves, data: PyTree) -> None:
    """Raise an `InputError` for the first of the loss's results that mixes rows.

    A loss may divide by a sum to which every row contributes the same, such as the count of a mask
    with a fixed number of tokens in each row. That sum is a constant times the number of rows.

    Args:
        leaves: the values of the objective's inputs.
    """
    short = objective.prime_rows()
    long = objective.prime_rows(most=min(_LONG_BATCH_ROWS, max(objective.batch_sizes)))
    if objective.loops_over_rows or long == short:
        _refuse_at(objective, short, leaves, data)
        return
    # Only a long batch shows a slice such as x[:32]. Trying the data's values takes longer the
    # longer the batch is, so that uses the short one.
    try:
        _refuse_at(objective, long, None, data)
    except InputError as refusal:
        if not _refuse_at(objective, short, leaves, data):
            raise refusal from None


def mixes_rows(what: str, evidence: str) -> str:
    """The message for a result that mixes rows."""
    return _MIXES_ROWS.format(what=what, lines=evidence)


def output_name(objective: Objective, output: int) -> str:
    """How a message refers to this leaf of (loss, aux)."""
    return "The loss" if output < objective.loss_leaves else "An auxiliary value of the loss"


def _refuse_at(objective: Objective, rows: int, leaves: Leaves | None, data: PyTree) -> bool:
    """`refuse_mixing` for so many rows. Without `leaves`, it does not look at the data.

    Returns whether the loss passes only because all rows of this data contribute the same to a sum.
    """
    shapes, columns = objective.input_shapes(rows * objective.unit), jax.tree.leaves(data)
    jaxpr = jax.make_jaxpr(lambda *inputs: objective.batch_values(*inputs))(*shapes)
    inputs = [
        FlowValue(Dependence.NONE, leaf.shape, varies=index < objective.inputs.sent)
        for index, leaf in enumerate(objective.inputs.shapes)
    ]
    inputs.append(FlowValue(Dependence.NONE, ()))
    inputs += [FlowValue(Dependence.PER_ROW, x.shape) for x in jax.tree.leaves(shapes[2:])]
    constant_reductions: set[int] = set()
    while True:
        flow = RowFlow(rows, constant_reductions)
        outputs = flow.analyze(jaxpr, inputs)
        mixed = [
            index
            for index, (value, per_row) in enumerate(zip(outputs, objective.per_row, strict=True))
            if value.dependence is Dependence.MIXED
            or (per_row and value.dependence is Dependence.SUM)
            or len(value.only_rows or ()) > 1  # one row may be from a column of equal values
        ]
        if not mixed:
            return bool(constant_reductions)
        output = outputs[mixed[0]]
        ancestors = _ancestors([output])
        newly_constant = {
            index
            for index, value in enumerate(flow.tape)
            if value.reduces_rows and not value.varies and value in ancestors
            if leaves is not None and _same_for_every_row(value, flow.tape, inputs, leaves, columns)
        }
        if not newly_constant:
            what = output_name(objective, mixed[0])
            raise InputError(mixes_rows(what, source_lines(output.cause)))
        constant_reductions |= newly_constant


def _ancestors(values: Iterable[FlowValue]) -> set[FlowValue]:
    """The values, and all those from which they are computed."""
    found, pending = set(), list(values)
    while pending:
        if (value := pending.pop()) not in found:
            found.add(value)
            pending += value.operands
    return found


def _same_for_every_row(
    reduction: FlowValue,
    tape: list[FlowValue],
    inputs: list[FlowValue],
    leaves: Leaves,
    columns: Leaves,
) -> bool:
    """Whether every row of the data contributes the same to a reduction over the rows.

    For each row, it computes the reduction, and only what that needs, on a batch of copies of it.

    Args:
        inputs: the jaxpr's, which stand for `leaves`, the step, the `columns` and the row numbers.
    """
    rows = len(columns[0])
    if source_of(columns) and rows > _LEAST_DRAWS:
        return False  # too many to read them all
    needed = _ancestors([reduction])
    step_input, *arrays, ids_input = inputs[len(leaves) :]
    fixed = {value: leaf for value, leaf in zip(inputs, leaves, strict=False) if value in needed}
    column_inputs = zip(arrays, columns, strict=True)
    read = {value: column for value, column in column_inputs if value in needed}

    def for_one_row(
        constants: Leaves, row: Leaves, row_id: jax.Array, step: jax.Array
    ) -> jax.Array:
        known = dict(zip(fixed, constants, strict=True)) | {step_input: step}
        for value, entry in zip([*read, ids_input], [*row, row_id], strict=True):
            known[value] = jnp.broadcast_to(entry, value.shape)
        for value in filter(needed.__contains__, tape):
            assert value.equation
            operands = [known.get(operand, operand.constant) for operand in value.operands]
            primitive = value.equation.primitive
            results = primitive.bind(*operands, **value.equation.params)
            known[value] = results[value.result_index] if primitive.multiple_results else results
        return known[reduction]

    compute = jax.jit(jax.vmap(for_one_row, (None, 0, 0, 0)))
    draws = max(rows, _LEAST_DRAWS) if step_input in needed else rows
    largest = max(int(np.prod(x.shape)) for x in needed if x.dependence is not Dependence.NONE)
    length = int(np.clip(_ENTRIES_AT_A_TIME // max(1, largest), 1, draws))
    first = None
    for start in range(0, draws, length):
        steps, ids = np.divmod(np.arange(start, start + length, dtype=np.uint32), np.uint32(rows))
        found = np.asarray(compute([*fixed.values()], take([*read.values()], ids), ids, steps))
        first = found[0] if first is None else first
        is_float = found.dtype.kind == "f"
        tolerance = min(1e-6, 8 * float(jnp.finfo(found.dtype).eps)) if is_float else 0
        if not np.allclose(found.astype(float), first.astype(float), rtol=tolerance, atol=0):
            return False
    return True
