"""The ways a run can go wrong, and the checks that most arguments share."""

import difflib
import numbers
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """An argument, config or file that cannot be used. The message names the fix."""


class RunError(RuntimeError):
    """A run that began and could not go on."""


class TooManyStragglers(RunError):
    """The workers that answered are too few to give the exact gradient."""


class NotFinite(RunError):
    """A loss or gradient that is NaN or infinite."""


class WorkerError(RunError):
    """An exception on a worker. The message holds its rank and its traceback."""


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}. Use a whole number, {least} or more.")
    return int(value)


def suggestion(word: object, choices: Iterable[str], otherwise: str = "") -> str:
    """The sentence that follows "unknown name": the nearest choice, or else all of them."""
    choices = list(choices)
    nearest = difflib.get_close_matches(str(word).lower(), choices, n=1)
    if nearest:
        return f"Did you mean {nearest[0]}?"
    return otherwise or f"Use one of: {', '.join(choices)}."


def name_ranks(ranks: Iterable[int], most: int = 12) -> str:
    ordered = sorted(ranks)
    more = f" and {len(ordered) - most} more" if len(ordered) > most else ""
    return f"rank{'s' * (len(ordered) != 1)} {', '.join(map(str, ordered[:most]))}{more}"
