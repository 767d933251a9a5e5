"""What a function reads and changes, from its trace alone."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr


def reads(function: Callable[..., Any], leaves: list[Any], *others: Any) -> list[bool]:
    """For each of `leaves`: whether the result of `function(leaves, *others)` depends on it."""
    jaxpr = jax.make_jaxpr(function)(leaves, *others).jaxpr
    return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1][: len(leaves)]


def changes(function: Callable[..., list[Any]], leaves: list[Any], *others: Any) -> list[bool]:
    """For each of `leaves`: whether `function(leaves, *others)` puts another in its place."""
    jaxpr = jax.make_jaxpr(function)(leaves, *others).jaxpr
    pairs = zip(_sources(jaxpr), jaxpr.invars, strict=False)
    return [source is not old for source, old in pairs]


def _sources(jaxpr: core.Jaxpr) -> list[Any]:
    """The outputs, each followed back through the jit, scan or cond that only hands it on."""
    source: dict[int, Any] = {}
    for equation in jaxpr.eqns:
        handed = [_handed_on(body, equation) for body in core.jaxprs_in_params(equation.params)]
        if not handed:
            continue
        for output, first, *others in zip(equation.outvars, *handed, strict=False):
            if first is not None and all(other is first for other in others):
                source[id(output)] = source.get(id(first), first)
    return [source.get(id(var), var) for var in jaxpr.outvars]


def _handed_on(body: core.Jaxpr, equation: core.JaxprEqn) -> list[Any]:
    # A body's inputs are the equation's last: a cond's first is its index.
    outer = dict(zip(map(id, body.invars[::-1]), equation.invars[::-1], strict=False))
    return [outer.get(id(var)) for var in _sources(body)]
