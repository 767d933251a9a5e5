"""Handling Ctrl-C and the signals that end a job, so that each ends a run with its work saved."""

import ctypes
import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import FrameType

# A closed terminal sends SIGHUP, and schedulers warn of a time limit with the last three.
_TERMINATING = (signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2, signal.SIGXCPU)
_USUAL_ENDINGS = (signal.SIGINT, signal.SIGTERM)
_c_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
_caught: list[int] = []
_deferring: list[bool] = []


@contextmanager
def handled(always: Sequence[int] = _USUAL_ENDINGS) -> Iterator[None]:
    """Inside this block, the first signal raises KeyboardInterrupt.

    A signal that the program handles or ignores, as under nohup, is left alone unless in `always`.
    """
    before = {number: signal.signal(number, _on_signal) for number in {*always, *_unhandled()}}
    try:
        yield
    finally:
        _caught.clear()
        for number, handler in before.items():
            if signal.getsignal(number) is _on_signal:
                signal.signal(number, handler)


@contextmanager
def handled_if_default() -> Iterator[None]:
    """Like `handled`, but a program's own handlers stay, and a signal still ends the process."""
    if not _unhandled() or threading.current_thread() is not threading.main_thread():
        yield
        return
    with handled(always=()):
        try:
            yield
        finally:
            if number := terminating_signal():
                signal.signal(number, signal.SIG_DFL)
                signal.raise_signal(number)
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


def terminating_signal() -> int | None:
    """A signal that has been caught, other than that of Ctrl-C."""
    return next((number for number in _caught if number in _TERMINATING), None)


def _unhandled() -> list[int]:
    usual = signal.SIG_DFL, signal.default_int_handler
    found = [x for x in (signal.SIGINT, *_TERMINATING) if signal.getsignal(x) in usual]
    # `getsignal` misses a handler that was set from C, such as that of `faulthandler.register`.
    return [x for x in found if x in _USUAL_ENDINGS or not _c_handler(x)]


def _on_signal(number: int, frame: FrameType | None) -> None:
    _caught.append(number)
    if len(_caught) == 1 and not _deferring:  # a second one must not cut the first one's save short
        raise KeyboardInterrupt
