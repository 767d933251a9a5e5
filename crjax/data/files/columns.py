"""One column of a delimited file, turned into numbers a block of rows at a time."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from crjax.data import limits
from crjax.data.files import cells
from crjax.data.files.source import plain
from crjax.errors import InputError


@dataclass
class Column:
    name: str
    index: int
    """From 0, as users give it."""
    named: bool
    where: str
    decimal: str
    declared: bool
    """Whether the user named the decimal mark."""
    categorical: bool = False
    codes: dict[str, int] = field(default_factory=dict)
    """For a text column: the number that stands for each value."""
    _spellings: dict[str, str] = field(default_factory=dict)
    _numbers: int = 0
    _shown: set[str] = field(default_factory=set)  # the decimal marks that its cells have shown
    _marked: bool = False  # whether a cell has been read with the present mark

    def __str__(self) -> str:
        return f"column '{plain(self.name)}'" if self.named else f"column {self.index} (from 0)"

    def read(self, texts: Sequence[str], lines: Sequence[int]) -> np.ndarray:
        """Numbers as they are, words as their codes, and NaN where a cell is missing."""
        values = self._read_plain_numbers(texts)
        if values is None:
            values = self._read_each(texts, lines)
        self._marked = self._marked or any(mark in "".join(texts) for mark in ".,")
        if np.isinf(values).any():
            row = int(np.isinf(values).argmax())
            raise self._error(lines[row], texts[row], "is infinite. Correct or empty the cell.")
        return values

    def _read_plain_numbers(self, texts: Sequence[str]) -> np.ndarray | None:
        joined = "".join(texts)
        if self.codes or self.categorical or "_" in joined:
            return None
        pointed = texts
        if self.decimal == ",":
            if "." in joined:
                return None
            pointed = [text.replace(",", ".") for text in texts]
        try:
            values = np.fromiter(map(float, pointed), float, len(texts))
        except ValueError:
            return None
        self._numbers += int((values == values).sum())
        if not self._shown and self.decimal in joined and any(map(cells.shown_mark, texts)):
            self._shown.add(self.decimal)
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
        settled = self.declared or self._shown == {self.decimal}
        return cells.to_number(text, self.decimal, settled or not cells.reads_two_ways(text))

    def _read_each(self, texts: Sequence[str], lines: Sequence[int]) -> np.ndarray:
        meanings: dict[str, float] = {}
        numbers, words = [], []
        tidied = {raw: cells.tidy(raw) for raw in dict.fromkeys(texts)}
        if not (self.declared or self.categorical):
            self._settle_mark(tidied.values())
        for raw, text in tidied.items():
            number = self._number(text)
            if number is None or (self.categorical and not math.isnan(number)):
                words.append(raw)
            else:
                meanings[raw] = number
                numbers += [raw] * (not math.isnan(number))
        # The message blames whichever kind is rarer.
        if numbers and (self.codes or (not self._numbers and _mostly_words(words, numbers))):
            problem = f"is a number among words. Correct it, or {self._choices()}"
            raise self._error(lines[texts.index(numbers[0])], numbers[0], problem)
        self._numbers += len(numbers)
        for raw in words:
            if (text := cells.tidy(raw)) not in self.codes:
                if problem := self._objection(text):
                    raise self._error(lines[texts.index(raw)], text, problem)
                self.codes[text] = len(self.codes)
            meanings[raw] = self.codes[text]
        return np.fromiter(map(meanings.__getitem__, texts), float, len(texts))

    def _objection(self, word: str) -> str:
        """Why a new word cannot become a category, if there is a reason."""
        if len(self.codes) >= limits.MOST_CATEGORIES:
            return (
                f"is one more than the {limits.MOST_CATEGORIES:,} values that a text column may "
                f"have. Leave it out with data.ignore=[{self.index}]."
            )
        if self.categorical:
            return ""
        if not self.declared and any(cells.to_number(word, m, True) is not None for m in ".,"):
            return (
                "depends on which mark is the decimal one. Name it with data.decimal=point or "
                "data.decimal=comma; the other then groups thousands."
            )
        if self._numbers or cells.is_quantity(word):
            return f"is not a plain number. Correct it, or {self._choices()}"
        if (other := self._spellings.setdefault(cells.folded(word), word)) != word:
            return (
                f"is nearly '{plain(other)}'. Spell them alike, or keep them apart with "
                f"data.categorical=[{self.index}]."
            )
        return ""

    def _choices(self) -> str:
        return (
            f"read the column as text with data.categorical=[{self.index}], or leave it out with "
            f"data.ignore=[{self.index}]."
        )

    def _error(self, line: int, text: str, problem: str) -> InputError:
        return InputError(f"{self.where}, line {line}, {self}: '{plain(text)}' {problem}")


def _mostly_words(words: list[str], numbers: list[str]) -> bool:
    return sum(not cells.is_quantity(word.strip()) for word in words) > len(numbers) + 1
