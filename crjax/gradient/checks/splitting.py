"""Finding out, before step 0, whether a loss is a mean over independent rows.

Workers see different rows, so any other loss would give a wrong gradient and no error. The loss's
trace shows most ways of mixing rows. For the rest, and for sums in place of means, the loss of a
small batch is compared with the mean of its rows' own losses.
"""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from crjax.errors import InputError
from crjax.gradient.checks.mixing import find_mixing
from crjax.gradient.checks.random_draws import refuse_unrepeatable_draws
from crjax.gradient.checks.samples import differ, perturbed, telling_rows, tolerances
from crjax.gradient.dataset import take
from crjax.gradient.inputs import Arguments, plain_leaves
from crjax.gradient.jaxprs import unoptimized_jit
from crjax.gradient.layout import PyTree
from crjax.gradient.loss import Loss
from crjax.gradient.objective import Objective

ROWS, TRIALS = 16, 4
LARGE_ROWS = 3  # a large model gets one trial, of few rows

_SUM = (
    "{what} is a sum over the batch's rows, so it cannot be split over workers as a mean. "
    "Return the mean (jnp.mean), or one value per row."
)
_COUPLED = """\
{what} mixes the rows of a batch, so its gradient cannot be split over workers.{lines}
For a batch it has to be the mean of what the rows give alone. The usual causes:
- Dividing by a count from the batch. Write sum(mask * loss) / sum(mask) as
  crjax.Weighted(loss, mask), and class weights likewise.
- BatchNorm in training mode, or a contrastive or ranking loss. Pass group_size=32, or another
  number of rows that the loss may mix.
- A root, logarithm or clip of the mean, as in RMSE. Minimise the mean itself.
- One PRNG key for the whole batch. Give the loss a `keys` parameter, and use one key a row; or
  with group_size, keys[0].
- Broadcasting a (rows, 1) array against a (rows,) one. Make the shapes agree."""


Suits = Callable[[Arguments, PyTree], bool]
"""Whether an objective also holds for other values of the same shapes. It compiles nothing."""


def make_objective(
    loss: Loss, arguments: Arguments, data: PyTree, check: bool, batch_sizes: Sequence[int]
) -> tuple[Objective, Suits]:
    """The loss as a sum over rows or groups, or an InputError that says why it is none."""
    if loss.group_size:
        objective = Objective(loss, arguments, data, batch_sizes)
        if check:
            refuse_unrepeatable_draws(objective, data)
        return objective, lambda *_: True
    # A loss that calls squeeze() misreads a batch of one row, but not two copies of that row.
    problem, leaves = None, plain_leaves(arguments)
    checked, alike = loss.checked if check else loss, set[int]()
    for copies in (1, 2):
        try:
            objective = Objective(checked, arguments, data, batch_sizes, copies)
        except Exception as error:
            if copies == 2 or isinstance(error, InputError):
                raise
            continue
        if not check:
            return objective, lambda *_: True
        refuse_unrepeatable_draws(objective, data)
        if not problem and (mixing := find_mixing(objective, leaves, data, alike)):
            what = _what(objective, mixing.output)
            raise InputError(_COUPLED.format(what=what, lines=mixing.lines))
        trial = partial(_problem, objective, _both_ways(copy.copy(objective)))
        if (found := trial(leaves, data)) is None:
            objective.loss = loss  # a stand-in has the same shapes
            return objective, partial(_suits, None if alike else trial)
        problem = problem or found
    raise InputError(problem)


def _suits(trial: Callable[..., str | None] | None, arguments: Arguments, data: PyTree) -> bool:
    return trial is not None and trial(plain_leaves(arguments), data) is None


def _what(objective: Objective, output: int) -> str:
    return "An auxiliary value of the loss" if output > objective.weighted else "The loss"


def _both_ways(objective: Objective) -> Callable[..., Any]:
    inputs, with_gradients = objective.inputs, not objective.is_large or objective.own_backward

    @unoptimized_jit
    def both(leaves: list[Any], batch: list[Any], ids: Any) -> Any:
        def run(way: Any) -> Any:
            def mean(params: list[Any]) -> Any:
                values = way(params + leaves[inputs.trained :], batch, 0, ids)
                return values[0].mean(), values

            params = leaves[: inputs.trained]
            return jax.grad(mean, has_aux=True)(params) if with_gradients else ([], mean(params)[1])

        return run(objective.batch_values), run(objective.split_values)

    return both


def _problem(objective: Objective, both: Any, given: list[Any], data: PyTree) -> str | None:
    inputs, large = objective.inputs, objective.is_large
    columns, random = jax.tree.leaves(data), np.random.default_rng(0)
    rows = LARGE_ROWS if large else min(ROWS, max(4, objective.chunk_rows))
    value_tolerance, gradient_tolerance = tolerances(objective.coarsest_bits)
    gradients_differ = []
    for trial in range(TRIALS):
        ids = telling_rows(columns if trial < 2 else [], len(columns[0]), rows, random)
        leaves = perturbed(inputs, given, random, trial % 2 == 1)
        with jax.default_matmul_precision("highest"):
            found = jax.device_get(both(leaves, take(columns, ids), ids))
        (batch_grads, means), (row_grads, values) = found
        for index, (mean, each) in enumerate(zip(means, values, strict=True)):
            scale = np.abs(each).mean()
            alone = each if objective.per_row[index] else each.mean(axis=0)
            room = value_tolerance * (scale if alone.ndim == 0 else np.abs(each).max())
            if differ(mean, alone, room):
                is_sum = not differ(mean, each.sum(axis=0), value_tolerance * scale * rows)
                return (_SUM if is_sum else _COUPLED).format(what=_what(objective, index), lines="")
        if batch_grads and all(np.isfinite(leaf).all() for leaf in batch_grads):
            room = gradient_tolerance * max(np.abs(leaf).max(initial=0) for leaf in batch_grads)
            pairs = zip(batch_grads, row_grads, strict=True)
            gradients_differ.append(any(differ(*pair, room) for pair in pairs))
        if large and np.isfinite(means[0]).all() and not any(gradients_differ):
            break
    if gradients_differ and all(gradients_differ):
        return _COUPLED.format(what="The loss's backward pass", lines="")
    return None
