"""Calling the functions that a config names, with its keys as their arguments."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from crjax.errors import InputError, suggestion


def parameters_of(function: Any) -> dict[str, inspect.Parameter]:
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
    """Call `function` with `options`, and with those of `offered` that it has a parameter for."""
    parameters = parameters_of(function).values()
    named = {p.name: p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}
    given = {key: value for key, value in (offered or {}).items() if key in named} | options
    if not any(p.kind == p.VAR_KEYWORD for p in parameters):
        choices = [*own_keys, *(key for key in named if key not in (offered or {}))]
        for key in options.keys() - named.keys():
            raise InputError(f"The key {block}.{key} is unknown. {suggestion(key, choices)}")
    for key, parameter in named.items():
        if key not in given and parameter.default is parameter.empty:
            raise InputError(f"The config has no {block}.{key}, which that {block} needs. Add it.")
    try:
        return function(**given)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"Cannot make the {block} from {options}: {error}") from None
