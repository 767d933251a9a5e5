"""Finding out, before step 0, whether a loss is a mean over independent rows.

Workers see different rows, so any other loss would give a wrong gradient and no error. The test
compares the loss of a small batch with the mean of its rows' own losses.
"""

import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from crjax.errors import InputError
from crjax.gradient.dataset import take
from crjax.gradient.layout import PyTree
from crjax.gradient.loss import Loss
from crjax.gradient.objective import Objective

ROWS, TRIALS = 16, 4
# For values and for gradients, by the narrowest float that the loss computes with. Gradients get
# more room, since rounding can flip a ReLU.
_TOLERANCES = {"16": (5e-2, 3e-1), "32": (1e-4, 2e-2), "64": (1e-9, 1e-7)}

_SUM = (
    "{what} is a sum over the batch's rows, so it cannot be split over workers as a mean. "
    "Return the mean (jnp.mean), or one value per row."
)
_COUPLED = """\
{what} cannot be split over rows: for a batch it is not the mean of what its rows give alone, so the
result would be wrong. Something in it mixes rows. The usual causes:
- BatchNorm in training mode. Use its running averages, LayerNorm or GroupNorm.
- A contrastive or ranking loss. Put the pairs or negatives that belong together in one row.
- Dividing by a count from the batch, as in sum(mask * loss) / sum(mask). Divide by a constant.
- One PRNG key for the whole batch. Give the loss a `keys` parameter, and use one key a row.
- Broadcasting a (rows, 1) array against a (rows,) one. Make the shapes agree."""


def make_objective(loss: Loss, params: PyTree, data: PyTree, check: bool) -> Objective:
    """The loss as a sum over rows, or an InputError that says why it is none."""
    # A loss that calls squeeze() misreads a batch of one row, but not two copies of that row.
    problem = None
    for copies in (1, 2):
        try:
            objective = Objective(loss, params, data, copies)
        except Exception as error:
            if copies == 2 or isinstance(error, InputError):
                raise
            continue
        found = _problem(objective, params, data) if check else None
        if found is None:
            return objective
        problem = problem or found
    raise InputError(problem)


def _problem(objective: Objective, params: PyTree, data: PyTree) -> str | None:
    def together(leaves: list[Any], batch: list[Any], ids: Any) -> Any:
        values = objective.batch_values(leaves, batch, 0, ids)
        return values[0].mean(), values

    def apart(leaves: list[Any], batch: list[Any], ids: Any) -> Any:
        values = objective.row_values(leaves, batch, 0, ids)
        return values[0].mean(), values

    @jax.jit
    def both(*arguments: Any) -> Any:
        return [jax.grad(way, has_aux=True)(*arguments) for way in (together, apart)]

    columns, random = jax.tree.leaves(data), np.random.default_rng(0)
    rows = min(ROWS, max(4, objective.chunk_rows))
    gradients_differ = []
    for trial in range(TRIALS):
        ids = np.resize(random.choice(len(columns[0]), min(rows, len(columns[0])), False), rows)
        leaves = [_nudged(x, objective.dtype, random, trial) for x in jax.tree.leaves(params)]
        arguments = leaves, take(columns, ids), ids.astype(np.uint32)
        with jax.default_matmul_precision("highest"):
            if trial == 0:
                floats = re.findall(r"\bb?f(16|32|64)\[", str(both.trace(*arguments).jaxpr))
                value_tolerance, gradient_tolerance = _TOLERANCES[min(floats)]
            (batch_grads, means), (row_grads, values) = jax.device_get(both(*arguments))
        for index, (mean, each) in enumerate(zip(means, values, strict=True)):
            scale = np.abs(each).mean()
            alone = each if objective.per_row[index] else each.mean(axis=0)
            room = value_tolerance * (scale if alone.ndim == 0 else np.abs(each).max())
            if _differ(mean, alone, room):
                is_sum = not _differ(mean, each.sum(axis=0), value_tolerance * scale * rows)
                what = "An auxiliary value of the loss" if index else "The loss"
                return (_SUM if is_sum else _COUPLED).format(what=what)
        expected, actual = (np.concatenate([*map(np.ravel, g)]) for g in (batch_grads, row_grads))
        if np.isfinite(expected).all():
            gradients_differ.append(
                _differ(expected, actual, gradient_tolerance * np.abs(expected).max())
            )
    if gradients_differ and all(gradients_differ):
        return _COUPLED.format(what="The loss's gradient")
    return None


def _nudged(leaf: Any, dtype: Any, random: np.random.Generator, trial: int) -> np.ndarray:
    """Parameters near the user's. At zero or at an optimum, too many things agree by accident."""
    values = np.asarray(jnp.asarray(leaf), dtype)
    noise = 0.1 * random.standard_normal(values.shape, np.float32)
    if trial % 2 and values.any():  # keeps signs, for parameters such as variances
        return np.asarray(values * (1 + noise), dtype)
    size = np.abs(values).mean() if values.any() else max(1, values.size) ** -0.5
    return np.asarray(values + size * noise, dtype)


def _differ(expected: np.ndarray, actual: np.ndarray, tolerance: float) -> bool:
    """Where the batch itself gives no number, there is nothing to compare with."""
    with np.errstate(invalid="ignore"):
        close = (np.abs(expected - actual) <= tolerance) & np.isfinite(actual)
    return bool(np.isfinite(expected).all() and not close.all())
