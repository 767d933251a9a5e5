"""Refusing random numbers that would differ between the workers that hold a row.

Under `vmap`, JAX's generators "rbg" and "unsafe_rbg" draw everything from the first key. crjax maps
the loss over rows or groups, so a row's numbers would depend on which row is first in its chunk.
"""

from collections.abc import Iterator

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from crjax.errors import InputError
from crjax.gradient.dataset import batch_shapes
from crjax.gradient.jaxprs import inner_jaxprs, is_jax_own, source_lines, uses_xla_generator
from crjax.gradient.layout import PyTree
from crjax.gradient.objective import Objective

_FIRST_KEY_ONLY = """\
The loss draws with an "rbg" or "unsafe_rbg" key of its own for each row or group.{lines}
Under vmap these generators use only the first key, so the gradient would depend on how the rows
are split over workers. Draw from the loss's `keys` parameter, or make your keys with
jax.random.key(seed, impl="threefry2x32")."""
_NO_KEY = """\
The loss calls jax.lax.rng_uniform, which takes no key.{lines}
The workers that hold a row would draw different numbers for it. Give the loss a `keys` parameter,
and draw from those with jax.random."""


def refuse_unrepeatable_draws(objective: Objective, data: PyTree) -> None:
    """Refuse `lax.rng_uniform`, and rbg keys that differ between rows or groups.

    One rbg key for the whole batch, as for noise on the parameters, is accepted.
    """
    if not objective.uses_xla_generator:
        return
    # The number of rows or groups divides no other length, so a shape shows what is mapped over.
    count = objective.prime_rows
    ids = np.zeros(count * (objective.loss.group_size or 1), np.uint32)
    batch = batch_shapes(jax.tree.leaves(data), len(ids))
    jaxpr = jax.make_jaxpr(objective.split_values)(objective.inputs.shapes, batch, 0, ids)
    for draw, call in _draws(jaxpr):
        if draw.primitive.name == "rng_uniform":
            raise InputError(_NO_KEY.format(lines=source_lines(call)))
        if any(count in getattr(result.aval, "shape", ()) for result in draw.outvars):
            raise InputError(_FIRST_KEY_ONLY.format(lines=source_lines(call)))


def _draws(
    jaxpr: ClosedJaxpr, caller: JaxprEqn | None = None
) -> Iterator[tuple[JaxprEqn, JaxprEqn]]:
    """Each equation that uses XLA's generator, with the equation that has the user's lines."""
    for equation in jaxpr.eqns:
        if uses_xla_generator(equation):
            yield equation, caller or equation
        for inner in inner_jaxprs(equation):
            yield from _draws(inner, caller or (equation if is_jax_own(inner) else None))
