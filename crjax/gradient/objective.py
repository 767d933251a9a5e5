"""A user's loss as a weighted sum over rows, with flat vectors in and out."""

import itertools
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from crjax.gradient import jaxprs
from crjax.gradient.dataset import batch_shapes
from crjax.gradient.inputs import Arguments, Inputs, plain_leaves
from crjax.gradient.layout import Layout, PyTree
from crjax.gradient.loss import Loss
from crjax.gradient.weighted import Ratio, divided
from crjax.protocol.buffers import Segments

CHUNK_BYTES = 6 << 20  # a chunk's data and activations should still be cached on the way back
MOST_CHUNK_BYTES = 256 << 20
FEWEST_CHUNK_ROWS = 64  # below this, matrix products run far from their peak
LARGE_ENTRIES = 2_000_000  # in all that a loss takes; past this, start-up is spared what it can be


class OptimizerStep(NamedTuple):
    """The optimizer of a training loop, for workers that apply the update themselves."""

    update: Callable[..., Any]  # (params, state, loss, grads) -> (params, state, ...)
    state: PyTree
    last_step: int


class Objective:
    """All that a worker needs to know about the loss. It holds neither data nor parameters.

    Its functions take the `leaves` that `inputs` describes.
    """

    def __init__(
        self,
        loss: Loss,
        arguments: Arguments,
        data: PyTree,
        batch_sizes: Sequence[int],
        copies: int = 1,
    ) -> None:
        self.loss, self.batch_sizes = loss, batch_sizes
        self.copies = copies  # of a row, in the batch from which the row's own loss is taken
        self.unit: int | None = None
        """With `reproducible`: the rows that go through the loss together, on every rank."""
        self.batch_structure: Any = jax.tree.structure(data)
        inputs = self.inputs = Inputs(arguments)
        self.dtype = inputs.dtype
        self.model = Layout(inputs.shapes[: inputs.sent], self.dtype)
        jaxpr, self.per_row, outputs = loss.survey(arguments, data, batch_sizes)
        self.weighted = isinstance(outputs[0], Ratio)
        floats = jaxprs.floats(jaxpr)
        self.coarsest_bits: int = floats[0].bits
        equations = list(jaxprs.equations(jaxpr))
        self.own_backward = any("custom_vjp" in equation.primitive.name for equation in equations)
        self.uses_xla_generator = any(map(jaxprs.uses_xla_generator, equations))
        self.prime_rows = _prime_beside({n for x in jaxprs.arrays(jaxpr) for n in x.shape})
        self._overflows = any(float(info.max) < 1e30 for info in floats)
        self._outputs: Any = jax.tree.structure(outputs)
        self._means = [*map(inputs.widened, jax.tree.leaves(outputs))]
        # A message holds weighted sums over rows: of the gradient, (loss, aux), and the number 1.
        count = jax.ShapeDtypeStruct((), self.dtype)
        self.message = Layout([*inputs.shapes[: inputs.trained], *self._means, count], self.dtype)
        self.chunk_rows = self._chunk_rows(data)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "jitted"}

    @cached_property
    def jitted(self) -> Any:
        """`coded_gradient`, with all that has been compiled of it."""
        return jax.jit(self.coded_gradient)

    @property
    def is_large(self) -> bool:
        return sum(leaf.size for leaf in self.inputs.shapes) > LARGE_ENTRIES

    @property
    def prefers_even(self) -> bool:
        """Whether `coded_gradient` is quicker with one weight for all rows."""
        grouped = self.loss.group_size or self.unit
        return not (all(self.per_row) or grouped or self.loss.traits.stand_in)

    def pack(self, params: PyTree, state: PyTree = None) -> Segments:
        """The model, as it goes down in each round."""
        return Segments(self.model.gather(jax.tree.leaves(params) + plain_leaves(state)))

    def batch_values(self, leaves: list[Any], batch: list[Any], step: Any, ids: Any) -> list[Any]:
        """The leaves of (loss, aux) for one batch. Those marked `per_row` have a row axis."""
        arguments, rows = self.inputs.arguments(leaves), self.batch_structure.unflatten(batch)
        outputs = jax.tree.leaves(self.loss(arguments, rows, step, ids))
        return [
            jnp.asarray(value, like.dtype).reshape((len(ids),) * per_row + like.shape)
            for value, per_row, like in zip(outputs, self.per_row, self._means, strict=True)
        ]

    def split_values(self, leaves: list[Any], batch: list[Any], step: Any, ids: Any) -> list[Any]:
        """The same from each row or group alone, which gives every leaf a first axis."""
        size = self.loss.group_size

        def alone(rows: list[Any], ids: Any) -> list[Any]:
            if not size:
                *rows, ids = (jnp.broadcast_to(x, (self.copies, *x.shape)) for x in [*rows, ids])
            return self.batch_values(leaves, rows, step, ids)

        if size:
            *batch, ids = (x.reshape(len(x) // size, size, *x.shape[1:]) for x in [*batch, ids])
        return [
            jax.lax.collapse(value[:, : size or 1], 0, 2) if per_row else value
            for value, per_row in zip(jax.vmap(alone)(batch, ids), self.per_row, strict=True)
        ]

    def sums(
        self, leaves: list[Any], step: Any, batch: list[Any], ids: Any, weights: Any
    ) -> tuple[list[Any], list[Any]]:
        """The leaves of Σⱼ weightⱼ · (ℓⱼ, auxⱼ) for one chunk of rows, and the values so summed.

        `weights` has one entry a row, or is one number for all. Only a mean over rows of
        different weights has to be taken apart, which XLA runs up to a fifth slower.
        """
        if self.loss.group_size:
            whole = len(ids) <= self.loss.group_size
        else:
            together = self.copies == 1 and not self.loss.traits.stand_in
            whole = together and (all(self.per_row) or weights.ndim == 0)
        weights = jnp.broadcast_to(weights, ids.shape)
        values = (self.batch_values if whole else self.split_values)(leaves, batch, step, ids)
        sums = [
            jnp.tensordot(weights.reshape(len(value), -1).sum(1), value, 1, precision="highest")
            if per_row or not whole
            else weights.sum() * value
            for value, per_row in zip(values, self.per_row, strict=True)
        ]
        return sums, values

    def coded_gradient(
        self, leaves: list[Any], step: Any, batch: list[Any], ids: Any, weights: Any
    ) -> list[jax.Array]:
        """The segments of the message Σⱼ weightⱼ · (∇ℓⱼ, ℓⱼ, auxⱼ, 1) for one chunk of rows."""
        trained = self.inputs.trained

        def weighted(params: list[Any]) -> tuple[Any, Any]:
            sums, values = self.sums(params + leaves[trained:], step, batch, ids, weights)
            divisor = self._divisor(values)
            return sums[0] / divisor, (sums, divisor)

        grads, (sums, divisor) = jax.grad(weighted, has_aux=True)(leaves[:trained])
        if self._overflows:
            grads = [grad * divisor for grad in grads]
        return self.message.gather([*grads, *sums, jnp.broadcast_to(weights, ids.shape).sum()], jnp)

    def outputs(self, sums: list[Any], rows: Any) -> tuple[Any, PyTree]:
        """The mean loss and aux."""
        return divided(self._outputs.unflatten(sums), rows)

    def lacks_weight(self, message: np.ndarray) -> bool:
        """Whether the loss is `Weighted`, and these sums leave it nothing to be divided by."""
        return self.weighted and message[self.message.spans[self.inputs.trained + 1].start] == 0

    def means(self, message: jax.Array, rows: int | None) -> tuple[Any, PyTree, PyTree]:
        """The mean loss, aux and gradient, from sums over `rows` rows (None: as counted)."""
        (*sums, counted), trained = self.message.views(message), self.inputs.trained
        count = jnp.maximum(counted, 1) if rows is None else rows
        loss, aux = self.outputs(sums[trained:], count)
        weight = sums[trained + 1] if self.weighted else count
        return loss, aux, self.inputs.params([leaf / weight for leaf in sums[:trained]])

    def stepped(
        self,
        optimizer_step: OptimizerStep,
        leaves: list[Any],
        state: PyTree,
        message: jax.Array,
        rows: int | None,
    ) -> tuple[list[jax.Array], PyTree]:
        """The segments of the next model, and the optimizer's next state."""
        loss, _, grads = self.means(message, rows)
        params, state, *_ = optimizer_step.update(self.inputs.params(leaves), state, loss, grads)
        return self.model.gather(jax.tree.leaves(params), jnp), state

    def _divisor(self, values: list[Any]) -> Any:
        """A sum over many rows overflows float16, so there the backward pass takes their mean."""
        if not self._overflows:
            return 1
        usual = jnp.abs(values[1]).mean() if self.weighted else 0  # stands for the whole batch's
        return max(self.batch_sizes) * jnp.where(usual > 0, usual, 1).astype(self.dtype)

    def _chunk_rows(self, data: PyTree) -> int:
        unit, trained = self.loss.group_size or 1, self.inputs.trained
        ids = np.zeros(self.prime_rows * unit, np.uint32)

        def kept_for_backward(leaves: list[Any], batch: list[Any]) -> Any:
            def losses(params: list[Any]) -> Any:
                return self.split_values(params + leaves[trained:], batch, 0, ids)[0]

            return jax.vjp(losses, leaves[:trained])[1]

        batch = batch_shapes(jax.tree.leaves(data), len(ids))
        kept = jax.tree.leaves(jax.eval_shape(kept_for_backward, self.inputs.shapes, batch))
        sizes = (x.size * x.dtype.itemsize for x in kept if x.size % self.prime_rows == 0)
        row_bytes = max(sum(sizes) // len(ids), 64)
        # Each chunk also writes a whole gradient, so large models want larger chunks.
        wanted = max(CHUNK_BYTES, 16 * self.model.size * self.dtype.itemsize)
        # Several large groups at once run half as long again as one after the other.
        rows = max(wanted // row_bytes, 1 if self.loss.group_size else FEWEST_CHUNK_ROWS)
        return max(1, min(rows, MOST_CHUNK_BYTES // row_bytes))


def _prime_beside(lengths: set[int]) -> int:
    """A number of rows that no other axis can be mistaken for."""
    primes = (n for n in itertools.count(5) if all(n % factor for factor in range(2, n)))
    return next(n for n in primes if all(length % n for length in lengths if length))
