"""The status that this process is about to exit with, which Python hides from `atexit` handlers.

A job that has to be aborted needs it, or the launcher would report a failure as a success.
"""

import ctypes
import gc
import inspect
import sys
from typing import Any, NoReturn

_codes: list[Any] = []


def watch() -> None:
    """Note the code of the `SystemExit` that ends the program, and of none that is caught.

    Python has no hook for this, and a wrapper of `sys.exit` would miss `raise SystemExit(3)`. But
    the interpreter itself reads `code` from that one exception, when no frame is left.
    """
    stored = vars(SystemExit)["code"]

    def code(exception: SystemExit) -> Any:
        value, frame = stored.__get__(exception), inspect.currentframe()
        if frame and frame.f_back is None:
            _codes.append(value)
        return value

    (attributes,) = gc.get_referents(vars(SystemExit))
    attributes["code"] = property(code, stored.__set__, stored.__delete__)
    ctypes.pythonapi.PyType_Modified(ctypes.py_object(SystemExit))
    if sys.version_info < (3, 12):  # its sys.exit makes no exception object unless one is needed
        original, sys.exit = sys.exit, _exit
        script = vars(sys.modules["__main__"])
        script.update({name: _exit for name, value in script.items() if value is original})


def status() -> int:
    """Only for `atexit` handlers, and after `watch`."""
    if _codes:
        code = _codes[-1]
        return code % 256 if isinstance(code, int) else int(code is not None)
    uncaught = getattr(sys, "last_value", None)
    return 130 if isinstance(uncaught, KeyboardInterrupt) else int(uncaught is not None)


def _exit(status: Any = None, /) -> NoReturn:
    raise SystemExit(status)
