"""The reader of CSV, TSV and whitespace-separated tables, which parses a block at a time.

pyarrow is quick, but it accepts any quoting and names no line in its errors. So it gets only
regular blocks, which have one possible reading. A block with odd quotes or uneven rows is parsed by
Python's `csv` module, like the file's first rows, which finds any fault and its line.
"""

import csv
import io
from collections.abc import Callable, Collection, Generator, Sequence
from contextlib import closing, suppress
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from crjax.data.input_file import InputFile
from crjax.data.options import ReadOptions
from crjax.data.table import Table
from crjax.data.tabular import cells
from crjax.data.tabular.assembly import CellBlock, assemble
from crjax.data.tabular.column import TableOrigin, TextNeeded
from crjax.data.tabular.csv_layout import (
    BLANKS,
    NumberedRow,
    TableLayout,
    UnclosedQuote,
    find_layout,
    padding,
    split_rows,
)
from crjax.data.tabular.selection import select_columns
from crjax.data.threads import map_ahead
from crjax.errors import InputError, printable

_QUOTE, _NEWLINE = b'"\n'
_COMMON = b"\t\n" + bytes(range(ord(" "), 128))
_CACHED_BYTES = 1 << 18  # pyarrow is much quicker on pieces that fit the cache
# Common spellings of a missing cell. A rarer one costs only time, as its block is read as text.
_NULLS = [
    space + spelling
    for word in cells.MISSING
    for spelling in {word, word.upper(), word.replace("nan", "NaN")}
    for space in ("", " ")
]
_Parsed = tuple[list[pa.Array], np.ndarray, bytes]
"""Columns, the line of each row, and the last lines if they end inside quotes."""


class _TextBlock(NamedTuple):
    """Whole lines of a file, the number of the first, and the columns to parse as floats."""

    line: int
    content: bytes
    floats: Collection[int]


_BLOCK_CELLS = 500_000
_WIDE = 500  # wider tables get larger blocks, since each column of a block has a fixed cost


def read_delimited(source: InputFile, sample: list[str], options: ReadOptions) -> Table:
    """Reads a delimited file, whose layout is judged from `sample`, its first lines."""
    layout = find_layout(sample, options, source.name)
    line_length = sum(map(len, sample)) // len(sample) + 1
    size = line_length * max(16, _BLOCK_CELLS // min(layout.width, _WIDE))
    with suppress(TextNeeded):
        return _read(source, layout, options, size, parse_floats=True)
    return _read(source, layout, options, size, parse_floats=False)


def _read(
    source: InputFile, layout: TableLayout, options: ReadOptions, size: int, parse_floats: bool
) -> Table:
    """With `parse_floats`, a column that began with plain numbers is parsed straight to floats."""
    origin = TableOrigin(
        source.name, delimited=True, decimal=layout.decimal, declared=options.decimal is not None
    )
    chosen = select_columns(layout.names or [None] * layout.width, origin, options)
    columns = chosen.columns if parse_floats else []

    def numeric() -> set[int]:
        return {chosen.position(column) for column in columns if column.expects_floats}

    with closing(parse_blocks(source, layout, size, numeric)) as blocks:
        return assemble(blocks, source.max_lines(), chosen, options.missing, layout.notes)


def parse_blocks(
    source: InputFile, layout: TableLayout, size: int, numeric: Callable[[], Collection[int]]
) -> Generator[CellBlock, None, None]:
    """Parses the file on several threads, in blocks of about `size` characters.

    Columns come as text, but those at the positions `numeric()` as floats where a block allows it.
    """

    def attempt(block: _TextBlock) -> tuple[int, bytes, _Parsed | None]:
        line, content, floats = block
        parsed = _parse_regular(line, content, layout, floats) if floats else None
        return line, content, parsed or _parse_regular(line, content, layout, ())

    blocks = (
        _TextBlock(line, content, floats=numeric())
        for line, content in source.text_blocks(size, layout.first_line)
    )
    rest = b""
    for line, content, parsed in map_ahead(attempt, blocks):
        if rest:  # the attempt began inside quotes
            joined = _TextBlock(line - rest.count(b"\n"), rest + content, floats=numeric())
            line, content, parsed = attempt(joined)
        columns, lines, rest = parsed or _parse_irregular(line, content, layout, source.name)
        if len(lines):
            yield columns, lines
    if rest:  # the file ends inside quotes, for which `split_rows` has the message
        line += content.count(b"\n") - rest.count(b"\n")
        list(split_rows(io.StringIO(rest.decode()), layout.separator, line, source.name))
        raise AssertionError(f"{source.name}, line {line} was left unread")


def _parse_regular(
    line: int, original: bytes, layout: TableLayout, floats: Collection[int]
) -> _Parsed | None:
    """Parses a block with pyarrow, or returns None if it is irregular or `floats` do not parse."""
    content = _single_spaced(original) if layout.separator == " " else original
    if content is None or b"\0" in content or not "\0" < layout.separator < "\x7f":
        return None
    if not content.endswith(b"\n"):
        content += b"\n"
    codes = np.frombuffer(content, np.uint8)
    ends = np.flatnonzero(codes == _NEWLINE)
    last_lines = np.arange(len(ends))
    if _QUOTE in content:
        quotes = np.flatnonzero(codes == _QUOTE)
        last_lines = np.flatnonzero(np.searchsorted(quotes, ends) % 2 == 0)
        if not (len(last_lines) and _enclose_cells(codes, quotes, layout.separator)):
            return None
    multiline, ends = len(last_lines) < len(ends), ends[last_lines] + 1
    longest = int(np.diff(ends, prepend=0).max())
    may_overflow = longest > csv.field_size_limit()
    rows = pa.py_buffer(content)[: ends[-1]]
    columns = _arrow_columns(rows, layout, () if may_overflow else floats, longest, multiline)
    if not columns or _has_fault(columns, layout, may_overflow):
        return None
    columns, lines = columns[: layout.width], line + np.append(0, last_lines[:-1] + 1)
    if len(blank := _rows_equal_to(columns, [""] * layout.width, layout.decimal)):
        # Among floats, only its length tells a blank row from one of NAs.
        if floats and np.diff(ends, prepend=0)[blank].max() > 1:
            return None
        filled = np.delete(np.arange(len(lines)), blank)
        columns, lines = [column.take(filled) for column in columns], lines[filled]
    return columns, lines, original[ends[-1] :] if multiline else b""


def _arrow_columns(
    rows: pa.Buffer, layout: TableLayout, floats: Collection[int], longest_row: int, multiline: bool
) -> list[pa.Array] | None:
    """The columns that pyarrow reads from `rows`, or None if it fails or finds an infinity."""
    types = {
        str(position): pa.float64() if position in floats else pa.string()
        for position in range(layout.padded_width)
    }
    piece = max(_CACHED_BYTES, min(256 * longest_row, len(rows)))
    try:
        table = arrow_csv.read_csv(
            rows,
            arrow_csv.ReadOptions(column_names=list(types), use_threads=False, block_size=piece),
            arrow_csv.ParseOptions(
                delimiter=layout.separator, newlines_in_values=multiline, ignore_empty_lines=False
            ),
            arrow_csv.ConvertOptions(
                column_types=types,
                null_values=_NULLS,
                decimal_point=layout.decimal,
                check_utf8=False,
            ),
        )
    except pa.ArrowInvalid:
        return None
    (batch,) = table.combine_chunks().to_batches()
    columns = batch.columns
    if floats:  # cells such as inf and nan(1) are judged by their text
        numbers = pa.chunked_array([columns[position] for position in floats])
        if pc.all(pc.is_finite(numbers)).as_py() is False:
            return None
    return columns


def _single_spaced(original: bytes) -> bytes | None:
    """The text with one space between cells.

    It returns None if that might change a quoted cell, or if there are rarer kinds of space.
    """
    if any(map(str.isspace, set(original.translate(None, _COMMON).decode()))):
        return None
    content = original.replace(b"\t", b" ")
    while b"  " in content:
        content = content.replace(b"  ", b" ")
    content = content.replace(b"\n ", b"\n").replace(b" \n", b"\n").strip(b" ")
    return content if content == original or _QUOTE not in content else None


def _enclose_cells(codes: np.ndarray, quotes: np.ndarray, separator: str) -> bool:
    """Whether every quote starts a cell, ends one, or is doubled inside one."""
    # Index -1, before the first cell, is the final newline.
    outside = codes[np.concatenate([quotes[::2] - 1, quotes[1::2] + 1])]
    # `split_rows` takes spaces between a quote and a separator for padding, even inside a cell.
    if _QUOTE in outside and padding(separator).search(str(codes.data, "utf-8")):
        return False
    return bool(np.isin(outside, [ord(separator), _NEWLINE, _QUOTE]).all())


def _has_fault(columns: list[pa.Array], layout: TableLayout, may_overflow: bool) -> bool:
    """Whether there is an overlong cell, one beyond the table's width, or a second header."""
    limit = csv.field_size_limit()
    if may_overflow and any(
        column.nbytes > limit and pc.max(pc.binary_length(column)).as_py() > limit
        for column in columns
    ):
        return True
    beyond = columns[layout.width :]
    if beyond:
        empty = _rows_equal_to(beyond, [""] * len(beyond), layout.decimal)
        if len(empty) < len(beyond[0]):
            return True
    return bool(layout.names and len(_rows_equal_to(columns, layout.names, layout.decimal)))


def _rows_equal_to(columns: list[pa.Array], texts: Sequence[str], decimal: str) -> np.ndarray:
    """The rows whose cells are `texts`. Among floats, any spelling of the same value counts."""
    rows = np.arange(len(columns[0]))
    for column, text in zip(columns, texts, strict=False):
        candidates = column.take(rows) if len(rows) < len(column) else column
        if column.type == pa.string():
            same = np.asarray(pc.equal(pc.utf8_trim(candidates, BLANKS), text))
        else:
            values, number = np.asarray(candidates), cells.to_number(text, decimal)
            if number is None:
                return rows[:0]
            same = np.isnan(values) if np.isnan(number) else values == number
        if not len(rows := rows[same]):
            break
    return rows


def _parse_irregular(line: int, content: bytes, layout: TableLayout, where: str) -> _Parsed:
    """Parses a block with Python's `csv` module, and raises for the first faulty line."""
    lines, rows, rest = io.StringIO(content.decode()), [], b""
    try:
        for row in split_rows(lines, layout.separator, line, where):
            rows.append(_checked_row(row, layout, where))
    except UnclosedQuote as unclosed:  # the next block may close it
        rest = content.split(b"\n", unclosed.line - line)[-1]
    # One array for all cells: converting is slow to start.
    flat = pa.array([cell for _, row in rows for cell in row], pa.string())
    starts = np.arange(0, len(flat), layout.width)
    columns = [flat.take(starts + index) for index in range(layout.width)]
    return columns, np.array([number for number, _ in rows]), rest


def _checked_row(numbered: NumberedRow, layout: TableLayout, where: str) -> NumberedRow:
    """The row without trailing empty cells. It raises for a wrong width or a second header."""
    (line, row), width = numbered, layout.width
    if len(row) != width and (len(row) < width or "".join(row[width:]).strip()):
        raise InputError(
            f"{where}, line {line} ('{printable(layout.separator.join(row), 30)}') has "
            f"{len(row)} cells, and the table {width}. Correct it, or set data.separator."
        )
    if row == layout.names:
        raise InputError(f"{where}, line {line} repeats the header. Remove that line.")
    return line, row[:width]
