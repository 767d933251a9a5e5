"""Traces: by how much each worker is slowed in each step, from an array or from a CSV file."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from crjax.errors import InputError, printable
from crjax.files.tabular import cells

if TYPE_CHECKING:
    from crjax.files.tabular.csv_layout import TableLayout

MOST_BYTES = 256 << 20
_VALUE_COLUMNS = ("slowdown", "seconds")
_COMMENT = re.compile(rb"^[ \t]*#.*", re.MULTILINE)
_Entries = dict[tuple[int, int], tuple[int, str]]
"""By step and rank: the line, and the text of its value."""


def checked_slowdowns(value: object) -> np.ndarray:
    """`delays.slowdowns` as an array with a row for each step and a column for each worker."""
    try:
        table = np.asarray(value)
    except ValueError:  # its rows differ in length
        table = np.empty(0)
    if table.ndim != 2 or not table.size or table.dtype.kind not in "iuf":
        raise InputError(
            "delays.slowdowns must be a table of numbers, with a row for each step and a column "
            "for each worker."
        )
    if not (table > 0).all():
        step, column = np.argwhere(~(table > 0))[0]
        raise InputError(
            f"delays.slowdowns[{step}][{column}] is {table[step, column]}. Use a number above 0, "
            "or inf for a worker that does not answer."
        )
    return table.astype(float)


def read_trace(path: Path) -> np.ndarray:
    """The slowdowns in a table with the columns `step`, `rank`, and `slowdown` or `seconds`.

    Seconds are divided by the median of all the file's finite ones.
    """
    file = _TraceFile(path)
    table = file.table()
    if file.value_column == "seconds":
        if not np.isfinite(table).any():
            raise InputError(f"{path} has no finite time, so no worker would ever answer.")
        table /= np.median(table[np.isfinite(table)])
    return table


class _TraceFile:
    """The lines of a trace. Other columns, comments and lines above the header are skipped.

    The readers are imported where they are used, since pyarrow slows start-up.
    """

    def __init__(self, path: Path) -> None:
        from crjax.files.input_file import InputFile

        if not path.is_file():
            raise InputError(f"The trace {path} is missing, or is not a regular file.")
        self._source = InputFile(path)
        self._layout, self._names = self._find_header()
        found = [name for name in self._names if name in _VALUE_COLUMNS]
        if len(found) != 1 or self._names.count("step") + self._names.count("rank") > 2:
            raise self._error(
                self._layout.first_line - 1,
                "the header needs step, rank, and either slowdown or seconds, each of them once.",
            )
        self.value_column = found[0]

    def table(self) -> np.ndarray:
        """The values by step and by rank − 1."""
        from crjax.files.tabular.csv_reader import parse_blocks

        positions = [self._names.index(name) for name in ("step", "rank", self.value_column)]
        entries: _Entries = {}
        for columns, lines in parse_blocks(self._texts(), self._layout, self._source.name):
            texts = (map(cells.tidy, columns[position].to_pylist()) for position in positions)
            for line, step, rank, value in zip(lines.tolist(), *texts, strict=True):
                key = self._whole(line, "step", step, 0), self._whole(line, "rank", rank, 1)
                if key in entries:
                    raise self._error(
                        line, f"step {key[0]} of rank {key[1]} is also on line {entries[key][0]}."
                    )
                entries[key] = line, value
        table = np.empty(self._shape(entries))
        steps, ranks = np.array(list(entries)).T
        table[steps, ranks - 1] = self._values(list(entries.values()))
        return table

    def _texts(self) -> Iterator[bytes]:
        """The file's text in blocks, with blank lines in place of comments."""
        blocks, size = [], 0
        for block in self._source.text_blocks(1 << 22):
            size += len(block)
            if size > MOST_BYTES:
                raise InputError(
                    f"{self._source.name} is over {MOST_BYTES >> 20} MB. Keep fewer steps or ranks."
                )
            blocks.append(block)
        return (_COMMENT.sub(b"", block) for block in blocks)

    def _find_header(self) -> tuple["TableLayout", list[str]]:
        """The layout of the table, and the names of its columns in lower case."""
        from crjax.files.tabular.csv_layout import TableLayout, sample_rows

        for line, text in enumerate(self._source.first_lines(), 1):
            for separator in ",;\t|":
                # numpy.savetxt puts a # before the header.
                for _, names in sample_rows([text.lstrip("# ").lower()], separator, line):
                    if {"step", "rank"} <= set(names):
                        padded_width = len(names)
                        while not names[-1]:
                            names.pop()
                        return TableLayout(separator, len(names), padded_width, line + 1), names
        raise self._error(
            1, "there is no header. Name the columns step, rank, and slowdown or seconds."
        )

    def _whole(self, line: int, name: str, text: str, least: int) -> int:
        value = None if cells.is_ambiguous(text) else cells.to_number(text.replace(",", "."), ".")
        if value is None or not (value >= least and value.is_integer()):
            raise self._error(
                line, f"{name} is '{printable(text)}'. Use a whole number, from {least} on."
            )
        return int(value)

    def _values(self, texts: list[tuple[int, str]]) -> list[float]:
        """The numbers in these texts, which come with their lines."""
        mark, values = self._decimal_mark(texts), []
        for line, text in texts:
            value = cells.to_number(text, mark, grouped=True)
            if value is None or not value > 0:
                raise self._error(
                    line,
                    f"{self.value_column} is '{printable(text)}'. Use a number above 0 with "
                    f"'{mark}' for decimals, or inf for a worker that does not answer.",
                )
            values.append(value)
        return values

    def _decimal_mark(self, texts: list[tuple[int, str]]) -> str:
        """The mark that the first telling number shows. It raises if 1,250 could be either."""
        for _, text in texts:
            if mark := cells.shown_mark(text):
                return mark
        for line, text in texts:
            if cells.is_ambiguous(text) and ("," in text or self._layout.separator == ";"):
                raise self._error(
                    line,
                    f"the mark in {text} may be for decimals or thousands. Use commas between the "
                    "columns, a point for decimals, and no mark for thousands.",
                )
        return "."

    def _shape(self, entries: _Entries) -> tuple[int, int]:
        """The numbers of steps and of ranks, of which every pair must have a line."""
        if not entries:
            raise self._error(
                self._layout.first_line - 1, "nothing follows the header. Add the times."
            )
        steps, ranks = 1 + max(step for step, _ in entries), max(rank for _, rank in entries)
        if len(entries) < steps * ranks:
            pairs = ((step, rank) for step in range(steps) for rank in range(1, ranks + 1))
            step, rank = next(pair for pair in pairs if pair not in entries)
            nearest = min((pair for pair in entries if pair > (step, rank)), default=max(entries))
            raise self._error(
                entries[nearest][0],
                f"there is no line for step {step} of rank {rank}. Give every step from 0 and "
                "every rank from 1, with inf for a worker that did not answer.",
            )
        return steps, ranks

    def _error(self, line: int, text: str) -> InputError:
        return InputError(f"{self._source.name}, line {line}: {text}")
