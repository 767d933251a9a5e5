"""The compiled pass from a round's sums to the next parameters and optimizer state."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from crjax.loss.inputs import all_finite
from crjax.loss.prepared import PreparedProblem
from crjax.pytrees import Leaves, PyTree
from crjax.runs.state import TrainingState
from crjax.training.spare_buffers import SpareBuffers

# With a state of this size, the sums are tested before the update, so that the state from the step
# before can go first. With a smaller one, that call costs more than it saves.
LARGE_STATE_BYTES = 1 << 22


class CompiledUpdate:
    """An update, compiled for one traced loss and for states like `like`.

    Args:
        update: maps (params, optimizer state, loss, grads) to a result with an `optimizer_state`.
    """

    def __init__(
        self, prepared: PreparedProblem, like: TrainingState, update: Callable[..., PyTree]
    ) -> None:
        means, layout = prepared.traced.means, prepared.objective.sum_layout
        self._segments, self.state_bytes = layout.segments, like.nbytes

        @jax.jit
        def means_are_finite(sums: Leaves) -> ArrayLike:
            loss, _, grads = means(jnp.concatenate(sums))
            return all_finite((loss, grads))

        @partial(jax.jit, inline=True)
        def update_from_sums(params: PyTree, state: PyTree, sums: Leaves) -> PyTree:
            loss, aux, grads = means(jnp.concatenate(sums))
            return update(params, state, loss, grads), aux

        @partial(jax.jit, donate_argnums=0, keep_unused=True)
        def update_into(spare: Leaves, params: PyTree, state: PyTree, sums: Leaves) -> PyTree:
            return update_from_sums(params, state, sums)

        sums = self._split(np.empty(layout.size, layout.dtype))
        arguments, returned = (like.params, like.optimizer, sums), None
        if self.state_bytes >= LARGE_STATE_BYTES:
            means_are_finite.lower(sums).compile()
            returned = update_from_sums.eval_shape(*arguments)[0].optimizer_state
        self._spare = SpareBuffers(returned)
        update_into.lower([*self._spare.shapes.values()], *arguments).compile()
        self._means_are_finite, self._update_into = means_are_finite, update_into

    def is_known_finite(self, sums: np.ndarray) -> bool:
        """Whether the state is large, and the mean loss and gradient are finite."""
        is_large = self.state_bytes >= LARGE_STATE_BYTES
        return is_large and bool(self._means_are_finite(self._split(sums)))

    def __call__(
        self, params: PyTree, optimizer_state: PyTree, sums: np.ndarray, unused: Leaves
    ) -> tuple[PyTree, PyTree]:
        """The update's result and the loss's aux. `unused` is as for `SpareBuffers.take`."""
        spare = self._spare.take(unused, optimizer_state)
        return self._update_into(spare, params, optimizer_state, self._split(sums))

    def _split(self, sums: np.ndarray) -> Leaves:
        """The sums with each large leaf as an array of its own, since XLA would copy a slice."""
        return [sums[segment] for segment in self._segments]
