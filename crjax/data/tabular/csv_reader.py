"""The reader of CSV, TSV and whitespace-separated tables, which parses a block at a time."""

import re
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from crjax.data import limits
from crjax.data.input_file import InputFile, count_newlines
from crjax.data.options import ReadOptions
from crjax.data.table import Table
from crjax.data.tabular.assembly import assemble
from crjax.data.tabular.column import TableOrigin
from crjax.data.tabular.csv_layout import BLANKS, TableLayout, find_layout
from crjax.data.tabular.selection import select_columns
from crjax.data.threads import map_ahead
from crjax.errors import InputError, printable

TextBlock = tuple[list[pa.StringArray], np.ndarray]
"""Some rows: their cells by column, and the line on which each starts."""

_BLOCK_CELLS = 500_000
_WIDE = 500  # wider tables get larger blocks, since each column of a block has a fixed cost
_UNIT_SEPARATOR = "\x1f"  # stands in for a separator that is not ASCII, which pyarrow needs


def read_delimited(source: InputFile, sample: list[str], options: ReadOptions) -> Table:
    """Reads a delimited file, whose layout is judged from `sample`, its first lines."""
    layout = find_layout(sample, options, source.name)
    origin = TableOrigin(
        source.name, delimited=True, decimal=layout.decimal, declared=options.decimal is not None
    )
    chosen = select_columns(layout.names or [None] * layout.width, origin, options)
    line_length = sum(map(len, sample)) // len(sample) + 1
    texts = source.text_blocks(line_length * max(16, _BLOCK_CELLS // min(layout.width, _WIDE)))
    with closing(parse_blocks(texts, layout, source.name)) as blocks:
        return assemble(blocks, source.max_lines(), chosen, options.missing, layout.notes)


def parse_blocks(
    texts: Iterable[bytes], layout: TableLayout, where: str
) -> Generator[TextBlock, None, None]:
    """The rows below the header that are not blank, from all the `text_blocks` of a file."""
    parse = partial(_parse_block, layout, where)
    for columns, lines in map_ahead(parse, _whole_rows(texts, layout, where)):
        if len(lines):
            yield columns, lines


def _whole_rows(
    texts: Iterable[bytes], layout: TableLayout, where: str
) -> Iterator[tuple[int, bytes]]:
    """Blocks that end outside quotes, each with its first line.

    The quotes are checked here, because pyarrow would let an unclosed one swallow whole rows.
    """
    mark = re.escape(_delimiter(layout).encode())
    in_text = rb'(?<=[^%b\n])"' % mark  # as in 5" disk
    quoted_cell = rb'"[^"]*+(?:""[^"]*+)*+" *(?=[%b\n])' % mark
    rows = re.compile(rb'(?:(?:[^"\n]++|%b|%b)*+\n)*+' % (in_text, quoted_cell))
    line, rest = 1, b""
    for text in texts:
        if line < layout.first_line:
            *above, text = text.split(b"\n", layout.first_line - line)
            line += len(above)
        content = rest + _without_padding(text, layout)
        # If a quote is still open at the end, its row waits for the next block.
        match = rows.match(content) if b'"' in content else None
        end = match.end() if match else len(content)
        whole, rest = content[:end], content[end:]
        if whole:
            yield line, whole
        line += count_newlines(whole)
        if len(rest) > limits.MAX_LINE_LENGTH:
            break
    if rest:
        raise InputError(f"{where}, line {line} has quotes that do not enclose a cell. Correct it.")


def _delimiter(layout: TableLayout) -> str:
    return layout.separator if layout.separator.isascii() else _UNIT_SEPARATOR


def _without_padding(text: bytes, layout: TableLayout) -> bytes:
    """Whole lines, without the spaces that pyarrow would misread: before quotes, or in runs."""
    if text and not text.endswith(b"\n"):
        text += b"\n"
    if layout.separator == " ":
        text = text.replace(b"\t", b" ")
        while b"  " in text:
            text = text.replace(b"  ", b" ")
        return text.replace(b"\n ", b"\n").replace(b" \n", b"\n").lstrip(b" ")
    mark = _delimiter(layout).encode()
    if not layout.separator.isascii():
        text = text.replace(layout.separator.encode(), mark)
    if b'"' in text and b' "' in text:  # the first test is much quicker
        # A doubled quote before more text is inside a cell.
        padding = rb'(?<![^%b\n]) +(?="(?!"[^%b\n]))' % ((re.escape(mark),) * 2)
        text = re.sub(padding, b"", text)
    return text


def _parse_block(layout: TableLayout, where: str, block: tuple[int, bytes]) -> TextBlock:
    """The cells of some whole rows. It raises for a row that does not fit the table."""
    first_line, content = block
    table, uneven = _read_csv(content, layout)
    is_uneven = np.zeros(len(table) + len(uneven), bool)
    is_uneven[[row.number - 1 for row in uneven]] = True
    lines = first_line + np.arange(len(is_uneven))
    if count_newlines(content) > len(lines):  # some cells have several lines
        inside = np.zeros_like(lines)
        inside[~is_uneven] = sum(np.asarray(pc.count_substring(x, "\n")) for x in table.columns)
        inside[is_uneven] = [row.text.count("\n") for row in uneven]
        lines += np.cumsum(inside) - inside
    if uneven:
        numbered = zip(uneven, lines[is_uneven], strict=True)
        evened = "".join(_evened(row, layout, f"{where}, line {line}") for row, line in numbered)
        table = pa.concat_tables([table, _read_csv(evened.encode(), layout)[0]])
        table = table.take(np.argsort(np.argsort(is_uneven, kind="stable")))
    columns = table.combine_chunks().to_batches()[0].columns
    columns, beyond = columns[: layout.width], columns[layout.width :]
    _check_cells(columns, beyond, lines, layout, where)
    if len(blank := _rows_equal_to(columns, [""] * layout.width)):
        filled = np.delete(np.arange(len(lines)), blank)
        columns, lines = [column.take(filled) for column in columns], lines[filled]
    if not layout.separator.isascii():
        columns = [pc.replace_substring(x, _UNIT_SEPARATOR, layout.separator) for x in columns]
    return columns, lines


def _read_csv(content: bytes, layout: TableLayout) -> tuple[pa.Table, list[csv.InvalidRow]]:
    """The rows that have the usual number of cells, as text, and all the other rows."""
    uneven = []

    def set_aside(row: csv.InvalidRow) -> str:
        uneven.append(row)
        return "skip"

    types = {str(position): pa.string() for position in range(layout.padded_width)}
    table = csv.read_csv(
        pa.py_buffer(content),
        csv.ReadOptions(column_names=list(types), use_threads=False, block_size=len(content) + 1),
        csv.ParseOptions(
            delimiter=_delimiter(layout),
            newlines_in_values=True,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        csv.ConvertOptions(column_types=types, check_utf8=False),
    )
    return table, uneven


def _evened(row: csv.InvalidRow, layout: TableLayout, where: str) -> str:
    """A row with the usual number of cells, if it is blank or differs only in empty last cells."""
    mark = _delimiter(layout)
    text = row.text.rstrip(BLANKS + mark)
    filled = row.actual_columns - row.text.count(mark, len(text))
    if text and not filled <= layout.width <= row.actual_columns:
        raise InputError(
            f"{where} ('{printable(row.text, 30)}') has {row.actual_columns} cells, and the table "
            f"{layout.width}. Correct that line."
        )
    return text + mark * (layout.padded_width - filled) + "\n"


def _check_cells(
    columns: list[pa.StringArray],
    beyond: list[pa.StringArray],
    lines: np.ndarray,
    layout: TableLayout,
    where: str,
) -> None:
    """Raises for a cell beyond the table's width, an overlong cell, or a second header."""
    if beyond:
        too_wide = np.delete(lines, _rows_equal_to(beyond, [""] * len(beyond)))
        if len(too_wide):
            raise InputError(
                f"{where}, line {too_wide[0]} has more than the table's {layout.width} cells. "
                "Correct that line."
            )
    most = limits.MAX_CELL_LENGTH
    for column in columns:
        if column.nbytes > most and pc.max(pc.binary_length(column)).as_py() > most:
            too_long = lines[np.asarray(pc.utf8_length(column)) > most]
            if len(too_long):
                raise InputError(
                    f"{where}, line {too_long[0]} has a cell of over {most:,} characters. "
                    "Check its quotes, or shorten it."
                )
    if layout.names and len(repeats := _rows_equal_to(columns, layout.names)):
        raise InputError(f"{where}, line {lines[repeats[0]]} repeats the header. Remove that line.")


def _rows_equal_to(columns: list[pa.StringArray], texts: Sequence[str]) -> np.ndarray:
    """The rows whose cells are `texts`, apart from blanks at their ends."""
    rows = np.arange(len(columns[0]))
    for column, text in zip(columns, texts, strict=True):
        candidates = column.take(rows) if len(rows) < len(column) else column
        rows = rows[np.asarray(pc.equal(pc.utf8_trim(candidates, BLANKS), text))]
        if not len(rows):
            break
    return rows
