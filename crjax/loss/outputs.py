"""Infers from traces of a loss which of its outputs have one entry a row, and which are means."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr

from crjax.errors import InputError
from crjax.loss.function import Loss
from crjax.loss.inputs import Arguments
from crjax.loss.jaxprs import equations
from crjax.loss.weighted import Ratio, loss_terms
from crjax.pytrees import PyTree, shapes_of
from crjax.rows.batches import batch_shapes

_TraceForRows = Callable[[int], tuple[ClosedJaxpr, PyTree]]
"""Gives the loss's jaxpr and the shapes of (loss, aux), for a batch of so many rows."""


class LossOutputs(NamedTuple):
    """What a loss returns."""

    jaxpr: ClosedJaxpr
    """The loss's trace for a small batch."""
    per_row: list[bool]
    """For each leaf of (loss, aux): whether it has one entry a row."""
    means: PyTree
    """The shapes of (loss, aux), once they are averaged over the rows."""
    loops_over_rows: bool
    """Whether its trace gets longer with each row, as that of a Python loop does."""


def infer_outputs(
    loss: Loss, arguments: Arguments, data: PyTree, batch_sizes: Sequence[int]
) -> LossOutputs:
    """Trace the loss for two numbers of rows. An output whose shape changes has a row axis.

    Raises:
        InputError: if an output is neither a mean nor has one entry a row.
    """

    def trace(rows: int) -> tuple[ClosedJaxpr, PyTree]:
        ids = jax.ShapeDtypeStruct((rows,), jnp.uint32)
        # A new function each time, since JAX would otherwise reuse an earlier trace.
        make_jaxpr = jax.make_jaxpr(lambda *inputs: loss(*inputs), return_shape=True)
        try:
            return make_jaxpr(shapes_of(arguments), batch_shapes(data, rows), 0, ids)
        except InputError:
            raise
        except Exception as error:
            error.add_note(
                f"That was for a batch of {rows} rows. Each worker gets only a part of a batch, so "
                "crjax calls the loss with various numbers of rows."
            )
            raise

    rows = loss.few_rows
    jaxpr, shapes = trace(rows)
    other_rows, other = _trace_another_size(trace, loss, batch_sizes)
    other_jaxpr, other_shapes = other or (jaxpr, shapes)
    terms = loss_terms(shapes[0])
    value = terms.ratios[0].totals if terms.ratios else terms.rest
    loss_shape = getattr(value, "shape", None)
    if loss_shape not in [(), (rows,), (rows, 1)] or not jnp.issubdtype(value.dtype, jnp.floating):
        raise InputError(
            f"For a batch of {rows} rows the loss returns {value}. "
            "Return the mean over the rows, or one loss per row, as real floats."
        )
    in_ratios = jax.tree.map(
        lambda x: Ratio(True, True) if isinstance(x, Ratio) else False,
        shapes,
        is_leaf=lambda x: isinstance(x, Ratio),
    )
    per_row, means = [], []
    leaves = zip(*map(jax.tree.leaves, (shapes, other_shapes, in_ratios)), strict=True)
    for index, (leaf, larger, in_ratio) in enumerate(leaves):
        grows, is_loss = leaf.shape != larger.shape, index == 0
        if grows and (leaf.shape[:1], larger.shape) != ((rows,), (other_rows, *leaf.shape[1:])):
            raise InputError(
                f"For a batch of {other_rows} rows the loss returns a value of shape "
                f"{larger.shape}. Make it a mean over the rows, or give it one entry a row on its "
                "first axis."
            )
        has_row_axis = grows or in_ratio or (is_loss and loss_shape != ())
        mean_shape = leaf.shape[1:] if has_row_axis else leaf.shape
        per_row.append(has_row_axis)
        means.append(jax.ShapeDtypeStruct(() if is_loss else mean_shape, leaf.dtype))
    return LossOutputs(
        jaxpr,
        per_row,
        means=jax.tree.unflatten(jax.tree.structure(shapes), means),
        loops_over_rows=len([*equations(other_jaxpr)]) > len([*equations(jaxpr)]),
    )


def _trace_another_size(
    trace: _TraceForRows, loss: Loss, batch_sizes: Sequence[int]
) -> tuple[int, tuple[ClosedJaxpr, PyTree] | None]:
    """A second number of rows and the loss's trace for it, or None if it takes no other number."""
    rows = loss.few_rows
    try:
        return 2 * rows, trace(2 * rows)
    except Exception:
        if not loss.group_size:
            raise
    other_rows, traced = rows, None
    for size in batch_sizes:
        last_group = size % rows
        if last_group:
            try:
                other_rows, traced = last_group, trace(last_group)
            except Exception as error:
                raise InputError(
                    f"The loss takes only groups of {rows} rows, and the last of a batch of "
                    f"{size} has {last_group}. Use a batch_size that group_size divides, and "
                    "by epochs or for validation such a number of rows."
                ) from error
    return other_rows, traced
