"""A user's loss as a weighted sum over rows, with flat vectors in and out."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from crjax.errors import InputError
from crjax.gradient.dataset import batch_shapes
from crjax.gradient.layout import Layout, PyTree, leaf_name

CHUNK_BYTES = 8 << 20  # a chunk's data and activations should still be cached on the way back
MOST_CHUNK_BYTES = 256 << 20
FEWEST_CHUNK_ROWS = 64  # below this, matrix products run far from their peak


def signature(params: PyTree) -> tuple[Any, ...]:
    """What an `Objective` is compiled for: the structure, shapes and dtypes of the parameters."""
    leaves, structure = jax.tree.flatten(params)
    return structure, *((np.shape(leaf), _dtype(leaf)) for leaf in leaves)


def _dtype(leaf: Any) -> Any:
    return leaf.dtype if isinstance(leaf, jax.Array) else jnp.result_type(leaf)


class Objective:
    """All that a worker needs to know about the loss. It holds neither data nor parameters."""

    def __init__(self, loss_fn: Callable[..., Any], params: PyTree, data: PyTree) -> None:
        self.loss_fn = loss_fn
        self.batch_structure: Any = jax.tree.structure(data)
        self.dtypes = _parameter_dtypes(params)
        self.dtype = np.dtype(np.float64 if np.float64 in self.dtypes else np.float32)
        self.model = Layout(params, self.dtype)
        # A message holds weighted sums over rows: of the gradient, the loss, and the number 1.
        self.message = Layout((params, 0.0, 0.0), self.dtype)
        shape = jax.eval_shape(loss_fn, params, batch_shapes(data, 2))
        if getattr(shape, "shape", None) not in [(), (2,)]:
            raise InputError(
                f"For a batch of 2 rows the loss returns {shape}. "
                "Return the mean over the rows, or one loss per row."
            )
        self.chunk_rows = self._chunk_rows(data)

    def params(self, leaves: list[Any]) -> PyTree:
        """The user's pytree, in its own dtypes, from leaves in the messages' dtype."""
        typed = [leaf.astype(dtype) for leaf, dtype in zip(leaves, self.dtypes, strict=True)]
        return self.model.structure.unflatten(typed)

    def row_losses(self, leaves: list[Any], batch: PyTree) -> jax.Array:
        """Each row's loss. A mean gives it for a batch of that row alone."""
        params = self.params(leaves)

        def row_loss(row: PyTree) -> jax.Array:
            loss = self.loss_fn(params, self.batch_structure.unflatten([x[None] for x in row]))
            return jnp.mean(loss).astype(self.dtype)

        return jax.vmap(row_loss)(jax.tree.leaves(batch))

    def coded_gradient(self, leaves: list[Any], batch: PyTree, weights: jax.Array) -> jax.Array:
        """The message Σⱼ weightⱼ · (∇ℓⱼ, ℓⱼ, 1) for one chunk of rows."""
        loss, grads = jax.value_and_grad(lambda x: weights @ self.row_losses(x, batch))(leaves)
        return self.message.concatenate((grads, loss, weights.sum()))

    def means(self, message: jax.Array, rows: int | None) -> tuple[jax.Array, PyTree]:
        """The mean loss and gradient, from sums over `rows` rows (None: as the message counts)."""
        *grads, loss, counted = self.message.views(message)
        count = jnp.maximum(counted, 1) if rows is None else rows
        return loss / count, self.params([leaf / count for leaf in grads])

    def _chunk_rows(self, data: PyTree) -> int:
        leaves = [jax.ShapeDtypeStruct(shape, self.dtype) for shape in self.model.shapes]

        def kept_for_backward(leaves: list[Any], batch: PyTree) -> Any:
            return jax.vjp(lambda x: self.row_losses(x, batch), leaves)[1]

        def memory(rows: int) -> int:
            kept = jax.eval_shape(kept_for_backward, leaves, batch_shapes(data, rows))
            return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(kept))

        row_bytes = max(memory(3) - memory(2), 64)
        # Each chunk also writes a whole gradient, so large models want larger chunks.
        wanted = max(CHUNK_BYTES, 8 * self.model.size * self.dtype.itemsize)
        rows = max(wanted // row_bytes, FEWEST_CHUNK_ROWS)
        return max(1, min(rows, MOST_CHUNK_BYTES // row_bytes))


def _parameter_dtypes(params: PyTree) -> list[Any]:
    leaves = jax.tree.leaves_with_path(params)
    if not leaves:
        raise InputError("The parameters hold no arrays. Pass a pytree of floating-point arrays.")
    for path, leaf in leaves:
        numeric = isinstance(leaf, jax.Array | np.ndarray | np.number | float)
        if not numeric or not jnp.issubdtype(_dtype(leaf), jnp.floating):
            raise InputError(
                f"The parameter {leaf_name(path)} is {getattr(leaf, 'dtype', type(leaf))}, and a "
                "gradient needs real floating-point arrays. Let the loss close over other values."
            )
    return [np.dtype(_dtype(leaf)) for _, leaf in leaves]
