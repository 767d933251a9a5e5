"""Builds the objective, and checks before step 0 that the loss can be split over workers.

Workers see different rows, so the loss has to be a mean over independent rows. Any other would give
a wrong gradient and no error. There are three checks:

1. The loss's random numbers must be the same on every worker that holds a row.
2. Its trace must not mix rows (`mixing.py`).
3. Its value for a small batch must equal the mean of its values for the single rows. This finds the
   mixing that a trace does not show, and a sum in place of a mean.
"""

import copy
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from crjax.errors import InputError
from crjax.gradient import jaxprs
from crjax.gradient.checks.mixing import find_mixing
from crjax.gradient.checks.samples import differ, perturbed, sample_rows, tolerances
from crjax.gradient.dataset import batch_shapes, take
from crjax.gradient.inputs import Arguments, plain_leaves
from crjax.gradient.layout import Leaves, PyTree
from crjax.gradient.loss import Loss
from crjax.gradient.objective import Objective

TRIALS = 4
TRIAL_ROWS = 16
LARGE_MODEL_TRIAL_ROWS = 3  # a large model also stops after its first conclusive trial

_IS_A_SUM = (
    "{what} is a sum over the batch's rows, so it cannot be split over workers as a mean. "
    "Return the mean (jnp.mean), or one value per row."
)
_MIXES_ROWS = """\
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
_FIRST_KEY_ONLY = """\
The loss draws with an "rbg" or "unsafe_rbg" key of its own for each row or group.{lines}
Under vmap these generators use only the first key, so the gradient would depend on how the rows
are split over workers. Draw from the loss's `keys` parameter, or make your keys with
jax.random.key(seed, impl="threefry2x32")."""
_NO_KEY = """\
The loss calls jax.lax.rng_uniform, which takes no key.{lines}
The workers that hold a row would draw different numbers for it. Give the loss a `keys` parameter,
and draw from those with jax.random."""

Recheck = Callable[[Arguments, PyTree], bool]
"""Tells, without compiling, whether an objective is valid for new arguments and data of the same
shapes."""


def make_objective(
    loss: Loss,
    arguments: Arguments,
    data: PyTree,
    *,
    check: bool,
    batch_sizes: Sequence[int],
    binned_rows: int | None,
) -> tuple[Objective, Recheck]:
    """The loss as a sum over rows or groups, and the function that checks it for new values.

    Args:
        check: whether to run this module's checks. The other arguments are as for `Objective`.

    Raises:
        InputError: with the reason, if the loss is no such sum.
    """

    def trace(loss: Loss, copies: int) -> Objective:
        return Objective(loss, arguments, data, batch_sizes, copies=copies, binned_rows=binned_rows)

    if loss.group_size:
        objective = trace(loss, copies=1)
        if check:
            _refuse_unrepeatable_draws(objective, data)
        return objective, lambda *_: True
    leaves, first_failure, relies_on_data = plain_leaves(arguments), None, False
    # A loss that calls squeeze() misreads a batch of one row, but not two copies of that row.
    for copies in (1, 2):
        try:
            objective = trace(loss.for_checks if check else loss, copies)
        except Exception as error:
            if copies == 2 or isinstance(error, InputError):
                raise
            continue
        if not check:
            return objective, lambda *_: True
        _refuse_unrepeatable_draws(objective, data)
        if not first_failure:
            mixing, relies_on_data = find_mixing(objective, leaves, data)
            if mixing:
                what = _output_name(objective, mixing.output)
                raise InputError(_MIXES_ROWS.format(what=what, lines=mixing.lines))
        comparison = _NumericalCheck(objective)
        if (failure := comparison.failure(leaves, data)) is None:
            checked = copy.copy(objective)
            checked.loss = loss  # its substitute in the checks has the same shapes
            return checked, (lambda *_: False) if relies_on_data else comparison.passes
        first_failure = first_failure or failure
    raise InputError(first_failure)


def _output_name(objective: Objective, output: int) -> str:
    """How a message refers to this leaf of (loss, aux). A `Weighted` loss has two leaves."""
    return "An auxiliary value of the loss" if output > objective.weighted else "The loss"


class _NumericalCheck:
    """Compares the loss, aux and gradient of a few batches with the means over single rows."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        trained = objective.inputs.trained
        with_gradients = not objective.is_large or objective.has_custom_vjp

        def both_ways(leaves: Leaves, batch: Leaves, ids: jax.Array) -> PyTree:
            def gradients_and_values(evaluate: Callable[..., list[jax.Array]]) -> PyTree:
                def mean(params: Leaves) -> tuple[jax.Array, list[jax.Array]]:
                    values = evaluate(params + leaves[trained:], batch, 0, ids)
                    return values[0].mean(), values

                if with_gradients:
                    return jax.grad(mean, has_aux=True)(leaves[:trained])
                return [], mean(leaves[:trained])[1]

            together = gradients_and_values(objective.batch_values)
            return together, gradients_and_values(objective.split_values)

        self._both_ways = jaxprs.unoptimized_jit(both_ways)

    def passes(self, arguments: Arguments, data: PyTree) -> bool:
        return self.failure(plain_leaves(arguments), data) is None

    def failure(self, leaves: Leaves, data: PyTree) -> str | None:
        """The message that says how the two differ, or None if they agree."""
        objective, is_large = self._objective, self._objective.is_large
        columns, random = jax.tree.leaves(data), np.random.default_rng(0)
        rows = LARGE_MODEL_TRIAL_ROWS if is_large else min(TRIAL_ROWS, max(4, objective.chunk_rows))
        gradient_tolerance = tolerances(objective.coarsest_bits).gradients
        gradients_differ = []
        for trial in range(TRIALS):
            ids = sample_rows(columns, rows, random, with_extremes=trial < 2)
            nearby = perturbed(objective.inputs, leaves, random, keep_signs=trial % 2 == 1)
            with jax.default_matmul_precision("highest"):
                found = jax.device_get(self._both_ways(nearby, take(columns, ids), ids))
            (batch_grads, batch_values), (row_grads, row_values) = found
            if failure := self._compare_values(batch_values, row_values, rows):
                return failure
            if batch_grads and all(np.isfinite(leaf).all() for leaf in batch_grads):
                largest = max(np.abs(leaf).max(initial=0) for leaf in batch_grads)
                pairs = zip(batch_grads, row_grads, strict=True)
                allowed = gradient_tolerance * largest
                gradients_differ.append(any(differ(one, other, allowed) for one, other in pairs))
            if is_large and np.isfinite(batch_values[0]).all() and not any(gradients_differ):
                break
        # One trial is not enough, since rounding can flip a ReLU.
        if gradients_differ and all(gradients_differ):
            return _MIXES_ROWS.format(what="The loss's backward pass", lines="")
        return None

    def _compare_values(
        self, batch_values: list[np.ndarray], row_values: list[np.ndarray], rows: int
    ) -> str | None:
        objective = self._objective
        tolerance = tolerances(objective.coarsest_bits).values
        for index, (of_batch, of_rows) in enumerate(zip(batch_values, row_values, strict=True)):
            scale = np.abs(of_rows).mean()
            expected = of_rows if objective.per_row[index] else of_rows.mean(axis=0)
            allowed = tolerance * (scale if expected.ndim == 0 else np.abs(of_rows).max())
            if differ(of_batch, expected, allowed):
                is_sum = not differ(of_batch, of_rows.sum(axis=0), tolerance * scale * rows)
                message = _IS_A_SUM if is_sum else _MIXES_ROWS
                return message.format(what=_output_name(objective, index), lines="")
        return None


def _refuse_unrepeatable_draws(objective: Objective, data: PyTree) -> None:
    """Refuse `lax.rng_uniform`, and "rbg" keys that differ between rows or groups.

    Under `vmap`, the generators "rbg" and "unsafe_rbg" draw everything from the first key. The loss
    is mapped over rows or groups, so a row's numbers would depend on which row is first in its
    chunk. One such key for the whole batch, as for noise on the parameters, is accepted.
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
