"""Handling Ctrl-C and SIGTERM, so that either ends a run with its work saved."""

import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import FrameType

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_caught: list[int] = []
_deferring: list[bool] = []


@contextmanager
def handled(signals: Sequence[int] = _SIGNALS) -> Iterator[None]:
    """Inside this block, the first of these signals raises KeyboardInterrupt."""
    before = [signal.signal(number, _on_signal) for number in signals]
    try:
        yield
    finally:
        _caught.clear()
        for number, handler in zip(signals, before, strict=True):
            signal.signal(number, handler)


@contextmanager
def handled_if_default() -> Iterator[None]:
    """Like `handled`, but a program's own handlers stay, and SIGTERM still ends the process."""
    usual = signal.SIG_DFL, signal.default_int_handler
    free = [number for number in _SIGNALS if signal.getsignal(number) in usual]
    if not free or threading.current_thread() is not threading.main_thread():
        yield
        return
    with handled(free):
        try:
            yield
        finally:
            if terminated():
                signal.signal(signal.SIGTERM, signal.SIG_DFL)
                signal.raise_signal(signal.SIGTERM)
        check()


@contextmanager
def deferred() -> Iterator[None]:
    """Inside this block a signal is only recorded, so that it cannot cut a write short."""
    _deferring.append(True)
    try:
        yield
    finally:
        _deferring.pop()


def check() -> None:
    """Raise KeyboardInterrupt for a signal that was deferred, or that a finalizer swallowed."""
    if _caught:
        raise KeyboardInterrupt


def terminated() -> bool:
    """Whether SIGTERM has been caught."""
    return signal.SIGTERM in _caught


def _on_signal(number: int, frame: FrameType | None) -> None:
    _caught.append(number)
    if len(_caught) == 1 and not _deferring:  # a second one must not cut the first one's save short
        raise KeyboardInterrupt
