"""Finding a delimited file's separator, header and decimal mark from its first rows."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise, zip_longest

from crjax.errors import InputError, printable
from crjax.files import limits
from crjax.files.options import ReadOptions
from crjax.files.tabular import cells

NumberedRow = tuple[int, list[str]]
"""The line on which a row starts, and its cells."""

# In order of preference: a file with semicolons often has commas too, but seldom the reverse.
SEPARATORS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "whitespace": " "}
BLANKS = " \t\f\xa0\0\x1a"
# A comment needs a space after its #, because #DIV/0! and #ff0000 are cells.
_COMMENT = re.compile(r"\s*(#+( |$)|\"?sep=|$)")
_SAY_HEADER = "Say which with data.header=true or data.header=false."


@dataclass(frozen=True)
class TableLayout:
    """How a delimited file is written, and where its table starts."""

    separator: str
    width: int
    padded_width: int
    """The width including the empty cells that trailing separators add."""
    first_line: int
    """The line on which the data starts."""
    names: list[str] | None = None
    decimal: str = "."
    numeric: frozenset[int] = frozenset()
    """The positions of the columns that have a number in the first rows."""
    notes: list[str] = field(default_factory=list)


def find_layout(sample: list[str], options: ReadOptions, where: str) -> TableLayout:
    """Works out the layout from `sample`, the file's first lines, where `options` leave it open."""
    comments = next((i for i, line in enumerate(sample) if not _COMMENT.match(line)), len(sample))
    separator = _separator(sample[comments:], options.separator)
    rows = sample_rows(sample[comments:], separator, comments + 1)
    if len(rows) < 2:
        list(_split_rows(sample[comments:], separator, comments + 1, where))  # bad quotes, if any
    if not rows:
        raise InputError(f"{where} holds no rows of data. Export it again.")
    width = _width(rows)
    limits.require_width(width, where, "Check it, or set data.separator.")
    padded_width = max(width, _usual_length(rows))
    start = next((i for i, (_, row) in enumerate(rows) if not _is_title(row, width)), 0)
    above = rows[start - 1][1] if start else []
    if len(above) >= width and any(row[0] == above[0] for _, row in rows[start:]):
        start -= 1  # its first cell recurs, so it is a row of data whose other cells are missing
    titles, rows = rows[:start], [(line, row[:width]) for line, row in rows[start:]]
    if titles and options.header is not False and _names_row_numbers(titles[-1][1], rows):
        line, row = titles.pop()
        rows.insert(0, (line, ["", *row]))
    decimal = options.decimal or cells.find_decimal(rows, separator, where)
    header = _has_header(rows, decimal, where) if options.header is None else options.header
    names = rows[0][1] if header else None
    if names and not names[0] and any(_is_fraction(row[0], decimal) for _, row in rows[1:]):
        names = ["column 0", *names[1:]]  # with no name, it would be left out as an index
    if titles and options.header is not False and not header:
        _check_title(titles[-1], rows[0][1], decimal, where)
    if comments and options.header is None and not header:  # as numpy.savetxt writes a header
        last = sample_rows([sample[comments - 1].lstrip("# ")], separator, 1)
        if last and len(last[0][1]) == width and not any(map(cells.is_quantity, last[0][1])):
            names = last[0][1]
    if header and len(rows) == 1:
        raise InputError(f"{where} has a header but no rows of data. Export it again.")
    separator_name = {mark: name for name, mark in SEPARATORS.items()}.get(
        separator, repr(separator)
    )
    notes = [f"{separator_name}-separated"]
    notes.append(f"header on line {rows[0][0] if header else comments}" if names else "no header")
    if decimal == ",":
        notes.append("decimal comma")
    notes += [f"line {line} skipped as a title" for line, _ in titles]
    return TableLayout(
        separator=separator,
        decimal=decimal,
        width=width,
        padded_width=padded_width,
        names=names,
        first_line=rows[header][0],
        numeric=_numeric_columns([row for _, row in rows[header:]], decimal),
        notes=notes,
    )


def sample_rows(lines: list[str], separator: str, first_line: int) -> list[NumberedRow]:
    """The rows of these lines with tidied cells, up to the first that cannot be split."""
    rows: list[NumberedRow] = []
    with suppress(InputError):  # the sample may end inside quotes, or the separator be wrong
        for line, row in _split_rows(lines, separator, first_line, ""):
            rows.append((line, [cells.tidy(cell) for cell in row[: limits.MAX_COLUMNS + 1]]))
    return rows


def _split_rows(
    lines: list[str], separator: str, first_line: int, where: str
) -> Iterator[NumberedRow]:
    """Splits lines into cells, and yields the rows that are not blank. `where` names the file."""
    if separator == " ":
        lines = [line.replace("\t", " ").strip() + "\n" for line in lines]
    else:  # the strict parser, which catches unclosed quotes, rejects spaces after closed ones
        lines = [re.sub(f'" +(?={re.escape(separator)}|$)', '"', line) for line in lines]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    line = first_line
    try:
        for row in reader:
            if any(cell.strip(BLANKS) for cell in row):
                yield line, row
            line = first_line + reader.line_num
    except csv.Error as error:
        raise InputError(
            f"{where}, line {line} cannot be split into cells ({printable(error)}). "
            "Check its quotes, or set data.separator."
        ) from None


def _separator(lines: list[str], given: str | None) -> str:
    """The separator that was given, or else the one with which most rows have a common width."""
    if given is not None:
        mark = SEPARATORS.get(given, "\t" if given == "\\t" else given)
        if len(mark) != 1 or mark in '"\r\n':
            raise InputError(
                f"separator is {given!r}. Use one character, or one of: {', '.join(SEPARATORS)}."
            )
        return mark
    agreeing = {}
    for mark in "\t;|,":
        rows = sample_rows(lines, mark, 1) if any(mark in line for line in lines) else []
        if rows and (width := _width(rows)) > 1:
            agreeing[mark] = sum(len(row) >= width for _, row in rows)
    return max(agreeing, key=agreeing.__getitem__, default=" ")


def _usual_length(rows: list[NumberedRow]) -> int:
    counts = Counter(len(row) for _, row in rows)
    return max(counts, key=lambda length: (counts[length], length))


def _width(rows: list[NumberedRow]) -> int:
    """The usual number of cells, less the empty ones that a trailing separator adds."""
    width = _usual_length(rows)
    while width > 1 and not any(row[width - 1] for _, row in rows if len(row) >= width):
        width -= 1
    return width


def _is_title(row: list[str], width: int) -> bool:
    """Whether a row above the table is a title, and neither its header nor data."""
    # Spreadsheets pad a title with separators.
    padded = bool(row[0]) and not any(row[1:]) and cells.to_number(row[0], ".") is None
    return len(row) < width or any(row[width:]) or padded


def _names_row_numbers(header: list[str], rows: list[NumberedRow]) -> bool:
    """Whether `header` lacks a name above a first column of row numbers, as R writes it."""
    counted = all(row[0] == str(number) for number, (_, row) in enumerate(rows, 1))
    return counted and len(header) == len(rows[0][1]) - 1 and all(header)


def _check_title(title: NumberedRow, below: list[str], decimal: str, where: str) -> None:
    """Raises if a title with no header below it may as well be a damaged row or header."""
    (line, row), width = title, len(below)
    filled = [cell for cell in row if cell]
    if len(filled) > width / 2 or all(cells.to_number(c, decimal) is not None for c in filled):
        problem = f"has {len(row)} cells, and the rows below it {width}"
    elif len(row) >= width and cells.to_number(below[0], decimal) is None:
        problem = f"('{printable(row[0])}') may be a title, or a row whose other cells are missing"
    else:
        return
    raise InputError(
        f"{where}, line {line} {problem}. Correct it, or if it is a title, skip it with "
        "data.header=false."
    )


def _numeric_columns(rows: list[list[str]], decimal: str) -> frozenset[int]:
    def is_number(text: str) -> bool:
        return not cells.is_missing(text) and cells.to_number(text, decimal) is not None

    columns = enumerate(zip_longest(*rows, fillvalue=""))
    return frozenset(position for position, column in columns if any(map(is_number, column)))


def _is_fraction(text: str, decimal: str) -> bool:
    """Whether a cell is a number that is not whole."""
    return (cells.to_number(text, decimal) or 0) % 1 > 0


def _is_evenly_spaced_header(first: list[str], below: list[list[str]], decimal: str) -> bool:
    """Whether a row is evenly spaced whole numbers above fractions, as a header of years is."""
    if not all(re.fullmatch(r"[0-9]{1,9}", text) for text in first):
        return False
    gaps = {int(right) - int(left) for left, right in pairwise(first)}
    is_even = len(gaps) == 1 and gaps != {0} and (len(first) > 2 or len(first[0]) == 4)
    return is_even and any(
        sum(_is_fraction(text, decimal) for text in column) > len(column) / 2
        for column in zip(*below, strict=True)
    )


def _has_header(rows: list[NumberedRow], decimal: str, where: str) -> bool:
    """Whether the first row names the columns. It raises if the evidence is mixed."""

    def is_word(text: str) -> bool:
        return cells.to_number(text, decimal) is None and not cells.is_quantity(text)

    line, first = rows[0]
    below = [row for _, row in rows[1:] if len(row) == len(first)]
    if not below:
        return any(map(is_word, first))
    # pandas numbers the columns that have no names.
    if first[not first[0] :] == [str(i) for i in range(len(first) - (not first[0]))] and (
        not first[0] or any(map(is_word, below[0]))
    ):
        return True
    # Sort the first row's cells by what lies below them. These are signs of a header: a word
    # above numbers (names), and a word that a column of few values never repeats (novel). These
    # are signs of data: a number above numbers (numbers), and a word that recurs (repeated).
    names: list[str] = []
    numbers: list[str] = []
    repeated, novel = [], []
    for text, *column in zip(first, *below, strict=True):
        column = [cell for cell in column if not cells.is_missing(cell)]
        if cells.is_missing(text) or not column:
            continue
        if sum(map(is_word, column)) <= len(column) / 2:
            (names if is_word(text) else numbers).append(text)
        elif text in column:
            repeated.append(text)
        elif len(set(column)) <= len(column) / (10 if numbers else 2):
            novel.append(text)
    numbered = len(numbers) > 1 and numbers == [str(i) for i in range(len(numbers))]
    if numbered and (names or novel or not first[0]) and not repeated:
        return True
    if (names or novel) and not (numbers or repeated):
        return True
    unlike = bool(novel) and (len(novel) > len(repeated) if not numbers else not repeated)
    unlike = unlike or _is_evenly_spaced_header(first, below, decimal)
    if (numbers or repeated) and not (names or unlike or (numbered and not repeated)):
        return False
    example = printable((names or novel or first)[0])
    raise InputError(
        f"{where}, line {line} (with '{example}') may be a header or a row of data. {_SAY_HEADER}"
    )
