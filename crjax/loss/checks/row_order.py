"""Follows which row is at which index, through the operations that move entries along the row axis.

The dataflow analysis uses it to find a loss that combines a row with another, as `roll` and
`x[::-1]` can, or that leaves rows out.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

Shape = tuple[int, ...]
# These put entries where their operands' values say, which a trace does not show.
_UNTRACEABLE = ("gather", "scatter", "sort", "top_k", "dynamic_", "pad", "tile", "select_and")


class RowOrder(NamedTuple):
    """The row of the batch that each index of one axis comes from."""

    axis: int
    rows: tuple[int, ...]

    @classmethod
    def usual(cls, shape: Shape, rows: int) -> "RowOrder":
        """The order of an array with the batch's rows on one axis, or `LOST` for any other."""
        return cls(shape.index(rows), tuple(range(rows))) if shape.count(rows) == 1 else LOST


LOST = RowOrder(axis=-1, rows=())
"""The order of a value whose rows may have moved in a way that cannot be followed."""


def combines_rows(name: str, params: Mapping[str, Any], orders: Sequence[RowOrder]) -> bool:
    """Whether the operation brings different rows of its operands together at one index."""
    joins_rows = name == "concatenate" and params["dimension"] == orders[0].axis
    if joins_rows or name.startswith(_UNTRACEABLE):
        return False
    # A single row is often taken from a column in which all rows are equal.
    known = {order.rows for order in orders if len(order.rows) > 1}
    return len(known) > len({*map(len, known)})


def order_after(
    name: str, params: Mapping[str, Any], orders: Sequence[RowOrder], shape: Shape, index: int
) -> RowOrder:
    """The order of an operation's result number `index`, given those of its operands with rows."""
    (axis, rows), *others = orders
    if LOST in orders or name.startswith(_UNTRACEABLE):
        return LOST
    if name == "concatenate" and all(order.axis == params["dimension"] for order in orders):
        rows = sum((order.rows for order in orders), ())
    elif any(order.rows != rows for order in others):
        return LOST
    elif name == "rev" and axis in params["dimensions"]:
        rows = rows[::-1]
    elif name == "slice":
        stride = params["strides"][axis] if params["strides"] else 1
        rows = rows[params["start_indices"][axis] : params["limit_indices"][axis] : stride]
    elif name == "split" and params["axis"] == axis:
        edges = np.cumsum([0, *params["sizes"]])
        rows = rows[edges[index] : edges[index + 1]]
    elif name == "transpose":
        axis = params["permutation"].index(axis)
    if shape[axis : axis + 1] == (len(rows),):
        return RowOrder(axis, rows)
    return RowOrder(shape.index(len(rows)), rows) if shape.count(len(rows)) == 1 else LOST
