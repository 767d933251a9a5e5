"""The reader of tables whose columns have names and types: Parquet, pandas and Arrow."""

import sys
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from crjax.errors import InputError, printable
from crjax.files import limits
from crjax.files.options import ReadOptions
from crjax.files.table import Table
from crjax.files.tabular import cells
from crjax.files.tabular.assembly import CellBlock, assemble
from crjax.files.tabular.column import Column, TableOrigin
from crjax.files.tabular.selection import ColumnSelection, select_columns
from crjax.rows.parquet import arrow

if TYPE_CHECKING:
    import pandas

_BLOCK_CELLS = 2_000_000
_FIRST_ROWS = 256
OPTIONS = ("label", "missing", "decimal", "ignore", "categorical")
"""The reading options that apply to typed tables."""
_Batches = Callable[[Sequence[int], int], Iterator[pa.RecordBatch]]
"""Reads the columns at these positions, at most so many rows at a time."""


class TypedTable(Protocol):
    """A table with an Arrow schema, in memory or in files."""

    name: str
    schema: pa.Schema

    def __len__(self) -> int: ...

    def batches(self, positions: Sequence[int], max_rows: int) -> Iterator[pa.RecordBatch]: ...


class _InMemory:
    """An Arrow table as a `TypedTable`."""

    def __init__(self, table: pa.Table) -> None:
        self.name, self.schema, self._table = "The table", table.schema, table

    def __len__(self) -> int:
        return len(self._table)

    def batches(self, positions: Sequence[int], max_rows: int) -> Iterator[pa.RecordBatch]:
        return iter(self._table.select(positions).to_batches(max_rows))


def read_frame(frame: object, options: ReadOptions) -> Table:
    """Reads a pandas DataFrame, or any table that Arrow can import, such as one of polars."""
    options.allow_only(OPTIONS, "a table in memory")
    imported = sys.modules.get("pandas")  # whoever has a DataFrame has imported it
    if imported and isinstance(frame, imported.DataFrame):
        return _read_pandas(frame, options)
    try:
        table = pa.RecordBatchReader.from_stream(frame).read_all()
    except (pa.ArrowException, TypeError):
        raise InputError(
            f"load_data cannot read this {type(frame).__name__} as a table. "
            "Give a file's path, a DataFrame or a pyarrow Table."
        ) from None
    return read_typed(_InMemory(table), options, "Arrow table")


def _read_pandas(frame: "pandas.DataFrame", options: ReadOptions) -> Table:
    """Converts column by column, so that one that Arrow cannot hold can be named or ignored."""
    origin = TableOrigin.of("The DataFrame", options)
    chosen = _select([str(name) for name in frame.columns], len(frame), origin, options)
    arrays = {}
    for column in chosen.columns:
        position = chosen.position(column)
        try:
            arrays[position] = pa.array(frame.iloc[:, position], from_pandas=True)
        except (pa.ArrowException, TypeError, ValueError, OverflowError) as error:
            raise column.unusable(
                f"cannot be read ({printable(error, 200)}). Give it one type with astype"
            ) from None

    def batches(positions: Sequence[int], rows: int) -> Iterator[pa.RecordBatch]:
        return iter(pa.table({str(p): arrays[p] for p in positions}).to_batches(rows))

    kinds = {position: array.type for position, array in arrays.items()}
    notes = ["DataFrame", *_index_note(frame.index.names)]
    return _assemble(batches, len(frame), chosen, kinds, options, notes)


def read_typed(table: TypedTable, options: ReadOptions, format_name: str) -> Table:
    """All the rows of `table`, as features and labels."""
    chosen, positions = choose_columns(table, options)
    kinds = {position: table.schema.field(position).type for position in positions}
    notes = [format_name, *_index_note(arrow.pandas_index(table.schema))]
    return _assemble(table.batches, len(table), chosen, kinds, options, notes)


def choose_columns(table: TypedTable, options: ReadOptions) -> tuple[ColumnSelection, list[int]]:
    """The features and the label, and their positions in the schema, with the label's last."""
    # pandas stores its index last, where it would pass for the label.
    names, index = table.schema.names, arrow.pandas_index(table.schema)
    own = [position for position, name in enumerate(names) if name not in index]
    origin = TableOrigin.of(table.name, options)
    chosen = _select([names[position] for position in own], len(table), origin, options)
    positions = [own[chosen.position(column)] for column in chosen.columns]
    # Parquet turns a category of numbers into plain numbers, and only pandas' metadata tells.
    described = arrow.pandas_types(table.schema)
    for column, position in zip(chosen.inputs, positions, strict=False):
        column.categorical |= described.get(names[position]) == "categorical"
    return chosen, positions


def _index_note(names: Sequence[object]) -> list[str]:
    given = [str(name) for name in names if name is not None]
    return [f"index '{printable(x)}' left out" for x in given if not arrow.UNNAMED_INDEX.match(x)]


def _select(
    names: list[str], rows: int, origin: TableOrigin, options: ReadOptions
) -> ColumnSelection:
    if not rows:
        raise InputError(f"{origin.name} holds no rows of data. Give it at least one.")
    limits.require_width(len(names), origin.name, "Check its columns.")
    return select_columns([cells.tidy(name) for name in names], origin, options)


def _assemble(
    batches: _Batches,
    rows: int,
    chosen: ColumnSelection,
    kinds: dict[int, pa.DataType],
    options: ReadOptions,
    notes: list[str],
) -> Table:
    """Checks the types of the chosen columns, and reads them into a table.

    `kinds` maps each chosen column's position to its type, in order, with the label last.
    """
    columns, wanted = chosen.columns, list(kinds)
    keys = [chosen.position(column) for column in columns]
    for column, (position, kind) in zip(columns, kinds.items(), strict=True):
        _check_type(column, kind, column is chosen.label)
        if arrow.kind_of(kind).startswith("lists"):
            column.length = _first_length(column, batches([position], _FIRST_ROWS))

    def blocks() -> Iterator[CellBlock]:
        end, size = 0, max(16, _BLOCK_CELLS // sum(column.width for column in columns))
        for batch in filter(len, batches(wanted, size)):
            start, end = end, end + len(batch)
            yield dict(zip(keys, map(_stored, batch.columns), strict=True)), np.arange(start, end)

    return assemble(blocks(), rows, chosen, options.missing, notes)


def _stored(array: pa.Array) -> pa.Array:
    """The values behind a dictionary or a tensor."""
    is_tensor = isinstance(array.type, pa.FixedShapeTensorType)
    return array.storage if is_tensor else arrow.decoded(array)


def _check_type(column: Column, kind: pa.DataType, is_label: bool) -> None:
    """Raises if a column's type cannot be used, and marks a pandas category as categorical."""
    if types.is_dictionary(kind):  # a pandas category; numbered classes stay numbers
        kind = kind.value_type
        column.categorical |= not (is_label and arrow.is_number(kind))
    if isinstance(kind, pa.FixedShapeTensorType) and not kind.permutation:
        kind = kind.storage_type
    holds = f"holds {printable(kind)}"
    if arrow.is_list(kind) and arrow.is_number(kind.value_type):
        if is_label or column.categorical:
            role, option = ("the label", "label") if is_label else ("text", "categorical")
            raise InputError(
                f"{column.origin.name}, {column} holds lists, which cannot be {role}. "
                f"Name another column in data.{option}."
            )
    elif types.is_timestamp(kind) or types.is_date(kind) or types.is_time(kind):
        if not column.categorical:
            as_text = f"read it as text with data.categorical=[{column.index}]"
            raise column.unusable(f"{holds}. Turn it into numbers, {as_text}")
    elif not (arrow.is_number(kind) or kind in arrow.TEXT_TYPES):
        raise column.unusable(f"{holds}. Turn it into numbers, text or flat lists of numbers")


def _first_length(column: Column, batches: Iterator[pa.RecordBatch]) -> int:
    """The length of a column's first list. Most writers do not declare that all are equal."""
    for batch in batches:
        if len(lengths := pc.list_value_length(_stored(batch.column(0))).drop_null()):
            if length := lengths[0].as_py():
                return length
            break
    raise column.unusable("starts with an empty list. Give every row as many numbers")
