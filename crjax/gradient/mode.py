"""Telling a loss, by its parameter `train` or `training`, whether it trains or validates."""

import inspect
from collections.abc import Callable
from functools import partial
from types import MethodType
from typing import Any

import jax

_NAMES = ("train", "training")


def in_mode(loss_fn: Callable[..., Any], training: bool) -> Callable[..., Any]:
    """The loss with its `train` or `training` parameter set, if it has one.

    The parameter is False in validation. In training it keeps its default, or is True without one.
    Call this before the loss is pickled: after that, a jitted function does not show what it wraps.
    """
    try:
        # The first two get the parameters and the batch, whatever their names.
        further = list(inspect.signature(loss_fn).parameters.values())[2:]
    except ValueError:  # it has no signature
        return loss_fn
    flags = {
        parameter.name: training
        for parameter in further
        if _is_flag(parameter) and (not training or parameter.default is parameter.empty)
    }
    return partial(_without_jit(loss_fn), **flags) if flags else loss_fn


def _is_flag(parameter: inspect.Parameter) -> bool:
    """A default such as `train=train_data` binds a value of the user's, and so marks no flag."""
    by_keyword = parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
    default = parameter.default
    has_flag_default = default is parameter.empty or default is None or isinstance(default, bool)
    return parameter.name in _NAMES and by_keyword and has_flag_default


def _without_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function inside `jax.jit` or `nnx.jit`, which would turn a bool into a tracer.

    The loss is compiled all the same, as a part of its gradient.
    """
    if type(function) is partial:
        return partial(_without_jit(function.func), *function.args, **function.keywords)
    if isinstance(function, MethodType):
        return MethodType(_without_jit(function.__func__), function.__self__)
    # The type is asked, since a user's decorator copies the attributes of the function it wraps.
    if issubclass(type(function), jax.stages.Wrapped) and hasattr(function, "__wrapped__"):
        return _without_jit(function.__wrapped__)
    return function
