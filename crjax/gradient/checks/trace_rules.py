"""Refuses a loss whose trace shows that it cannot be split over workers, and names the line.

Workers see different rows, so the loss has to be a mean over independent rows, and its random
numbers must be the same on every worker that holds a row.
"""

from collections.abc import Iterator

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from crjax.errors import InputError
from crjax.gradient import jaxprs
from crjax.gradient.checks.mixing import find_mixing
from crjax.gradient.dataset import batch_shapes
from crjax.gradient.objective import Objective
from crjax.gradient.pytrees import Leaves, PyTree

_MIXES_ROWS = """\
{what} mixes the rows of a batch, so its gradient cannot be split over workers.{lines}
For a batch it has to be the mean of what the rows give alone. The usual causes:
- Dividing by a count from the batch. Write sum(mask * loss) / sum(mask) as
  crjax.Weighted(loss, mask), and class weights likewise.
- BatchNorm in training mode, mixup, or a contrastive or ranking loss. Pass group_size=32, or
  another number of rows that the loss may mix.
- Dividing a penalty by the number of rows. Write that number as a constant.
- A root, logarithm or clip of the mean, as in RMSE. Minimise the mean itself.
- One PRNG key for the whole batch. Give the loss a `keys` parameter, and use one key a row; or
  with group_size, keys[0].
- Broadcasting a (rows, 1) array against a (rows,) one. Make the shapes agree."""
_FIRST_KEY_ONLY = """\
The loss draws with an "rbg" or "unsafe_rbg" key of its own for each row or group.{lines}
Under vmap these generators use only the first key, so the gradient would depend on how the rows
are split over workers. Draw from the loss's `keys` parameter, or make your keys with
jax.random.key(seed, impl="threefry2x32")."""
_NO_KEY = """\
The loss calls jax.lax.rng_uniform, which takes no key.{lines}
The workers that hold a row would draw different numbers for it. Give the loss a `keys` parameter,
and draw from those with jax.random."""


def check_trace(objective: Objective, leaves: Leaves, data: PyTree) -> bool:
    """Raise an `InputError` if the trace breaks a rule. `leaves` are the objective's inputs.

    Returns:
        Whether the loss passes only because of the values in this data.
    """
    _refuse_unrepeatable_draws(objective, data)
    if objective.loss.group_size:
        return False
    mixing, relies_on_data = find_mixing(objective, leaves, data)
    if mixing:
        raise InputError(mixes_rows(output_name(objective, mixing.output), mixing.lines))
    return relies_on_data


def mixes_rows(what: str, evidence: str) -> str:
    """The message for a result that mixes rows."""
    return _MIXES_ROWS.format(what=what, lines=evidence)


def output_name(objective: Objective, output: int) -> str:
    """How a message refers to this leaf of (loss, aux)."""
    return "The loss" if output < objective.loss_leaves else "An auxiliary value of the loss"


def _refuse_unrepeatable_draws(objective: Objective, data: PyTree) -> None:
    """Refuse `lax.rng_uniform`, and "rbg" keys that differ between rows or groups.

    Under `vmap`, the generators "rbg" and "unsafe_rbg" draw everything from the first key. The loss
    is mapped over rows or groups, so a row's numbers would depend on which row is first in its
    chunk. One such key for the whole batch, as for noise on the parameters, is accepted.
    """
    if not objective.uses_xla_generator:
        return
    # The number of rows or groups divides no other length, so a shape shows what is mapped over.
    count = objective.prime_rows()
    ids = np.zeros(count * (objective.loss.group_size or 1), np.uint32)
    batch = batch_shapes(jax.tree.leaves(data), len(ids))
    jaxpr = jax.make_jaxpr(objective.split_values)(objective.inputs.shapes, 0, batch, ids)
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
