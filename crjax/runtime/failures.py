"""Describes a worker's exception for the root."""

import builtins
import re
import traceback
from collections.abc import Iterator

from jax.errors import JaxRuntimeError

from crjax.protocol.messages import Failure

TRACEBACK_CHARACTERS = 7000
SHARD_TOO_LARGE = (
    "cannot hold its shard: {}. Resume with more workers, more memory or fewer stragglers; or "
    "leave the rows on disk, with crjax.Source or a folder as data.path."
)


def describe_failure(error: BaseException, loading_rows: bool = False) -> Failure:
    """The report of `error`. `loading_rows` says that the worker was receiving its shard."""
    if loading_rows and isinstance(error, MemoryError):
        text = SHARD_TOO_LARGE.format(error)
    else:
        lines = "".join(traceback.format_exception(error))
        text = f"raised an exception.\n\n{lines[-TRACEBACK_CHARACTERS:]}"
    return Failure(text, machine_cause(error))


def machine_cause(error: BaseException) -> str | None:
    """The name of the `OSError` or `MemoryError` behind `error`, or None if there is none."""
    for cause in _chain(error):
        if isinstance(cause, MemoryError):
            return "MemoryError"
        if isinstance(cause, OSError):
            return type(cause).__name__
        if isinstance(cause, JaxRuntimeError):
            return _cause_in_message(str(cause))
    return None


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    """The error, and those that it was raised `from`."""
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__


def _cause_in_message(message: str) -> str | None:
    """XLA reports a lack of memory, and an exception in a callback, only as text."""
    if "RESOURCE_EXHAUSTED" in message:
        return "MemoryError"
    names = re.findall(r"^(\w+Error)\b", message, re.MULTILINE)
    kind = getattr(builtins, names[-1], None) if names else None
    if isinstance(kind, type) and issubclass(kind, OSError | MemoryError):
        return names[-1]
    return None
