"""One column of a table, turned into numbers a block of rows at a time."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from crjax.errors import InputError, printable
from crjax.files import limits
from crjax.files.options import ReadOptions
from crjax.files.tabular import cells, numerals
from crjax.rows.parquet import arrow


@dataclass(frozen=True)
class TableOrigin:
    """What the columns of one table share: its name in messages, its kind and its decimal mark."""

    name: str
    delimited: bool
    """Whether it is a text file. Otherwise its columns have types."""
    decimal: str
    declared: bool
    """Whether the user named the decimal mark."""

    @classmethod
    def of(cls, name: str, options: ReadOptions) -> Self:
        """For typed columns, where the decimal mark concerns only numbers saved as text."""
        declared = options.decimal is not None
        return cls(name, delimited=False, decimal=options.decimal or ".", declared=declared)

    def at(self, line: int) -> str:
        """How a message names a line of a text file, or a row of a typed table."""
        return f"{self.name}, " + (f"line {line}" if self.delimited else f"row {line} (from 0)")


@dataclass
class Column:
    """Converts one column's cells to floats, and remembers what it has seen in earlier blocks.

    A column holds numbers, lists of numbers, or words. Each new word gets the next code, and is
    one-hot encoded later. A column that mixes numbers and words is refused.
    """

    name: str
    index: int
    """From 0, as users give it."""
    named: bool
    """Whether the name is the table's own, and not made from the index."""
    origin: TableOrigin
    decimal: str
    length: int = 0
    """For a column of lists: how many numbers each holds."""
    categorical: bool = False
    codes: dict[str, int] = field(default_factory=dict)
    """For a text column: the number that stands for each value."""
    _spellings: dict[str, str] = field(default_factory=dict)  # each word, by its folded form
    _has_numbers: bool = False
    _marks_shown: set[str] = field(default_factory=set)  # decimal marks in its cells so far
    _has_used_mark: bool = False  # whether a cell may have been read with the current mark

    def __str__(self) -> str:
        return f"column '{printable(self.name)}'" if self.named else f"column {self.index} (from 0)"

    @property
    def width(self) -> int:
        return self.length or 1

    def read(self, array: pa.Array, lines: np.ndarray) -> np.ndarray:
        """Converts a block of cells: numbers as they are, words to their codes, missing to NaN.

        The last axis runs over the rows. `lines` has their line or row numbers, for messages.
        """
        if self.length:
            values = self._read_lists(array, lines)
        elif self.categorical or self.codes or array.type in arrow.TEXT_TYPES:
            values = self._read_nullable_texts(_as_text(array), lines)
        elif self.decimal != self.origin.decimal:  # the floats were parsed with the file's mark
            raise InputError(
                f"{self.origin.at(lines[0])}: {self} has another decimal mark than the rest of the "
                "file. Write all numbers alike, or name the mark with data.decimal."
            )
        else:
            values = _as_floats(array)
            self._has_numbers = self._has_used_mark = True
        if (infinite := np.isinf(values)).any():
            row = int(np.atleast_2d(infinite).any(axis=0).argmax())
            problem = "is infinite. Correct or empty the cell."
            raise self._error(lines[row], str(array[row]).strip(), problem)
        return values

    def unusable(self, problem: str) -> InputError:
        """The error for a column that cannot be used at all, which offers to leave it out."""
        return InputError(
            f"{self.origin.name}, {self} {problem}, or leave it out with "
            f"data.ignore=[{self.index}]."
        )

    def _read_lists(self, lists: pa.Array, lines: np.ndarray) -> np.ndarray:
        lengths = _as_floats(pc.list_value_length(lists))
        present = ~np.isnan(lengths)
        if (uneven := present & (lengths != self.length)).any():
            row = int(uneven.argmax())
            raise self.unusable(
                f"has a list of {lengths[row]:.0f} in row {lines[row]} (from 0), and lists of "
                f"{self.length} above it. Pad them to one length"
            )
        values = np.full((len(lists), self.length), np.nan)
        values[present] = _as_floats(lists.flatten()).reshape(-1, self.length)
        return values.T

    def _read_nullable_texts(self, texts: pa.StringArray, lines: np.ndarray) -> np.ndarray:
        if not texts.null_count:
            return self._read_texts(texts, lines)
        values, present = np.full(len(texts), np.nan), np.asarray(texts.is_valid())
        if present.any():
            values[present] = self._read_texts(texts.drop_null(), lines[present])
        return values

    def _read_texts(self, texts: pa.StringArray, lines: np.ndarray) -> np.ndarray:
        """Converts text: all at once if it is plain numbers, or else each distinct cell."""
        values = None
        if not (self.codes or self.categorical):
            values = numerals.plain_numbers(texts, self.decimal)
        if values is None or not (
            self.origin.delimited or self._has_numbers or _any_number(values)
        ):
            encoded = texts.dictionary_encode()
            indices = encoded.indices.to_numpy()
            firsts = np.full(len(encoded.dictionary), lines[-1])
            np.minimum.at(firsts, indices, lines)
            distinct = dict(zip(encoded.dictionary.to_pylist(), firsts.tolist(), strict=True))
            return np.array(self._read_distinct(distinct), float)[indices]
        self._has_numbers = self._has_numbers or _any_number(values)
        if not self._marks_shown and self.decimal.encode() in numerals.packed(texts)[0]:
            self._has_used_mark = True
            if numerals.rule_out_other_mark(texts, self.decimal):
                self._marks_shown.add(self.decimal)
        return values

    def _update_decimal_mark(self, texts: Iterable[str]) -> None:
        """Switches from the file's decimal mark if cells such as 1.250,75 rule that mark out."""
        other = "," if self.decimal == "." else "."
        marks = {text: mark for text in texts if (mark := cells.shown_mark(text))}
        self._marks_shown.update(marks.values())
        # 1,2 alone might be a list.
        grouped = any(cells.to_number(text, other) is None for text in marks)
        if self._marks_shown == {other} and grouped and not self._has_used_mark:
            self.decimal = other

    def _number(self, text: str) -> float | None:
        """A cell's value. One such as 1,234 has thousands only once the decimal mark is certain."""
        settled = self.origin.declared or self._marks_shown == {self.decimal}
        return cells.to_number(text, self.decimal, settled or not cells.is_ambiguous(text))

    def _read_distinct(self, lines: dict[str, int]) -> list[float]:
        """The value of each distinct text. `lines` has the line on which each first occurs."""
        meanings: dict[str, float] = {}
        numbers, words = [], []
        tidied = {raw: cells.tidy(raw) for raw in lines}
        if not (self.origin.declared or self.categorical):
            self._update_decimal_mark(tidied.values())
        found = {raw: self._number(text) for raw, text in tidied.items()}
        # In a typed format, "NA" is a word like any other, unless the column's texts are numbers.
        has_numbers = self._has_numbers or _any_number([x for x in found.values() if x is not None])
        all_words = not self.origin.delimited and (self.categorical or not has_numbers)
        for raw, number in found.items():
            if number is None or all_words or (self.categorical and not math.isnan(number)):
                words.append(raw)
            else:
                meanings[raw] = number
                if not math.isnan(number):
                    numbers.append(raw)
        # The message blames whichever kind is rarer.
        if numbers and (self.codes or (not self._has_numbers and _mostly_words(words, numbers))):
            problem = f"is a number among words. Correct it, or {self._alternatives()}"
            raise self._error(lines[numbers[0]], numbers[0].lstrip(" "), problem)
        self._has_numbers = self._has_numbers or bool(numbers)
        self._has_used_mark = self._has_used_mark or any(map(_has_mark, lines))
        for raw in words:
            if (text := cells.tidy(raw)) not in self.codes:
                if problem := self._why_no_category(text):
                    raise self._error(lines[raw], text, problem)
                self.codes[text] = len(self.codes)
            meanings[raw] = self.codes[text]
        return [meanings[raw] for raw in lines]

    def _why_no_category(self, word: str) -> str:
        """Why a new word cannot become a category, or "" if it can."""
        if len(self.codes) >= limits.MAX_CATEGORIES:
            return (
                f"is one more than the {limits.MAX_CATEGORIES:,} values that a text column may "
                f"have. Leave it out with data.ignore=[{self.index}]."
            )
        if self.categorical:
            return ""
        numeric = any(cells.to_number(word, mark, True) is not None for mark in ".,")
        if numeric and not (self.origin.declared or cells.is_missing(word)):
            return (
                "depends on which mark is the decimal one. Name it with data.decimal=point or "
                "data.decimal=comma; the other then groups thousands."
            )
        if self._has_numbers or cells.is_quantity(word):
            return f"is not a plain number. Correct it, or {self._alternatives()}"
        if (other := self._spellings.setdefault(cells.folded(word), word)) != word:
            return (
                f"is nearly '{printable(other)}'. Spell them alike, or keep them apart with "
                f"data.categorical=[{self.index}]."
            )
        return ""

    def _alternatives(self) -> str:
        return (
            f"read the column as text with data.categorical=[{self.index}], or leave it out with "
            f"data.ignore=[{self.index}]."
        )

    def _error(self, line: int, cell: object, problem: str) -> InputError:
        return InputError(f"{self.origin.at(line)}, {self}: '{printable(cell)}' {problem}")


def _as_floats(array: pa.Array) -> np.ndarray:
    return np.asarray(arrow.as_floats(array))


def _as_text(array: pa.Array) -> pa.StringArray:
    if pa.types.is_floating(array.type):  # NaN is a missing number, and not the word "nan"
        array = pc.if_else(pc.is_nan(array), None, array)
    return array if array.type == pa.string() else array.cast(pa.string())


def _any_number(values: np.ndarray | Sequence[float]) -> bool:
    return not np.isnan(values).all()


def _has_mark(text: str) -> bool:
    return "." in text or "," in text


def _mostly_words(words: list[str], numbers: list[str]) -> bool:
    return sum(not cells.is_quantity(word.strip()) for word in words) > len(numbers) + 1
