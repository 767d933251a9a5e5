"""Traces: by how much each worker is slowed in each step, from an array or from a CSV file."""

import csv
import io
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from crjax.errors import InputError, printable
from crjax.text_encoding import marked_encoding

MOST_BYTES = 256 << 20
_DELIMITERS = ",;\t|"
_MOST_LINES_ABOVE_HEADER = 20
_VALUE_COLUMNS = ("slowdown", "seconds")
_NUMBER = re.compile(r"\+?(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[+-]?\d+)?|inf|infinity)", re.ASCII)
_MAY_BE_THOUSANDS = re.compile(r"\+?[1-9]\d{0,2}[.,]\d{3}")


def checked_slowdowns(value: object, workers: int, keep_surplus: bool = False) -> np.ndarray:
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
    table = _columns(table, workers, keep_surplus, "delays.slowdowns")
    for step, column in np.argwhere(~(table > 0))[:1]:
        raise InputError(
            f"delays.slowdowns[{step}][{column}] is {table[step, column]}. Use a number above 0, "
            "or inf for a worker that does not answer."
        )
    return table


def read_trace(path: object, workers: int, keep_surplus: bool = False) -> np.ndarray:
    """The slowdowns in a table with the columns `step`, `rank`, and `slowdown` or `seconds`.

    Seconds are divided by the median of all the file's finite ones.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"delays.path is {path!r}. Give the path of a CSV file.")
    file = _TraceFile(Path(path).expanduser())
    table = file.table()
    if file.value_column == "seconds":
        if not np.isfinite(table).any():
            raise InputError(f"{path} has no finite time, so no worker would ever answer.")
        table /= np.median(table[np.isfinite(table)])
    return _columns(table, workers, keep_surplus, str(path))


def _columns(table: np.ndarray, workers: int, keep_surplus: bool, name: str) -> np.ndarray:
    if table.shape[1] < workers:
        raise InputError(
            f"{name} has times for {table.shape[1]} workers, and the scheme has {workers}. Use a "
            "trace of more workers, or a smaller scheme."
        )
    return table[:, : None if keep_surplus else workers].astype(float)


class _TraceFile:
    """The lines of a trace. Other columns, comments and lines above the header are skipped."""

    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            with path.open("rb") as file:
                content = file.read(MOST_BYTES + 1)
        except OSError as error:
            raise InputError(f"Cannot read the trace {path}: {error.strerror}.") from None
        if len(content) > MOST_BYTES:
            raise InputError(f"{path} is over {MOST_BYTES >> 20} MB. Keep fewer steps or ranks.")
        self._text = content.decode(marked_encoding(content[:4096]) or "utf-8", "replace")
        self._delimiter, self._header_line, self._names = self._find_header()
        self.value_column = self._find_value_column()

    def table(self) -> np.ndarray:
        """The values by step and by rank − 1."""
        columns = [self._names.index(name) for name in ("step", "rank", self.value_column)]
        entries: dict[tuple[int, int], tuple[int, str]] = {}
        for line, cells in self._lines(self._delimiter):
            is_comment = cells[0].startswith("#")
            if line <= self._header_line or is_comment or _as_names(cells) == self._names:
                continue
            if len(cells) <= max(columns) or any(cells[len(self._names) :]):
                raise self._error(
                    line,
                    f"it has {len(cells)} values, and the header {len(self._names)}. Give each "
                    "column one value, with a point for decimals.",
                )
            step, rank, value = (cells[column] for column in columns)
            key = self._whole(line, "step", step, 0), self._whole(line, "rank", rank, 1)
            if key in entries:
                raise self._error(
                    line, f"step {key[0]} of rank {key[1]} is also on line {entries[key][0]}."
                )
            entries[key] = line, value
        table = np.empty(self._shape(entries))
        values = self._values(list(entries.values()))
        for (step_number, rank_number), number in zip(entries, values, strict=True):
            table[step_number, rank_number - 1] = number
        return table

    def _lines(self, delimiter: str) -> Iterator[tuple[int, list[str]]]:
        """The number and the cells of each line that is not blank."""
        text = io.StringIO(self._text, newline=None)
        reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
        try:
            for cells in reader:
                cells = [cell.strip().strip("\ufeff\x1a") for cell in cells]
                if any(cells):
                    yield reader.line_num, cells
        except csv.Error as error:
            raise self._error(reader.line_num, f"{error}. Is this a CSV file?") from None

    def _find_header(self) -> tuple[str, int, list[str]]:
        for delimiter in _DELIMITERS:
            first_lines = zip(range(_MOST_LINES_ABOVE_HEADER), self._lines(delimiter), strict=False)
            for _, (line, cells) in first_lines:
                if {"step", "rank"} <= set(names := _as_names(cells)):
                    return delimiter, line, names
        raise self._error(
            1, "there is no header. Name the columns step, rank, and slowdown or seconds."
        )

    def _find_value_column(self) -> str:
        found = [name for name in self._names if name in _VALUE_COLUMNS]
        if len(found) != 1 or self._names.count("step") + self._names.count("rank") > 2:
            raise self._error(
                self._header_line,
                "the header needs step, rank, and either slowdown or seconds, each of them once.",
            )
        return found[0]

    def _whole(self, line: int, name: str, text: str, least: int) -> int:
        value = math.nan if _MAY_BE_THOUSANDS.fullmatch(text) else _number(text)
        if not (value >= least and value.is_integer()):
            raise self._error(
                line, f"{name} is '{printable(text)}'. Use a whole number, from {least} on."
            )
        return int(value)

    def _values(self, cells: list[tuple[int, str]]) -> list[float]:
        """The numbers, once it is certain which mark is the decimal one."""
        values, lines_by_mark = [], dict[str, int]()
        for line, text in cells:
            if not (value := _number(text)) > 0:
                raise self._error(
                    line,
                    f"{self.value_column} is '{printable(text)}'. Use a number above 0, or inf for "
                    "a worker that does not answer.",
                )
            values.append(value)
            for mark in set(text) & set(".,"):
                lines_by_mark.setdefault(mark, line)
        if len(lines_by_mark) > 1:
            raise self._error(
                max(lines_by_mark.values()),
                "the numbers have both points and commas. Use a point for decimals, and no mark "
                "for thousands.",
            )
        for mark, line in lines_by_mark.items():
            is_unusual = mark == "," or self._delimiter == ";"
            if is_unusual and all(_MAY_BE_THOUSANDS.fullmatch(x) for _, x in cells if mark in x):
                raise self._error(
                    line,
                    f"'{mark}' may mark decimals or thousands. Use commas between the columns, a "
                    "point for decimals, and no mark for thousands.",
                )
        return values

    def _shape(self, entries: dict[tuple[int, int], tuple[int, str]]) -> tuple[int, int]:
        """The numbers of steps and of ranks, of which every pair must have a line."""
        if not entries:
            raise self._error(self._header_line, "nothing follows the header. Add the times.")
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
        return InputError(f"{self._path}, line {line}: {text}")


def _number(text: str) -> float:
    """The number, with either decimal mark, or NaN if the text is none."""
    return float(text.replace(",", ".")) if _NUMBER.fullmatch(text.lower()) else math.nan


def _as_names(cells: list[str]) -> list[str]:
    """A header's names. `numpy.savetxt` puts a # before them."""
    return [cell.lstrip("# ").lower() for cell in cells]
