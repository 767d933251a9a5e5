"""`jax.jit` for functions that call mpi4jax, without the cost of JAX's ordered effects.

JAX sends every call of a function with effects through Python, to thread a token from one call to
the next, which takes ten times as long as its usual dispatch. We wait for each call's result before
the next, so a token that begins and ends inside the call keeps the order just as well.

JAX has no stable interface for that. tests/runtime/test_quick_jit.py fails when this one changes.
"""

from collections.abc import Callable, Sequence

import jax
from jax.extend import core
from jax.interpreters import mlir

from crjax.pytrees import PyTree

Function = Callable[..., PyTree]


def quick_jit(function: Function, examples: Sequence[tuple[PyTree, ...]]) -> Function:
    """`function`, compiled now for each tuple of example arguments. It must return an array."""
    jitted = jax.jit(_with_own_token(function))
    for arguments in examples:
        jitted.lower(*arguments).compile()
    return jitted


def _with_own_token(function: Function) -> Function:
    """`function` as a primitive without effects, whose lowering creates the token."""

    def call(*arguments: PyTree) -> PyTree:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)

        def lower(context: mlir.LoweringRuleContext, *operands: object) -> object:
            tokens = mlir.TokenSet.create(list(traced.effects))
            rule = mlir.lower_fun(core.jaxpr_as_fun(traced), multiple_results=True)
            return rule(context.replace(tokens_in=tokens), *operands)

        primitive = core.Primitive("with_own_token")
        primitive.multiple_results = True
        primitive.def_abstract_eval(lambda *_: traced.out_avals)
        mlir.register_lowering(primitive, lower, cacheable=False)  # type: ignore[arg-type]
        results = primitive.bind(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call
