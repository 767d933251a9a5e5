"""Refuses a loss whose random numbers would differ between the workers that hold a row."""

from collections.abc import Iterator

import jax
from jax.extend.core import JaxprEqn

from crjax.errors import InputError
from crjax.loss import jaxprs
from crjax.loss.objective import Objective

_FIRST_KEY_ONLY = """\
The loss draws with an "rbg" or "unsafe_rbg" key of its own for each row or group.{lines}
Under vmap these generators use only the first key, so the gradient would depend on how the rows
are split over workers. Draw from the loss's `keys` parameter, or make your keys with
jax.random.key(seed, impl="threefry2x32")."""
_NO_KEY = """\
The loss calls jax.lax.rng_uniform, which takes no key.{lines}
The workers that hold a row would draw different numbers for it. Give the loss a `keys` parameter,
and draw from those with jax.random."""


def refuse_unrepeatable_draws(objective: Objective) -> None:
    """Refuse `lax.rng_uniform`, and "rbg" keys that differ between rows or groups.

    Under `vmap`, the generators "rbg" and "unsafe_rbg" draw everything from the first key. The loss
    is mapped over rows or groups, so a row's numbers would depend on which row is first in its
    chunk. One such key for the whole batch, as for noise on the parameters, is accepted.
    """
    if not objective.uses_xla_generator:
        return
    # The number of rows or groups divides no other length, so a shape shows what is mapped over.
    count = objective.prime_rows()
    shapes = objective.input_shapes(count * (objective.loss.group_size or 1))
    jaxpr = jax.make_jaxpr(objective.split_values)(*shapes)
    for draw, call in _draws(jaxpr):
        if draw.primitive.name == "rng_uniform":
            raise InputError(_NO_KEY.format(lines=jaxprs.source_lines(call)))
        if any(count in jaxprs.shape_of(result) for result in draw.outvars):
            raise InputError(_FIRST_KEY_ONLY.format(lines=jaxprs.source_lines(call)))


def _draws(
    jaxpr: jaxprs.AnyJaxpr, caller: JaxprEqn | None = None
) -> Iterator[tuple[JaxprEqn, JaxprEqn]]:
    """Each equation that uses XLA's generator, with the equation that has the user's lines."""
    for equation in jaxpr.eqns:
        if jaxprs.uses_xla_generator(equation):
            yield equation, caller or equation
        for inner in jaxprs.inner_jaxprs(equation):
            yield from _draws(inner, caller or (equation if jaxprs.is_from_jax(inner) else None))
