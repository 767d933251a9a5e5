"""Calling the functions that a config names, with its keys as their arguments."""

import importlib
import importlib.resources
import inspect
import os
import sys
import sysconfig
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from crjax.errors import InputError, suggestion

_PACKAGE = str(importlib.resources.files("crjax"))
_earlier_modules: set[str] = set()
_named_modules: set[str] = set()
"""The modules that the current run's config has named, and that were not imported before it."""


@contextmanager
def user_code() -> Iterator[None]:
    """Forget the user's modules after this block, so that each run has its own global variables."""
    _earlier_modules.clear()
    _earlier_modules.update(sys.modules)
    _named_modules.clear()
    try:
        yield
    finally:
        for name in {*_named_modules, *user_files()}:
            sys.modules.pop(name, None)
            package, _, attribute = name.rpartition(".")
            if package in sys.modules:  # or `from package import module` would find the old one
                vars(sys.modules[package]).pop(attribute, None)


def user_files() -> dict[str, Path]:
    """By module: the files that the run's config has imported, apart from installed packages."""
    new = {name: getattr(sys.modules[name], "__file__", None) for name in [*sys.modules]}
    files = {name: Path(x) for name, x in new.items() if x and name not in _earlier_modules}
    return {
        name: file
        for name, file in files.items()
        if file.suffix == ".py" and file.is_file() and not _is_installed(str(file))
    }


def _is_installed(file: str) -> bool:
    """Whether the file belongs to Python, to crjax or to another package."""
    is_package = any(part in file for part in ("site-packages", "dist-packages", "<frozen"))
    return is_package or file.startswith((sysconfig.get_path("stdlib"), _PACKAGE + os.sep))


def import_named(name: str, key: str) -> Callable[..., Any]:
    """The function that `my_module:name` means. Importing runs the module."""
    module, _, attribute = name.partition(":")
    try:
        found = importlib.import_module(module)
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}."):
            raise InputError(
                f"{key} names the module {module}, but there is no {module}.py beside the config "
                "or in the working directory. Put it there."
            ) from None
        raise user_error(f"Importing {module} for {key}", error) from None
    _named_modules.update({module} - _earlier_modules)
    if not callable(getattr(found, attribute, None)):
        names = [name for name, value in vars(found).items() if callable(value)]
        raise InputError(f"{module} has no function {attribute!r}. {suggestion(attribute, names)}")
    return getattr(found, attribute)


def user_error(doing: str, error: Exception) -> InputError:
    """A one-line error that names the place in the user's own code, if the traceback has one."""
    frames = traceback.extract_tb(error.__traceback__)
    frame = ([x for x in frames if not _is_installed(x.filename)] or frames)[-1]
    place = "" if isinstance(error, SyntaxError) else f" ({frame.filename}, line {frame.lineno})"
    return InputError(f"{doing} raised {type(error).__name__}: {error}{place}")


def parameters_of(function: Callable[..., object]) -> dict[str, inspect.Parameter]:
    """The parameters of a function, or of a class's constructor."""
    if inspect.isclass(function):  # NNX's metaclass hides the constructor's signature
        return dict(list(inspect.signature(function.__init__).parameters.items())[1:])
    return dict(inspect.signature(function).parameters)


def call(
    function: Callable[..., Any],
    block: str,
    options: dict[str, Any],
    offered: Mapping[str, Any] | None = None,
    own_keys: tuple[str, ...] = ("name",),
) -> Any:
    """Call `function` with `options`, and with those of `offered` that it has a parameter for.

    `block` is the name of the config's block that `options` come from. `own_keys` are its keys that
    do not go to the function, which are suggested for a misspelt key too.
    """
    parameters = parameters_of(function).values()
    named = {p.name: p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}
    given = {key: value for key, value in (offered or {}).items() if key in named} | options
    if not any(p.kind == p.VAR_KEYWORD for p in parameters):
        choices = [*own_keys, *(key for key in named if key not in (offered or {}))]
        if unknown := sorted(options.keys() - named.keys()):
            hint = suggestion(unknown[0], choices)
            raise InputError(f"The key {block}.{unknown[0]} is unknown. {hint}")
    for key, parameter in named.items():
        if key not in given and parameter.default is parameter.empty:
            raise InputError(f"The config has no {block}.{key}, which that {block} needs. Add it.")
    try:
        return function(**given)
    except InputError:
        raise
    except Exception as error:
        raise user_error(f"Making the {block} from {options}", error) from None
