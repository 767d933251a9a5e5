"""Finds out which status this process is about to exit with, for use in an `atexit` handler.

Python does not tell such handlers the status. A healthy job has no need of it: it finalizes MPI and
lets Python exit. But a job with a frozen or dead rank has to be aborted, and the abort must pass
the status to the launcher.

The program's outermost frame shows whether it ran to its end, and `sys.last_value` holds an
uncaught exception. That leaves the code of a `SystemExit`, which is known only if the program runs
under `run_and_exit`, or if `trace_system_exit` was called before it ended.
"""

import dis
import sys
import threading
from collections.abc import Callable
from types import FrameType
from typing import Any, NoReturn


class _Program:
    """What is known about the running program."""

    frame: FrameType | None = None  # the outermost frame of the main thread
    system_exit: SystemExit | None = None  # the last one that reached that frame
    reports_status = False  # whether it runs under `run_and_exit`


def remember_main_frame() -> None:
    """Keep the main thread's outermost frame, which later shows how the program ended."""
    frame = sys._current_frames().get(threading.main_thread().ident or 0)  # noqa: SLF001
    while frame and frame.f_back:
        frame = frame.f_back
    _Program.frame = frame


def run_and_exit(main: Callable[[], int]) -> NoReturn:
    """Run `main` as the whole program, and record the status that it exits with."""
    _Program.reports_status = True
    try:
        raise SystemExit(main())
    except SystemExit as system_exit:
        _Program.system_exit = system_exit
        raise


def needs_tracing() -> bool:
    """Whether the code of a `SystemExit` can be learned only by `trace_system_exit`."""
    return not _Program.reports_status


def trace_system_exit() -> None:
    """Record each `SystemExit` that reaches the outermost frame from now on.

    This uses `sys.settrace`, which slows down the main thread's Python code. So it is called only
    once the job is likely to need an abort, and `stop_tracing` undoes it.
    """
    if _Program.frame is None or threading.current_thread() is not threading.main_thread():
        return
    if isinstance(in_flight := sys.exception(), SystemExit):  # as when it leaves a `with` block
        _Program.system_exit = in_flight
    if _Program.frame.f_trace is None:  # otherwise a debugger is using it
        _Program.frame.f_trace = _trace_main_frame
    if sys.gettrace() is None:
        sys.settrace(_trace_no_frame)


def stop_tracing() -> None:
    """Undo `trace_system_exit`."""
    _Program.system_exit = None
    if _Program.frame and _Program.frame.f_trace is _trace_main_frame:
        _Program.frame.f_trace = None
    if sys.gettrace() is _trace_no_frame:
        sys.settrace(None)


def status() -> int | None:
    """The status of the program that has just ended, or None for an unrecorded `SystemExit`."""
    frame, traceback = _Program.frame, getattr(sys, "last_traceback", None)
    # Debuggers and test runners also set `sys.last_value`, for exceptions that they have caught.
    if traceback and traceback.tb_frame is frame:
        return 130 if isinstance(sys.last_value, KeyboardInterrupt) else 1
    if frame and "RETURN" in dis.opname[frame.f_code.co_code[frame.f_lasti]]:
        return 0
    if _Program.system_exit is None:
        return None
    code = _Program.system_exit.code
    return code % 256 if isinstance(code, int) else int(code is not None)


def _trace_no_frame(frame: FrameType, event: str, argument: object) -> None:
    """Traces no new frame. Python calls a frame's own trace function only while this is set."""


def _trace_main_frame(frame: FrameType, event: str, argument: Any) -> Any:
    if event == "exception" and isinstance(argument[1], SystemExit):
        _Program.system_exit = argument[1]
    return _trace_main_frame
