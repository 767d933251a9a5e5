"""`jax.jit` for functions that call mpi4jax, without the cost of JAX's ordered effects.

JAX sends every call of a function with effects through Python, to thread a token from one call to
the next, which takes ten times as long as its usual dispatch. We wait for each call's result before
the next, so a token that begins and ends inside the call keeps the order just as well.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core
from jax.interpreters import mlir


def quick_jit(function: Callable[..., Any], *examples: tuple[Any, ...]) -> Callable[..., Any]:
    """`function` must return an array. It is compiled now, for each tuple of example arguments."""
    try:
        return _compiled(jax.jit(_with_own_token(function)), examples)
    except Exception:  # JAX's lowering interface is not stable; the plain way shows a real error
        return _compiled(jax.jit(function), examples)


def _compiled(jitted: Any, examples: tuple[tuple[Any, ...], ...]) -> Callable[..., Any]:
    for arguments in examples:
        jitted.lower(*arguments).compile()
    return jitted


def _with_own_token(function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)

        def lower(context: Any, *operands: Any) -> Any:
            tokens = mlir.TokenSet.create(list(traced.effects))
            rule = mlir.lower_fun(core.jaxpr_as_fun(traced), multiple_results=True)
            return rule(context.replace(tokens_in=tokens), *operands)

        primitive = core.Primitive("with_own_token")
        primitive.multiple_results = True
        primitive.def_abstract_eval(lambda *_: traced.out_avals)
        mlir.register_lowering(primitive, lower, cacheable=False)
        results = primitive.bind(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call
