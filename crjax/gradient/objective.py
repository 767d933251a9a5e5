"""A user's loss as a weighted sum over rows, with flat vectors in and out."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from crjax.errors import InputError
from crjax.gradient import traces
from crjax.gradient.dataset import batch_shapes
from crjax.gradient.layout import Layout, PyTree, leaf_name
from crjax.gradient.loss import Loss

CHUNK_BYTES = 6 << 20  # a chunk's data and activations should still be cached on the way back
MOST_CHUNK_BYTES = 256 << 20
FEWEST_CHUNK_ROWS = 64  # below this, matrix products run far from their peak


def signature(params: PyTree) -> tuple[Any, ...]:
    """What an `Objective` is compiled for: the structure, shapes and dtypes of the parameters."""
    leaves, structure = jax.tree.flatten(params)
    return structure, *((np.shape(leaf), _dtype(leaf)) for leaf in leaves)


def _dtype(leaf: Any) -> Any:
    return leaf.dtype if isinstance(leaf, jax.Array) else jnp.result_type(leaf)


class Stepper(NamedTuple):
    """The optimizer of a training loop, for workers that apply the update themselves."""

    update: Callable[..., Any]  # (params, state, loss, grads) -> (params, state, ...)
    state: PyTree
    last_step: int


class Objective:
    """All that a worker needs to know about the loss. It holds neither data nor parameters."""

    def __init__(
        self, loss: Loss, params: PyTree, data: PyTree, copies: int = 1, rows: int | None = None
    ) -> None:
        """`rows` is the batch size."""
        self.loss = loss
        self.copies = copies  # of a row, in the batch from which the row's own loss is taken
        self.batch_structure: Any = jax.tree.structure(data)
        self.dtypes = _parameter_dtypes(params)
        self.dtype = np.dtype(np.float64 if np.float64 in self.dtypes else np.float32)
        self.model = Layout(params, self.dtype)
        jaxpr, self.per_row, outputs = loss.survey(params, data)
        floats = traces.floats(jaxpr)
        self.coarsest_bits: int = floats[0].bits
        self.own_backward = any("custom_vjp" in e.primitive.name for e in traces.equations(jaxpr))
        self.prime_rows = _prime_beside({n for x in traces.arrays(jaxpr) for n in x.shape})
        # A sum over many rows overflows float16, so there the backward pass takes their mean.
        rows = rows or len(jax.tree.leaves(data)[0])
        self._divisor = rows if any(float(info.max) < 1e30 for info in floats) else 1
        self._outputs: Any = jax.tree.structure(outputs)
        self._shapes = [leaf.shape for leaf in jax.tree.leaves(outputs)]
        # A message holds weighted sums over rows: of the gradient, (loss, aux), and the number 1.
        self.message = Layout((params, outputs, 0.0), self.dtype)
        self.chunk_rows = self._chunk_rows(data)

    def params(self, leaves: list[Any]) -> PyTree:
        """The user's pytree, in its own dtypes, from leaves in the messages' dtype."""
        typed = [leaf.astype(dtype) for leaf, dtype in zip(leaves, self.dtypes, strict=True)]
        return self.model.structure.unflatten(typed)

    def batch_values(self, leaves: list[Any], batch: list[Any], step: Any, ids: Any) -> list[Any]:
        """The leaves of (loss, aux) for one batch. Those marked `per_row` have a row axis."""
        outputs = self.loss(self.params(leaves), self.batch_structure.unflatten(batch), step, ids)
        found = zip(jax.tree.leaves(outputs), self.per_row, self._shapes, strict=True)
        return [
            jnp.asarray(value, self.dtype).reshape((len(ids), *shape) if per_row else shape)
            for value, per_row, shape in found
        ]

    def row_values(self, leaves: list[Any], batch: list[Any], step: Any, ids: Any) -> list[Any]:
        """The same with a row axis on every leaf, from a batch of each row alone."""

        def alone(row: list[Any], id: Any) -> list[Any]:
            *copied, ids = (jnp.broadcast_to(x, (self.copies, *x.shape)) for x in [*row, id])
            values = zip(self.batch_values(leaves, copied, step, ids), self.per_row, strict=True)
            return [value[0] if per_row else value for value, per_row in values]

        return jax.vmap(alone)(batch, ids)

    def coded_gradient(
        self, leaves: list[Any], step: Any, batch: list[Any], ids: Any, weights: Any
    ) -> list[jax.Array]:
        """The segments of the message Σⱼ weightⱼ · (∇ℓⱼ, ℓⱼ, auxⱼ, 1) for one chunk of rows.

        `weights` has one entry a row, or is one number for all. Only a mean over rows of
        different weights has to be taken apart, which XLA runs up to a fifth slower.
        """
        whole = self.copies == 1 and (all(self.per_row) or weights.ndim == 0)
        weights = jnp.broadcast_to(weights, ids.shape)

        def weighted(leaves: list[Any]) -> tuple[Any, list[Any]]:
            values = (self.batch_values if whole else self.row_values)(leaves, batch, step, ids)
            sums = [
                jnp.tensordot(weights, value, 1, precision="highest")
                if per_row or not whole
                else weights.sum() * value
                for value, per_row in zip(values, self.per_row, strict=True)
            ]
            return sums[0] / self._divisor, sums

        grads, sums = jax.grad(weighted, has_aux=True)(leaves)
        if self._divisor > 1:
            grads = [grad * self._divisor for grad in grads]
        return self.message.gather((grads, sums, weights.sum()), jnp)

    def means(self, message: jax.Array, rows: int | None) -> tuple[Any, PyTree, PyTree]:
        """The mean loss, aux and gradient, from sums over `rows` rows (None: as counted)."""
        *sums, counted = self.message.views(message)
        means = [leaf / (jnp.maximum(counted, 1) if rows is None else rows) for leaf in sums]
        loss, aux = self._outputs.unflatten(means[len(self.dtypes) :])
        return loss, aux, self.params(means[: len(self.dtypes)])

    def stepped(
        self, stepper: Stepper, leaves: list[Any], state: PyTree, message: jax.Array, rows: int
    ) -> tuple[list[jax.Array], PyTree]:
        """The segments of the next model, and the optimizer's next state."""
        loss, _, grads = self.means(message, rows)
        params, state, *_ = stepper.update(self.params(leaves), state, loss, grads)
        return self.model.gather(params, jnp), state

    def _chunk_rows(self, data: PyTree) -> int:
        def kept_for_backward(leaves: list[Any], batch: list[Any]) -> Any:
            ids = np.zeros(len(batch[0]), np.uint32)
            return jax.vjp(lambda x: self.row_values(x, batch, 0, ids)[0], leaves)[1]

        def memory(rows: int) -> int:
            batch = batch_shapes(jax.tree.leaves(data), rows)
            kept = jax.eval_shape(kept_for_backward, self.model.leaves, batch)
            return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(kept))

        row_bytes = max(memory(3) - memory(2), 64)
        # Each chunk also writes a whole gradient, so large models want larger chunks.
        wanted = max(CHUNK_BYTES, 16 * self.model.size * self.dtype.itemsize)
        rows = max(wanted // row_bytes, FEWEST_CHUNK_ROWS)
        return max(1, min(rows, MOST_CHUNK_BYTES // row_bytes))


def _prime_beside(lengths: set[int]) -> int:
    """A number of rows that no other axis can be mistaken for."""
    primes = (n for n in itertools.count(5) if all(n % factor for factor in range(2, n)))
    return next(n for n in primes if all(length % n for length in lengths if length))


def _parameter_dtypes(params: PyTree) -> list[Any]:
    leaves = jax.tree.leaves_with_path(params)
    if not leaves:
        raise InputError("The parameters hold no arrays. Pass a pytree of floating-point arrays.")
    for path, leaf in leaves:
        numeric = isinstance(leaf, jax.Array | np.ndarray | np.number | float)
        if not numeric or not jnp.issubdtype(_dtype(leaf), jnp.floating):
            raise InputError(
                f"The parameter {leaf_name(path)} is {getattr(leaf, 'dtype', type(leaf))}, and a "
                "gradient needs real floating-point arrays. Let the loss close over other values; "
                "for an NNX model, nnx.split(model, nnx.Param, ...) sets them apart."
            )
    return [np.dtype(_dtype(leaf)) for _, leaf in leaves]
