"""Compares the workers' program with plain `jax.grad` of the loss, on a few of a step's rows.

The program gets the rows in parts, padded and weighted as on a worker, and `jax.grad` gets them all
at once. This shows whatever makes a row's gradient depend on the rest of its batch, in cases that
the trace does not: a sum in place of a mean, a use of the number of rows, or a backward pass that
is not linear.
"""

import math
import operator
import time
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from crjax.errors import BadRow, Disagreement
from crjax.loss.checks.comparison import (
    Difference,
    Rounding,
    Sums,
    Verdict,
    compare,
    part_weights,
    sketch,
    with_noise,
)
from crjax.loss.checks.mixing import mixes_rows, output_name
from crjax.loss.chunks import ChunkKind
from crjax.loss.kernel import RowSum
from crjax.loss.objective import Objective, SplitSums
from crjax.loss.one_thread import on_one_thread
from crjax.loss.traced_function import TracedFunction
from crjax.loss.weighted import Terms, loss_terms
from crjax.protocol.buffers import Segments
from crjax.pytrees import Array, Leaves, PyTree
from crjax.rows.batches import take
from crjax.rows.sampler import Sampler

PART_ROWS = 4
NOISE = 0.1  # the size of the noise that stands in for zeros

_IS_A_SUM = (
    "{what} is a sum over the batch's rows, so it cannot be split over workers as a mean. "
    "Return the mean (jnp.mean), or one value per row."
)
_NOT_LINEAR = """\
The loss's backward pass mixes the rows of a batch or is not linear, so its gradient cannot be split
over workers. {evidence}
Workers weight their rows by scaling the cotangent. The usual cause is a custom_vjp that clips,
normalises or quantises it, as Flax's fp8 layers do. Clip in the optimizer, or clip each row's
gradient in the loss."""


class GradientCheck:
    """The comparison for one traced loss.

    Args:
        kernel: the objective's `coded_gradient`, as the workers get it for chunks of this `kind`.
    """

    def __init__(
        self,
        objective: Objective,
        kernel: RowSum,
        kind: ChunkKind,
        platforms: Sequence[str],
    ) -> None:
        self._objective, self._kind, mesh = objective, kind, objective.loss.mesh
        self._kernel = lambda *inputs: [np.ravel(x) for x in mesh.running(kernel)(*inputs)]
        self._first: Leaves = []  # the inputs that `run_first` has just passed
        self._rounding = Rounding.of(
            objective.epsilon(platforms, with_aux=True), objective.may_overflow
        )
        self._part_rows, self._rows = _sample_sizes(objective, kind.rows)
        self._parts = max(2, self._rows // self._part_rows)
        leaves, *others = objective.input_shapes(self._rows)
        shapes = mesh.annotated(leaves, objective.specs), *others
        reference = TracedFunction(partial(_plain_jax, objective), shapes, platforms[:1])
        self._reference = mesh.running(reference.unoptimized)
        self.seconds = 0.0
        """An estimate of the time that a comparison takes once it is compiled."""

    def run(self, leaves: Leaves, step: int, sampler: Sampler, data: PyTree) -> bool:
        """Compare at these inputs of the objective. Returns whether that has shown anything.

        Raises:
            Disagreement: if the workers' gradient would not be that of `jax.grad`.
        """
        first, self._first = self._first, []
        if first and step == 0 and all(map(operator.is_, first, leaves)):
            return True
        objective, trained = self._objective, self._objective.inputs.trained
        typed = zip(leaves, objective.inputs.shapes, strict=True)
        leaves = [np.asarray(leaf, like.dtype) for leaf, like in typed]

        def evaluate(sample: int, noise: float) -> Sums:
            ids = sampler.some_rows(step, self._rows, sample)
            params = [jax.device_put(with_noise(leaf, noise)) for leaf in leaves[:trained]]
            batch = take(jax.tree.leaves(data), ids)
            weights = part_weights(self._parts, objective.may_overflow, noise)
            return self._evaluate(params + others, step, batch, ids, weights)

        groups = [slice(0, trained), slice(trained, None)]
        try:
            with on_one_thread(bool(objective.binned_rows)), np.errstate(all="ignore"):
                others = jax.device_put(leaves[trained:])
                found = compare(evaluate, self._rounding, groups)
        except BadRow:  # it is reported by the step that needs it
            return False
        if isinstance(found, Difference):
            raise Disagreement(self._explain(found))
        return found is Verdict.AGREE

    def run_first(self, leaves: Leaves, sampler: Sampler, data: PyTree) -> None:
        """`run` for step 0. Arrays of zeros get noise, since many computations agree at zero."""
        trained = self._objective.inputs.trained
        if self.run(without_zeros(leaves[:trained]) + leaves[trained:], 0, sampler, data):
            self._first = leaves

    def _evaluate(
        self, leaves: Leaves, step: int, batch: Leaves, ids: np.ndarray, weights: list[float]
    ) -> Sums:
        """Sketches of the gradient's leaves, and then the means of those of (loss, aux)."""
        objective, kind, trained = self._objective, self._kind, self._objective.inputs.trained
        ids = ids.astype(np.uint32)
        whole = self._reference(leaves, np.uint32(step), batch, ids)
        whole = [*map(sketch, whole[:trained]), *map(np.asarray, whole[trained:])]
        # A single group goes into each of the parts.
        places = np.resize(np.arange(len(ids)), (self._parts, self._part_rows))
        parts = []
        for rows, weight in zip(places, weights, strict=True):
            padded = np.resize(rows, kind.rows)
            row_weights = weight * (1 if kind.one_weight else np.arange(kind.rows) < len(rows))
            chunk = take(batch, padded), ids[padded], np.asarray(row_weights, objective.dtype)
            began = time.monotonic()
            sums = self._kernel(leaves, np.uint32(step), *chunk)
            parts.append(_sketched(objective.split_sums(Segments(sums)), weight))
            del sums  # before the next part's are made
            self.seconds = (self._parts + 1) * (time.monotonic() - began)
        totals = [sum(values) for values in zip(*(part.values for part in parts), strict=True)]
        return Sums(
            whole,
            [
                objective.gradient(part.gradients, totals, places.size)
                + [value / places.size for value in part.values]
                for part in parts
            ],
        )

    def _explain(self, found: Difference) -> str:
        objective, trained = self._objective, self._objective.inputs.trained
        for output, whole in enumerate(found.sums.whole[trained:]):
            total = sum(part[trained + output] for part in found.sums.parts)
            allowed = self._rounding.tolerance * np.abs(whole).max(initial=0)
            differs = np.abs(whole - total).max(initial=0) > allowed
            if trained + output == found.leaf or (differs and output < objective.loss_leaves):
                what, as_sum = output_name(objective, output), total * self._rows / objective.copies
                if not objective.per_row[output] and np.abs(whole - as_sum).max() <= allowed:
                    return _IS_A_SUM.format(what=what)
                return mixes_rows(what, f" {self._evidence(found)}")
        if objective.has_custom_vjp:
            return _NOT_LINEAR.format(evidence=self._evidence(found))
        return mixes_rows("The loss", f" {self._evidence(found)}")

    def _evidence(self, found: Difference) -> str:
        names = self._objective.inputs.names
        what = f"the gradient of {names[found.leaf]}" if found.leaf < len(names) else "it"
        return f"On {self._rows} rows, {what} differs from plain JAX by {found.relative:.2%}."


def without_zeros(params: Leaves) -> Leaves:
    """The parameters, with noise in place of each array that holds only zeros."""
    return [x if np.asarray(x).any() else with_noise(np.asarray(x), NOISE) for x in params]


def _sketched(sums: SplitSums, weight: float) -> SplitSums:
    """The sums over rows of this weight as if it were 1, with sketches for the gradients."""
    gradients = [[sketch(leaf) / weight for leaf in gradient] for gradient in sums.gradients]
    return SplitSums(gradients, [value / weight for value in sums.values], sums.weight / weight)


def _sample_sizes(objective: Objective, length: int) -> tuple[int, int]:
    """The rows of one part and of the whole sample, for chunks of this length.

    The loss has to get clearly different numbers of rows in the two, or it could divide by that
    number unnoticed.
    """
    group, binned = objective.loss.group_size, objective.binned_rows
    if group:
        return group, group
    if binned:
        return binned, 2 * max(binned, objective.copies)
    is_whole = length <= PART_ROWS or objective.needs_one_weight
    part = length if is_whole else min(PART_ROWS, length // 4)
    return part, math.lcm(2 * part * -(-objective.copies // part), objective.unit)


def _plain_jax(
    objective: Objective, leaves: Leaves, step: ArrayLike, batch: Leaves, ids: Array
) -> Leaves:
    """The leaves of the mean loss's gradient, and then the means of those of (loss, aux)."""
    arguments, rows = objective.inputs.arguments(leaves), objective.batch_structure.unflatten(batch)
    # The share goes inside the gradient, so that float16 sees the whole batch's scale.
    share = min(1.0, len(ids) / max(objective.batch_sizes))

    def share_of_loss(params: PyTree) -> tuple[jax.Array, PyTree]:
        outputs = objective.loss(arguments._replace(params=params), rows, step, ids)
        ratios, rest = loss_terms(outputs[0])
        rest = None if rest is None else jnp.mean(rest, dtype=objective.dtype)
        return share * Terms(ratios, rest).mean(), outputs

    (loss, outputs), grads = jax.value_and_grad(share_of_loss, has_aux=True)(arguments.params)
    divisor = share + 0 * loss  # NaN for rows with no weight, which have no gradient to compare
    gradient = zip(jax.tree.leaves(grads), objective.inputs.shapes, strict=False)
    values = zip(objective.as_values(outputs, len(ids)), objective.per_row, strict=True)
    return [leaf.astype(like.dtype) / divisor for leaf, like in gradient] + [
        value.mean(axis=0) if per_row else value for value, per_row in values
    ]
