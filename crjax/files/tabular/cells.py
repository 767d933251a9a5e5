"""What the text of one cell means: a number, a word, or nothing."""

import math
import re
import unicodedata

from crjax.errors import InputError

MISSING = {"", "?", "na", "n/a", "#n/a", "<na>", "nan", "null", "\\n"}
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([,'’\s])\d{3}(\1\d{3})*(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([.'’\s])\d{3}(\1\d{3})*(,\d*)?"),
}
_SIGNS = str.maketrans("−－．", "--.")
_INVISIBLE = str.maketrans("\xa0\u2007\u202f", "   ", "\0")  # the no-break spaces, and NUL
AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# Amounts, percentages, numbers with units, dates and times: one-hot would be a misreading.
_QUANTITY = re.compile(
    r"[-+($€£¥\s]*[.,]?\d[\d\s.,'’]*([eE][-+]?\d+)?([%$€£¥)]|\s[^\W\d]{1,6})?"
    r"|[-+]?\d+[.,]\d+[^\W\d]{1,6}|\d{1,4}([-/]\d{1,4}){2}([ T].*)?|\d+(:\d\d)+"
)


def tidy(cell: str) -> str:
    """A cell in Unicode's composed form, with plain spaces, none at its ends, and no NUL."""
    return unicodedata.normalize("NFC", cell.translate(_INVISIBLE).strip())


def folded(text: str) -> str:
    """A form of `text` that is the same for spellings that a person would take for one name."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split()).rstrip(".")


def is_missing(text: str) -> bool:
    return text.lower() in MISSING


def is_quantity(text: str) -> bool:
    """Whether a cell looks like a number, an amount with a unit, a date or a time."""
    return len(text) < 50 and _QUANTITY.fullmatch(text) is not None


def to_number(text: str, decimal: str, grouped: bool = False) -> float | None:
    """The cell's value: NaN if it is missing, and None if it is a word.

    `decimal` is the decimal mark. With `grouped`, marks between thousands are allowed.
    """
    if is_missing(text):
        return math.nan
    if not text.isascii():
        text = text.translate(_SIGNS)
    if grouped and _GROUPED[decimal].fullmatch(text):
        text = re.sub(rf"[^-\d{decimal}]", "", text)
    if "_" in text or (decimal == "," and "." in text):  # Python would read 1_2 as 12
        return None
    try:
        return float(text.replace(decimal, "."))
    except ValueError:
        return None


def shown_mark(text: str) -> str | None:
    """The decimal mark with which alone the cell is a number. For 1,234 or 1.234 it is None."""
    if "." not in text and "," not in text:
        return None
    marks = [mark for mark in ".," if to_number(text, mark, grouped=True) is not None]
    return marks[0] if len(marks) == 1 else None


def is_ambiguous(text: str) -> bool:
    """Whether the mark in a number, as in 1,234, may be for decimals or for thousands."""
    return AMBIGUOUS.fullmatch(text.translate(_SIGNS)) is not None


def find_decimal(rows: list[tuple[int, list[str]]], separator: str, where: str) -> str:
    """A file's decimal mark: the one that more cells of these numbered rows show."""
    votes, ambiguous, whole = {".": 0, ",": 0}, [], set()
    for line, row in rows:
        for column, text in enumerate(row):
            if mark := shown_mark(text):
                votes[mark] += 1
            elif "." in text and is_ambiguous(text):
                ambiguous.append((line, column, text))
            elif text.lstrip("+-").isdigit() and text != "0":
                whole.add(column)
    # Semicolons hint at a decimal comma, and so does 1.250 below 990, unless commas separate cells.
    doubtful = [
        (line, text)
        for line, column, text in ambiguous
        if separator == ";" or (separator != "," and column in whole)
    ]
    if doubtful and not any(votes.values()):
        line, text = doubtful[0]
        raise InputError(
            f"{where}, line {line}: the point in {text} may mark decimals or "
            "thousands. Name the decimal mark with data.decimal=point or data.decimal=comma."
        )
    return "," if votes[","] > votes["."] else "."
