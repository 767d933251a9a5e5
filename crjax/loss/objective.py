"""A user's loss as a weighted sum over rows, with flat vectors in and out."""

import copy
import itertools
import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec
from jax.typing import ArrayLike

from crjax.loss import jaxprs
from crjax.loss.chunk_sizes import FEWEST_CHUNK_ROWS, DeviceMemory, RowLimit, row_limit
from crjax.loss.function import Loss
from crjax.loss.inputs import Arguments, Inputs
from crjax.loss.layout import Layout
from crjax.loss.outputs import infer_outputs
from crjax.loss.precision import epsilon_of
from crjax.loss.sharding import partition_specs
from crjax.loss.weighted import divided, loss_terms
from crjax.protocol.buffers import Segments
from crjax.pytrees import Array, Leaves, PyTree, plain_leaves
from crjax.rows.batches import batch_shapes

_NAME_AXES = {"shard_map", "sharding_constraint"}


class SplitSums(NamedTuple):
    """A vector of sums over rows, taken apart."""

    gradients: list[Leaves]  # one for each of the loss's numerators
    values: Leaves  # the leaves of (loss, aux)
    weight: Array  # the sum of the rows' weights


class Objective:
    """A loss as pure functions that sum it and its gradient over weighted rows.

    It holds neither data nor parameters. Its functions take the `leaves` that `inputs` describes,
    the `step`, the leaves of a `batch`, and the `ids` that number the batch's rows in the data.

    The terms of a loss may have different denominators, which no worker knows. So the sums hold
    the gradient of each term's numerator, and the root divides and adds them.

    Args:
        batch_sizes: the numbers of rows that a step can have.
        copies: how many copies of a row form the batch from which that row's own loss is taken.
        binned_rows: with `reproducible`, the number of rows that every rank puts through the loss
            together. Their sums are then added in bins, so that the order does not matter.
        sharding, microbatch_size: the options of those names.

    Attributes:
        model: the layout of the parameters and the state, as the root sends them.
        sum_layout: the layout of the `SplitSums`, as workers send them.
        jaxpr: the loss's trace for a small batch.
        per_row: for each leaf of (loss, aux), whether it has one entry a row.
        loss_leaves: how many of those leaves belong to the loss.
        may_overflow: whether the loss computes with floats of a small range, such as float16.
        can_vmap: whether the loss can be mapped over single rows with `jax.vmap`.
        unit: the length of a chunk has to be a multiple of it.
        specs: how each of the `leaves` is split over a worker's devices.
    """

    def __init__(
        self,
        loss: Loss,
        arguments: Arguments,
        data: PyTree,
        batch_sizes: Sequence[int],
        copies: int = 1,
        binned_rows: int | None = None,
        *,
        sharding: PyTree = None,
        microbatch_size: int | None = None,
    ) -> None:
        self.loss, self.batch_sizes = loss, batch_sizes
        self.binned_rows, self._microbatch_size = binned_rows, microbatch_size
        self.batch_structure: PyTree = jax.tree.structure(data)
        self._row_shapes = batch_shapes(jax.tree.leaves(data), 1)
        inputs = self.inputs = Inputs(arguments)
        self.dtype, self.specs = inputs.dtype, partition_specs(arguments, sharding, loss.mesh)
        self.model = Layout(inputs.shapes[: inputs.sent], self.dtype)
        jaxpr, self.per_row, outputs, self.loops_over_rows = infer_outputs(
            loss, arguments, data, batch_sizes
        )
        self.jaxpr = jaxpr
        equations = list(jaxprs.equations(jaxpr))
        self.has_custom_vjp = any("custom_vjp" in equation.primitive.name for equation in equations)
        primitives = {equation.primitive.name for equation in equations}
        self.can_vmap = "ragged_dot_general" not in primitives
        names_row_axis = loss.mesh.row_parts > 1 and not primitives.isdisjoint(_NAME_AXES)
        self._single_rows_are_slow = names_row_axis or not self.can_vmap
        self.unit = math.lcm(loss.mesh.row_parts, copies if self._single_rows_are_slow else 1)
        self.copies = self.unit if self._single_rows_are_slow else copies
        self.uses_xla_generator = any(map(jaxprs.uses_xla_generator, equations))
        self._lengths = {length for array in jaxprs.arrays(jaxpr) for length in array.shape}
        self.may_overflow = any(float(info.max) < 1e30 for info in jaxprs.floats(jaxpr))
        self._outputs: PyTree = jax.tree.structure(outputs)
        self._means = [*map(inputs.widened, jax.tree.leaves(outputs))]
        self._find_numerators(outputs[0])
        self._lay_out_sums()
        self._row_bytes = self._kept_bytes_per_row()

    def _lay_out_sums(self) -> None:
        """Set `sum_layout`, and the `sum_specs` of its parts. A gradient is split like its leaf."""
        inputs, terms = self.inputs, len(self._numerators)
        gradients = [*map(inputs.widened, inputs.shapes[: inputs.trained])] * terms
        specs = self.specs[: inputs.trained] * terms
        split = [i for i, x in enumerate(gradients) if any(specs[i]) and x.dtype == self.dtype]
        count = jax.ShapeDtypeStruct((), self.dtype)
        layout = self.sum_layout = Layout([*gradients, *self._means, count], self.dtype, split)
        self.sum_specs = [PartitionSpec()] * len(layout.segments)
        for segment, leaf in layout.shaped.items():
            self.sum_specs[segment] = specs[leaf]

    def _find_numerators(self, loss: PyTree) -> None:
        """Find which of the loss's leaves get a gradient of their own.

        The leaves are each ratio's numerator and denominator, and then the rest.
        """
        terms = loss_terms(loss)
        self._ratios, self.loss_leaves = len(terms.ratios), len(jax.tree.leaves(terms))
        self._numerators = list(range(0, self.loss_leaves, 2))
        self._penalty: int | None = None  # the leaf of a rest that no row affects
        if terms.ratios and terms.rest is not None:
            rest = self._numerators[-1]
            *from_arrays, _, from_ids = jaxprs.needed_for(self.jaxpr, [rest])[1]
            if not (from_ids or any(from_arrays[len(self.inputs.shapes) :])):
                self._penalty = rest
        if self._penalty and self._ratios == 1:
            del self._numerators[1]  # it joins the ratio: Σw·v/Σw + p = (Σw·v + p·Σw)/Σw

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"jaxpr": None}  # only the caller needs it, and it cannot be pickled

    def with_loss(self, loss: Loss) -> "Objective":
        """This objective for another loss, whose outputs have the same shapes."""
        other = copy.copy(self)
        vars(other).update(vars(self), loss=loss)
        return other

    def input_shapes(self, rows: int) -> tuple[PyTree, ...]:
        """The shapes of the arguments `leaves`, `step`, `batch` and `ids`, for so many rows."""
        step, ids = (jax.ShapeDtypeStruct(shape, np.uint32) for shape in [(), (rows,)])
        return self.inputs.shapes, step, batch_shapes(self._row_shapes, rows), ids

    @property
    def prefers_one_weight(self) -> bool:
        """Whether `coded_gradient` is quicker with one weight for all rows."""
        return self._takes_whole_chunks and not (self._takes_row_weights or self.binned_rows)

    @property
    def needs_one_weight(self) -> bool:
        """Whether several weights in a chunk would take a loop over its rows, or their copies."""
        return self.prefers_one_weight and self._single_rows_are_slow

    def row_limit(self, memory: DeviceMemory) -> RowLimit:
        """The rows of a chunk, on devices with so much memory."""
        if self._microbatch_size:
            return RowLimit(self._microbatch_size, self._microbatch_size)
        sum_bytes = self.sum_layout.size * self.dtype.itemsize
        input_bytes = sum(x.size * x.dtype.itemsize for x in self.inputs.shapes)
        return row_limit(
            self._row_bytes,
            sum_bytes,
            memory=memory,
            resident_bytes=input_bytes + 2 * sum_bytes,
            # Several large groups at once take 1.5 times as long as one after the other.
            fewest=1 if self.loss.group_size else FEWEST_CHUNK_ROWS,
        )

    def prime_rows(self, most: int = 0) -> int:
        """A prime number of rows from 5 up that divides no dimension of any array in the loss.

        It is the largest up to `most`, or else the least.
        """
        candidates = itertools.chain(range(most, 4, -1), itertools.count(5))
        primes = (n for n in candidates if all(n % factor for factor in range(2, n)))
        return next(n for n in primes if all(length % n for length in self._lengths if length))

    def epsilon(self, platforms: Collection[str], with_aux: bool = False) -> float:
        """The spacing of the coarsest floats among the parameters and the gradient's results.

        Data that is only moved or widened does not count.
        """
        outputs = range(len(self.per_row) if with_aux else self.loss_leaves)
        traces = [jaxprs.needed_for(self.jaxpr, outputs)[0]]
        if self.has_custom_vjp:  # any other backward pass computes in its forward pass's types
            arguments = self.input_shapes(self.loss.few_rows)
            weight = np.ones((), self.dtype)
            both = jax.make_jaxpr(lambda *x: self._gradients(*x)[0])(*arguments, weight)
            traces.append(jaxprs.needed_for(both, range(len(both.out_avals)))[0])
        of_params = [float(jnp.finfo(dtype).eps) for dtype in self.inputs.dtypes]
        return max(*of_params, *(epsilon_of(trace, platforms) for trace in traces))

    def pack(self, params: PyTree, state: PyTree = None) -> Segments:
        """The parameters and the state as the vector that the root sends in each round."""
        return Segments(self.model.gather(jax.tree.leaves(params) + plain_leaves(state)))

    def as_values(self, outputs: PyTree, rows: int) -> list[jax.Array]:
        """The leaves of a batch's (loss, aux), widened. Those marked `per_row` have a row axis."""
        if jax.tree.structure(outputs) != self._outputs:
            raise ValueError(f"The loss returns {outputs}, where it has returned {self._outputs}.")
        leaves = zip(jax.tree.leaves(outputs), self.per_row, self._means, strict=True)
        return [
            jnp.asarray(value, like.dtype).reshape((rows, *like.shape) if per_row else like.shape)
            for value, per_row, like in leaves
        ]

    def batch_values(
        self, leaves: Leaves, step: ArrayLike, batch: Leaves, ids: Array
    ) -> list[jax.Array]:
        """`as_values` of the loss for one batch."""
        arguments, rows = self.inputs.arguments(leaves), self.batch_structure.unflatten(batch)
        return self.as_values(self.loss(arguments, rows, step, ids), len(ids))

    def split_values(
        self, leaves: Leaves, step: ArrayLike, batch: Leaves, ids: Array
    ) -> list[jax.Array]:
        """The leaves of (loss, aux) for each row or group alone, stacked along a first axis."""
        size = self.loss.group_size

        def alone(rows: Leaves, ids: Array) -> list[jax.Array]:
            if not size:
                *rows, ids = (jnp.broadcast_to(x, (self.copies, *x.shape)) for x in [*rows, ids])
            return self.batch_values(leaves, step, rows, ids)

        if size:
            *batch, ids = (x.reshape(len(x) // size, size, *x.shape[1:]) for x in [*batch, ids])
        if self.can_vmap:
            values = jax.vmap(alone)(batch, ids)
        else:
            values = jax.lax.map(lambda one: alone(*one), (batch, ids))
        return [
            jax.lax.collapse(value[:, : size or 1], 0, 2) if per_row else value
            for value, per_row in zip(values, self.per_row, strict=True)
        ]

    def sums(
        self, leaves: Leaves, step: ArrayLike, batch: Leaves, ids: Array, weights: Array
    ) -> tuple[list[jax.Array], list[jax.Array]]:
        """The leaves of Σⱼ weightⱼ · (ℓⱼ, auxⱼ) for one chunk of rows, and the values so summed.

        `weights` has one entry a row, or is one number for all. The loss is called on the whole
        chunk where possible. If it returns a mean and the rows have different weights, it is mapped
        over the rows instead, which XLA runs up to a fifth slower.
        """
        if self.loss.group_size:
            whole = len(ids) <= self.loss.group_size
        else:
            whole = self._takes_whole_chunks and (self._takes_row_weights or weights.ndim == 0)
        weights, mesh = jnp.broadcast_to(weights, ids.shape), self.loss.mesh
        if len(ids) % mesh.row_parts == 0:  # only a batch's last group may not be
            *batch, ids = mesh.constrain([*batch, ids], [mesh.row_spec] * (len(batch) + 1))
        values = (self.batch_values if whole else self.split_values)(leaves, step, batch, ids)
        sums = [
            jnp.tensordot(weights.reshape(len(value), -1).sum(1), value, 1, precision="highest")
            if per_row or not whole
            else weights.sum() * value
            for value, per_row in zip(values, self.per_row, strict=True)
        ]
        return sums, values

    def coded_gradient(
        self, leaves: Leaves, step: ArrayLike, batch: Leaves, ids: Array, weights: Array
    ) -> list[jax.Array]:
        """The parts of the sum Σⱼ weightⱼ · (∇ℓⱼ, ℓⱼ, auxⱼ, 1) for one chunk of rows."""
        gradients, sums = self._gradients(leaves, step, batch, ids, weights)
        weight = weights.sum() if weights.ndim else weights * len(ids)
        parts = self.sum_layout.gather([*itertools.chain(*gradients), *sums, weight], jnp)
        return self.loss.mesh.constrain(parts, self.sum_specs)

    def split_sums(self, sums: Array | Segments) -> SplitSums:
        """The parts of a vector of sums, without a copy.

        With many leaves, call it outside `jit`, where XLA would compile code for each slice.
        """
        return self.grouped(self.sum_layout.views(sums))

    def grouped(self, leaves: Leaves) -> SplitSums:
        """The leaves of `sum_layout`, by their meaning."""
        (*parts, weight), trained = leaves, self.inputs.trained
        end = trained * len(self._numerators)
        gradients = [parts[start : start + trained] for start in range(0, end, trained)]
        return SplitSums(gradients, parts[end:], weight)

    def gradient(self, gradients: list[Leaves], values: Leaves, rows: ArrayLike) -> Leaves:
        """The mean loss's gradient from those of the numerators, given the sums over `rows`."""
        divisors = [*loss_terms(self._outputs.unflatten(values)[0]).divisors(), rows]
        terms = [
            [leaf / divisor for leaf in gradient]
            for gradient, divisor in zip(gradients, divisors, strict=False)
        ]
        return [sum(leaves[1:], leaves[0]) for leaves in zip(*terms, strict=True)]

    def outputs(self, sums: Leaves, rows: ArrayLike) -> tuple[jax.Array, PyTree]:
        """The mean loss and aux, from the leaves of their sums over `rows` rows."""
        return divided(self._outputs.unflatten(sums), rows)

    def weight_totals(self, sums: np.ndarray) -> list[np.ndarray]:
        """Views of the denominators in the sums. The loss has no mean if all of them are 0."""
        if self.loss_leaves % 2 and not self._penalty:  # the rest is a mean over the rows
            return []
        first = self.inputs.trained * len(self._numerators) + 1
        return [sums[span] for span in self.sum_layout.spans[first : first + 2 * self._ratios : 2]]

    def means(self, sums: SplitSums, rows: int | None) -> tuple[jax.Array, PyTree, PyTree]:
        """The mean loss, aux and gradient, from sums over `rows` rows, or as many as they count."""
        gradients, values, counted = sums
        count = jnp.maximum(counted, 1) if rows is None else rows
        loss, aux = self.outputs(values, count)
        return loss, aux, self.inputs.params(self.gradient(gradients, values, count))

    @property
    def _takes_whole_chunks(self) -> bool:
        """Whether the loss may get all the rows of a chunk in one call."""
        is_split = self.loss.group_size or self.loss.properties.for_checks
        return self.unit % self.copies == 0 and not is_split

    @property
    def _takes_row_weights(self) -> bool:
        """Whether the results of one such call can be weighted row by row."""
        return all(x or leaf == self._penalty for leaf, x in enumerate(self.per_row))

    def _gradients(
        self, leaves: Leaves, step: ArrayLike, batch: Leaves, ids: Array, weights: Array
    ) -> tuple[list[Leaves], Leaves]:
        """The gradient of each numerator's weighted sum, and the leaves of `sums`."""
        trained = self.inputs.trained

        def numerator(params: Leaves, leaf: int) -> tuple[jax.Array, PyTree]:
            sums, values = self.sums(params + leaves[trained:], step, batch, ids, weights)
            total, scale = sums[leaf], self._scale(values, leaf)
            if self._penalty and self._penalty not in self._numerators:
                total += sums[1] * values[self._penalty].mean()
            return total / scale, (sums, scale)

        gradients = []
        # The loss narrows them again. A loop over rows then adds up their gradients in full width.
        params = [x.astype(self.inputs.widened(x).dtype) for x in leaves[:trained]]
        for leaf in self._numerators:  # XLA computes their common forward pass only once
            grads, (sums, scale) = jax.grad(numerator, has_aux=True)(params, leaf)
            gradients.append([grad * scale for grad in grads] if self.may_overflow else grads)
        return gradients, sums

    def _scale(self, values: Leaves, leaf: int) -> ArrayLike:
        """What a numerator is divided by in the backward pass, so that float16 cannot overflow."""
        if not self.may_overflow:
            return 1
        # The chunk's mean weight serves as an estimate of the whole batch's.
        weight = jnp.abs(values[leaf + 1]).mean() if leaf < 2 * self._ratios else 0
        return max(self.batch_sizes) * jnp.where(weight > 0, weight, 1).astype(self.dtype)

    def _kept_bytes_per_row(self) -> int:
        """The memory that the forward pass keeps for the backward pass, for each row."""
        trained, prime = self.inputs.trained, self.prime_rows()
        ids = np.zeros(prime * (self.loss.group_size or self.unit), np.uint32)
        values = self.batch_values if self._takes_whole_chunks else self.split_values

        def kept_for_backward(leaves: Leaves, batch: Leaves) -> PyTree:
            def losses(params: Leaves) -> PyTree:
                return values(params + leaves[trained:], 0, batch, ids)[0]

            return jax.vjp(losses, leaves[:trained])[1]

        batch = batch_shapes(self._row_shapes, len(ids))
        kept = jax.tree.leaves(jax.eval_shape(kept_for_backward, self.inputs.shapes, batch))
        return sum(x.size * x.dtype.itemsize for x in kept if x.size % prime == 0) // len(ids)
