"""Ctrl-C and SIGTERM, which both end a run the same way: with its work saved."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_caught: list[int] = []
_deferring: list[bool] = []


@contextmanager
def handled() -> Iterator[None]:
    before = [signal.signal(number, _on_signal) for number in _SIGNALS]
    try:
        yield
    finally:
        _caught.clear()
        for number, handler in zip(_SIGNALS, before, strict=True):
            signal.signal(number, handler)


@contextmanager
def deferred() -> Iterator[None]:
    """While results are being written, a signal is only noted."""
    _deferring.append(True)
    try:
        yield
    finally:
        _deferring.pop()


def check() -> None:
    """Raise for a signal that was deferred, or whose exception a finalizer swallowed."""
    if _caught:
        raise KeyboardInterrupt


def terminated() -> bool:
    return signal.SIGTERM in _caught


def _on_signal(number: int, frame: Any) -> None:
    _caught.append(number)
    if len(_caught) == 1 and not _deferring:  # a second one must not cut the first one's save short
        raise KeyboardInterrupt
