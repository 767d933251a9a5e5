"""The reader of CSV, TSV and whitespace-separated tables, which parses a block at a time."""

import re
from collections.abc import Collection, Generator, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from crjax.errors import InputError, printable
from crjax.files import limits
from crjax.files.input_file import InputFile, count_newlines
from crjax.files.options import ReadOptions
from crjax.files.table import Table
from crjax.files.tabular import cells
from crjax.files.tabular.assembly import assemble
from crjax.files.tabular.column import TableOrigin
from crjax.files.tabular.csv_layout import BLANKS, TableLayout, find_layout
from crjax.files.tabular.selection import select_columns
from crjax.files.threads import map_ahead

Rows = tuple[list[pa.Array], np.ndarray]
"""Some rows: their cells by column, and the line on which each starts."""

_BLOCK_CELLS = 500_000
_WIDE = 500  # wider tables get larger blocks, since each column of a block has a fixed cost
_UNIT_SEPARATOR = "\x1f"  # stands in for a separator that is not ASCII, which pyarrow needs
_CACHED_BYTES = 1 << 18  # pyarrow is much quicker on pieces that fit the cache
# Common spellings of a missing cell. A rarer one costs only time, as its block is read as text.
_NULLS = [
    space + spelling
    for word in cells.MISSING
    for spelling in {word, word.upper(), word.replace("nan", "NaN")}
    for space in ("", " ")
]


def read_delimited(source: InputFile, sample: list[str], options: ReadOptions) -> Table:
    """Reads a delimited file, whose layout is judged from `sample`, its first lines."""
    layout = find_layout(sample, options, source.name)
    origin = TableOrigin(
        source.name, delimited=True, decimal=layout.decimal, declared=options.decimal is not None
    )
    chosen = select_columns(layout.names or [None] * layout.width, origin, options)
    line_length = sum(map(len, sample)) // len(sample) + 1
    texts = source.text_blocks(line_length * max(16, _BLOCK_CELLS // min(layout.width, _WIDE)))
    numeric = layout.numeric & {chosen.position(x) for x in chosen.columns if not x.categorical}
    with closing(parse_blocks(texts, layout, source.name, numeric)) as blocks:
        return assemble(blocks, source.max_lines(), chosen, options.missing, layout.notes)


def parse_blocks(
    texts: Iterable[bytes], layout: TableLayout, where: str, numeric: Collection[int] = ()
) -> Generator[Rows, None, None]:
    """The rows below the header that are not blank, from all the `text_blocks` of a file.

    Cells come as text. After the first block, the `numeric` columns come as floats if they hold
    only plain numbers, which is quicker.
    """

    def parse(block: tuple[int, bytes]) -> Rows:
        first_line, content = block
        if numeric and first_line > layout.first_line:
            with suppress(pa.ArrowInvalid):
                return _parse_block(content, first_line, layout, where, numeric)
        return _parse_block(content, first_line, layout, where, floats=())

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
    quoted = rb'"[^"]*+(?:""[^"]*+)*+" *(?=[%b\n])' % mark
    in_text = rb'(?<=[^%b\n])"' % mark  # as in 5" disk
    plain_rows = re.compile(rb'[^"]*+(?:(?<![^%b\n])%b[^"]*+)*+' % (mark, quoted))
    any_rows = re.compile(rb'(?:(?:[^"\n]++|%b|%b)*+\n)*+' % (in_text, quoted))  # far slower
    # Spaces before an opening quote. A doubled quote before more text is inside a cell.
    padding = re.compile(rb'(?<![^%b\n]) +(?="(?!"[^%b\n]))' % (mark, mark))
    line, rest = 1, b""
    for text in texts:
        if line < layout.first_line:
            *above, text = text.split(b"\n", layout.first_line - line)
            line += len(above)
        content = rest + _with_delimiters(text, layout)
        end = len(content)
        if b'"' in content and not plain_rows.fullmatch(content):
            content = padding.sub(b"", content)
            end = next(any_rows.finditer(content)).end()  # an open quote waits for the next block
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


def _with_delimiters(text: bytes, layout: TableLayout) -> bytes:
    """Whole lines, with one ASCII character between cells."""
    if text and not text.endswith(b"\n"):
        text += b"\n"
    if layout.separator == " ":
        text = text.replace(b"\t", b" ")
        while b"  " in text:
            text = text.replace(b"  ", b" ")
        return text.replace(b"\n ", b"\n").replace(b" \n", b"\n").lstrip(b" ")
    if not layout.separator.isascii():
        return text.replace(layout.separator.encode(), _UNIT_SEPARATOR.encode())
    return text


def _parse_block(
    content: bytes, first_line: int, layout: TableLayout, where: str, floats: Collection[int]
) -> Rows:
    """The cells of some whole rows.

    Raises:
        InputError: for a row that does not fit the table.
        pyarrow.ArrowInvalid: if the columns `floats` have cells whose text matters.
    """
    table, uneven = _read_csv(content, layout, floats)
    is_uneven = np.zeros(len(table) + len(uneven), bool)
    is_uneven[[row.number - 1 for row in uneven]] = True
    lines = first_line + np.arange(len(is_uneven))
    if count_newlines(content) > len(lines):  # some cells have several lines
        inside = np.zeros_like(lines)
        texts = (column for column in table.columns if column.type == pa.string())
        inside[~is_uneven] = sum(np.asarray(pc.count_substring(x, "\n")) for x in texts)
        inside[is_uneven] = [row.text.count("\n") for row in uneven]
        lines += np.cumsum(inside) - inside
    if uneven:
        numbered = zip(uneven, lines[is_uneven], strict=True)
        evened = "".join(_evened(row, layout, f"{where}, line {line}") for row, line in numbered)
        table = pa.concat_tables([table, _read_csv(evened.encode(), layout, floats)[0]])
        table = table.take(np.argsort(np.argsort(is_uneven, kind="stable")))
    columns = table.combine_chunks().to_batches()[0].columns
    columns, beyond = columns[: layout.width], columns[layout.width :]
    _check_cells(columns, beyond, lines, layout, where)
    blank = _rows_equal_to(columns, [""] * layout.width)
    repeats = _rows_equal_to(columns, layout.names) if layout.names else blank[:0]
    numbers = pa.chunked_array([columns[position] for position in floats], pa.float64())
    if floats and (len(blank) or len(repeats) or pc.all(pc.is_finite(numbers)).as_py() is False):
        raise pa.ArrowInvalid("These cells are judged by their text.")  # NA is not blank
    if len(repeats):
        raise InputError(f"{where}, line {lines[repeats[0]]} repeats the header. Remove that line.")
    if len(blank):
        filled = np.delete(np.arange(len(lines)), blank)
        columns, lines = [column.take(filled) for column in columns], lines[filled]
    if not layout.separator.isascii():
        restore = partial(
            pc.replace_substring, pattern=_UNIT_SEPARATOR, replacement=layout.separator
        )
        columns = [restore(x) if x.type == pa.string() else x for x in columns]
    return columns, lines


def _read_csv(
    content: bytes, layout: TableLayout, floats: Collection[int]
) -> tuple[pa.Table, list[csv.InvalidRow]]:
    """The rows that have the usual number of cells, and all the other rows."""
    uneven = []

    def set_aside(row: csv.InvalidRow) -> str:
        uneven.append(row)
        return "skip"

    types = {
        str(position): pa.float64() if position in floats else pa.string()
        for position in range(layout.padded_width)
    }
    # A row that is longer than a piece is an error, after which the block is read as text.
    piece = max(_CACHED_BYTES, min(2048 * len(types), len(content))) if floats else len(content) + 1
    table = csv.read_csv(
        pa.py_buffer(content),
        csv.ReadOptions(column_names=list(types), use_threads=False, block_size=piece),
        csv.ParseOptions(
            delimiter=_delimiter(layout),
            newlines_in_values=b'"' in content,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        csv.ConvertOptions(
            column_types=types, null_values=_NULLS, decimal_point=layout.decimal, check_utf8=False
        ),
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
    columns: list[pa.Array],
    beyond: list[pa.Array],
    lines: np.ndarray,
    layout: TableLayout,
    where: str,
) -> None:
    """Raises for a cell beyond the table's width, or for an overlong cell."""
    if beyond:
        too_wide = np.delete(lines, _rows_equal_to(beyond, [""] * len(beyond)))
        if len(too_wide):
            raise InputError(
                f"{where}, line {too_wide[0]} has more than the table's {layout.width} cells. "
                "Correct that line."
            )
    most = limits.MAX_CELL_LENGTH
    for column in columns:
        if column.type == pa.string() and column.nbytes > most:
            too_long = lines[np.asarray(pc.utf8_length(column)) > most]
            if len(too_long):
                raise InputError(
                    f"{where}, line {too_long[0]} has a cell of over {most:,} characters. "
                    "Check its quotes, or shorten it."
                )


def _rows_equal_to(columns: list[pa.Array], texts: Sequence[str]) -> np.ndarray:
    """The rows whose cells are `texts`, apart from blanks and the spelling of floats."""
    rows = np.arange(len(columns[0]))
    for column, text in zip(columns, texts, strict=True):
        candidates = column.take(rows) if len(rows) < len(column) else column
        if column.type == pa.string():
            rows = rows[np.asarray(pc.equal(pc.utf8_trim(candidates, BLANKS), text))]
        elif (number := cells.to_number(text, ".")) is None:
            return rows[:0]
        else:
            rows = rows[np.isclose(candidates, number, rtol=0, atol=0, equal_nan=True)]
        if not len(rows):
            break
    return rows
