"""One column of a table, turned into numbers a block of rows at a time."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from crjax.data import limits
from crjax.data.options import ReadOptions
from crjax.data.tabular import arrow, cells, numerals
from crjax.errors import InputError, printable


class TextNeeded(Exception):
    """A cell's meaning depends on the spelling of cells that were taken as floats."""


@dataclass(frozen=True)
class TableOrigin:
    """What the columns of one table share."""

    name: str
    delimited: bool
    decimal: str
    declared: bool
    """Whether the user named the decimal mark."""

    @classmethod
    def of(cls, name: str, options: ReadOptions) -> Self:
        """For typed columns, where the decimal mark concerns only numbers stored as text."""
        return cls(name, False, options.decimal or ".", options.decimal is not None)

    def at(self, place: int) -> str:
        return f"{self.name}, " + (f"line {place}" if self.delimited else f"row {place} (from 0)")


@dataclass
class Column:
    name: str
    index: int
    """From 0, as users give it."""
    named: bool
    origin: TableOrigin
    decimal: str
    length: int = 0
    """For a column of lists: how many numbers each holds."""
    categorical: bool = False
    codes: dict[str, int] = field(default_factory=dict)
    """For a text column: the number that stands for each value."""
    _spellings: dict[str, str] = field(default_factory=dict)
    _numbers: bool = False  # whether it has held any
    _shown: set[str] = field(default_factory=set)  # the decimal marks that its cells have shown
    _marked: bool = False  # whether a cell has been read with the present mark
    _skimmed: bool = False  # whether any of its text has arrived as floats

    def __str__(self) -> str:
        return f"column '{printable(self.name)}'" if self.named else f"column {self.index} (from 0)"

    @property
    def width(self) -> int:
        return self.length or 1

    @property
    def skimmable(self) -> bool:
        """Whether its further cells are expected to be numbers with the file's decimal mark."""
        return self._numbers and self.decimal == self.origin.decimal

    def read(self, array: pa.Array, places: np.ndarray) -> np.ndarray:
        """Numbers as they are, words as their codes, and NaN where a cell is missing.

        The last axis runs over the rows, whose lines or numbers are `places`.
        """
        if self.length:
            values = self._read_lists(array, places)
        elif self.categorical or array.type in arrow.TEXT_TYPES:
            values = self._read_nullable_texts(_as_text(array), places)
        else:
            if self.decimal != self.origin.decimal:  # changed since this block was parsed
                raise TextNeeded
            values, self._skimmed = _as_floats(array), True
        if (infinite := np.isinf(values)).any():
            row = int(np.atleast_2d(infinite).any(axis=0).argmax())
            problem = "is infinite. Correct or empty the cell."
            raise self._error(places[row], str(array[row]).strip(), problem)
        return values

    def unusable(self, problem: str) -> InputError:
        return InputError(
            f"{self.origin.name}, {self} {problem}, or leave it out with "
            f"data.ignore=[{self.index}]."
        )

    def _read_lists(self, lists: pa.Array, places: np.ndarray) -> np.ndarray:
        lengths = _as_floats(pc.list_value_length(lists))
        present = ~np.isnan(lengths)
        if (uneven := present & (lengths != self.length)).any():
            row = int(uneven.argmax())
            raise self.unusable(
                f"has a list of {lengths[row]:.0f} in row {places[row]} (from 0), and lists of "
                f"{self.length} above it. Pad them to one length"
            )
        values = np.full((len(lists), self.length), np.nan)
        values[present] = _as_floats(lists.flatten()).reshape(-1, self.length)
        return values.T

    def _read_nullable_texts(self, texts: pa.StringArray, places: np.ndarray) -> np.ndarray:
        if not texts.null_count:
            return self._read_texts(texts, places)
        values, present = np.full(len(texts), np.nan), np.asarray(texts.is_valid())
        if present.any():
            values[present] = self._read_texts(texts.drop_null(), places[present])
        return values

    def _read_texts(self, texts: pa.StringArray, places: np.ndarray) -> np.ndarray:
        values = None
        if not (self.codes or self.categorical):
            values = numerals.plain_numbers(texts, self.decimal)
        if values is None or not (self.origin.delimited or self._numbers or _any_number(values)):
            encoded = texts.dictionary_encode()
            indices = encoded.indices.to_numpy()
            firsts = np.full(len(encoded.dictionary), places[-1])
            np.minimum.at(firsts, indices, places)
            distinct = dict(zip(encoded.dictionary.to_pylist(), firsts.tolist(), strict=True))
            return np.array(self._read_each(distinct), float)[indices]
        self._numbers = self._numbers or _any_number(values)
        if not self._shown and self.decimal.encode() in numerals.packed(texts)[0]:
            self._marked = True
            self._shown.update([self.decimal] * numerals.show_mark(texts, self.decimal))
        return values

    def _settle_mark(self, texts: Iterable[str]) -> None:
        """A column follows the file's mark, unless its cells, such as 1.250,75, rule that out."""
        other = "," if self.decimal == "." else "."
        marks = {text: mark for text in texts if (mark := cells.shown_mark(text))}
        self._shown.update(marks.values())
        # 1,2 alone might be a list.
        grouped = any(cells.to_number(text, other) is None for text in marks)
        if self._shown == {other} and grouped and not self._marked:
            self.decimal = other

    def _number(self, text: str) -> float | None:
        settled = self.origin.declared or self._shown == {self.decimal}
        return cells.to_number(text, self.decimal, settled or not cells.reads_two_ways(text))

    def _read_each(self, places: dict[str, int]) -> list[float]:
        """The value of each different text, given where it first stands."""
        meanings: dict[str, float] = {}
        numbers, words = [], []
        tidied = {raw: cells.tidy(raw) for raw in places}
        if not (self.origin.declared or self.categorical):
            if self._skimmed and not self._shown and any(map(_has_mark, places)):
                raise TextNeeded
            self._settle_mark(tidied.values())
        found = {raw: self._number(text) for raw, text in tidied.items()}
        # In a typed format, "NA" is a word like any other, unless the column's texts are numbers.
        has_numbers = self._numbers or _any_number([x for x in found.values() if x is not None])
        all_words = not self.origin.delimited and (self.categorical or not has_numbers)
        for raw, number in found.items():
            if number is None or all_words or (self.categorical and not math.isnan(number)):
                words.append(raw)
            else:
                meanings[raw] = number
                numbers += [raw] * (not math.isnan(number))
        # The message blames whichever kind is rarer.
        if numbers and (self.codes or (not self._numbers and _mostly_words(words, numbers))):
            problem = f"is a number among words. Correct it, or {self._choices()}"
            raise self._error(places[numbers[0]], numbers[0].lstrip(" "), problem)
        self._numbers = self._numbers or bool(numbers)
        self._marked = self._marked or any(map(_has_mark, places))
        for raw in words:
            if (text := cells.tidy(raw)) not in self.codes:
                if problem := self._objection(text):
                    raise self._error(places[raw], text, problem)
                self.codes[text] = len(self.codes)
            meanings[raw] = self.codes[text]
        return [meanings[raw] for raw in places]

    def _objection(self, word: str) -> str:
        """Why a new word cannot become a category, if there is a reason."""
        if len(self.codes) >= limits.MOST_CATEGORIES:
            return (
                f"is one more than the {limits.MOST_CATEGORIES:,} values that a text column may "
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
        if self._numbers or cells.is_quantity(word):
            return f"is not a plain number. Correct it, or {self._choices()}"
        if (other := self._spellings.setdefault(cells.folded(word), word)) != word:
            return (
                f"is nearly '{printable(other)}'. Spell them alike, or keep them apart with "
                f"data.categorical=[{self.index}]."
            )
        return ""

    def _choices(self) -> str:
        return (
            f"read the column as text with data.categorical=[{self.index}], or leave it out with "
            f"data.ignore=[{self.index}]."
        )

    def _error(self, place: int, cell: object, problem: str) -> InputError:
        return InputError(f"{self.origin.at(place)}, {self}: '{printable(cell)}' {problem}")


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
