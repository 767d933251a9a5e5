"""Tables whose columns have names and types already: Parquet, pandas and Arrow."""

import io
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from crjax.data import limits
from crjax.data.files.columns import cells
from crjax.data.files.columns.assembly import Block, assemble
from crjax.data.files.columns.column import TEXT_TYPES, Column, Origin
from crjax.data.files.columns.selection import Selection, select
from crjax.data.files.options import Options
from crjax.data.files.source import Source, plain
from crjax.data.table import Table
from crjax.errors import InputError

_BLOCK_CELLS = 2_000_000
_FIRST_ROWS = 256
_OPTIONS = ("label", "missing", "decimal", "ignore", "categorical")
_Batches = Callable[[list[int], int], Iterator[pa.RecordBatch]]
"""The columns at these positions, at most so many rows at a time."""


def read_parquet(source: Source, options: Options) -> Table:
    from pyarrow.parquet import ParquetFile

    options.allow_only(_OPTIONS, "a Parquet file")
    unpacked = io.BytesIO(b"".join(source.blocks())) if source.compression else None

    def batches(positions: list[int], rows: int) -> Iterator[pa.RecordBatch]:
        if len(set(schema.names)) < len(schema):  # Parquet selects only by name
            return (batch.select(positions) for batch in file.iter_batches(rows))
        names = [schema.field(position).name for position in positions]
        return (batch.select(names) for batch in file.iter_batches(rows, columns=names))

    try:
        with unpacked or source.path.open("rb") as opened:
            file = ParquetFile(opened, pre_buffer=False, page_checksum_verification=True)
            schema, origin = file.schema_arrow, Origin.of(source.name, options)
            return _read(schema, file.metadata.num_rows, batches, origin, options, "Parquet")
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError(
            f"{source.name} cannot be read as Parquet ({plain(error, 200)}). Copy it again."
        ) from None


def read_frame(frame: Any, options: Options) -> Table:
    options.allow_only(_OPTIONS, "a table in memory")
    pandas = sys.modules.get("pandas")  # whoever has a DataFrame has imported it
    if pandas and isinstance(frame, pandas.DataFrame):
        return _read_pandas(frame, options)
    try:
        table = pa.RecordBatchReader.from_stream(frame).read_all()
    except (pa.ArrowException, TypeError):
        raise InputError(
            f"load_data cannot read this {type(frame).__name__} as a table. "
            "Give a file's path, a DataFrame or a pyarrow Table."
        ) from None

    def batches(positions: list[int], rows: int) -> Iterator[pa.RecordBatch]:
        return iter(table.select(positions).to_batches(rows))

    origin = Origin.of("The table", options)
    return _read(table.schema, len(table), batches, origin, options, "Arrow table")


def _read_pandas(frame: Any, options: Options) -> Table:
    """Column by column, so that one which Arrow cannot hold is named, and can be ignored."""
    origin = Origin.of("The DataFrame", options)
    chosen = _select([str(name) for name in frame.columns], len(frame), origin, options)
    arrays = {}
    for column in (*chosen.inputs, chosen.label):
        position = chosen.skipped + column.index
        try:
            arrays[position] = pa.array(frame.iloc[:, position], from_pandas=True)
        except (pa.ArrowException, TypeError, ValueError, OverflowError) as error:
            raise column.unusable(
                f"cannot be read ({plain(error, 200)}). Give it one type with astype"
            ) from None

    def batches(positions: list[int], rows: int) -> Iterator[pa.RecordBatch]:
        return iter(pa.table({str(p): arrays[p] for p in positions}).to_batches(rows))

    notes = ["DataFrame", *_index_note(frame.index.names)]
    return _assemble(batches, len(frame), chosen, range(frame.shape[1]), options, notes)


def _read(
    schema: pa.Schema, rows: int, batches: _Batches, origin: Origin, options: Options, kind: str
) -> Table:
    # pandas stores its index last, where it would pass for the label.
    names, described = schema.names, schema.pandas_metadata or {}
    index = described.get("index_columns", [])
    positions = [position for position, name in enumerate(names) if name not in index]
    chosen = _select([names[position] for position in positions], rows, origin, options)
    # Parquet turns a category of numbers into plain numbers, and only pandas' note tells.
    categories = {
        entry.get("field_name")
        for entry in described.get("columns", [])
        if entry.get("pandas_type") == "categorical"
    }
    for column in chosen.inputs:
        column.categorical |= names[positions[chosen.skipped + column.index]] in categories
    notes = [kind, *_index_note([name for name in names if name in index])]
    return _assemble(batches, rows, chosen, positions, options, notes)


def _index_note(names: Sequence[object]) -> list[str]:
    given = [str(name) for name in names if name is not None]
    given = [name for name in given if not name.startswith("__index_level_")]
    return [f"index '{plain(name)}' left out" for name in given]


def _select(names: list[str], rows: int, origin: Origin, options: Options) -> Selection:
    if not rows:
        raise InputError(f"{origin.name} holds no rows of data. Give it at least one.")
    limits.require_width(len(names), origin.name, "Check its columns.")
    return select([cells.tidy(name) for name in names], origin, options)


def _assemble(
    batches: _Batches,
    rows: int,
    chosen: Selection,
    positions: Sequence[int],
    options: Options,
    notes: list[str],
) -> Table:
    columns = [*chosen.inputs, chosen.label]
    keys = [chosen.skipped + column.index for column in columns]
    wanted = [positions[key] for key in keys]
    first = next(batch for batch in batches(wanted, _FIRST_ROWS) if len(batch))
    for column, position, array in zip(columns, wanted, first.columns, strict=True):
        _check_type(column, array.type, column is chosen.label)
        if _is_list(_stored(array).type):
            column.length = _first_length(column, batches([position], _FIRST_ROWS))

    def blocks() -> Iterator[Block]:
        end, size = 0, max(16, _BLOCK_CELLS // sum(column.width for column in columns))
        for batch in filter(len, batches(wanted, size)):
            start, end = end, end + len(batch)
            yield dict(zip(keys, map(_stored, batch.columns), strict=True)), np.arange(start, end)

    return assemble(blocks(), rows, chosen, options.missing, notes)


def _stored(array: pa.Array) -> pa.Array:
    """The values behind a dictionary or a tensor."""
    if types.is_dictionary(array.type):
        if types.is_string_view(array.type.value_type):  # polars' kind, which has no `take`
            return array.dictionary.cast(pa.string()).take(array.indices)
        return array.dictionary_decode()
    return array.storage if isinstance(array.type, pa.FixedShapeTensorType) else array


def _is_list(kind: pa.DataType) -> bool:
    return types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)


def _is_number(kind: pa.DataType) -> bool:
    tests = types.is_integer, types.is_floating, types.is_decimal, types.is_boolean, types.is_null
    return any(test(kind) for test in tests)


def _check_type(column: Column, kind: pa.DataType, is_label: bool) -> None:
    if types.is_dictionary(kind):  # a pandas category; numbered classes stay numbers
        kind = kind.value_type
        column.categorical |= not (is_label and _is_number(kind))
    if isinstance(kind, pa.FixedShapeTensorType) and not kind.permutation:
        kind = kind.storage_type
    holds = f"holds {plain(kind)}"
    if _is_list(kind) and _is_number(kind.value_type):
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
    elif not (_is_number(kind) or kind in TEXT_TYPES):
        raise column.unusable(f"{holds}. Turn it into numbers, text or flat lists of numbers")


def _first_length(column: Column, batches: Iterator[pa.RecordBatch]) -> int:
    """Most writers store lists of one length without declaring it."""
    for batch in batches:
        if len(lengths := pc.list_value_length(_stored(batch.column(0))).drop_null()):
            if length := lengths[0].as_py():
                return length
            break
    raise column.unusable("starts with an empty list. Give every row as many numbers")
