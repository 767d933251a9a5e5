"""The compiled pass from a round's sums to the next parameters and optimizer state."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jax.typing import ArrayLike

from crjax.loss.inputs import all_finite
from crjax.loss.objective import SplitSums
from crjax.loss.prepared import PreparedProblem
from crjax.pytrees import Leaves, PyTree
from crjax.runs.state import TrainingState
from crjax.training.spare_buffers import SpareBuffers

# With a state of this size, the sums are tested before the update, so that the state from the step
# before can go first. With a smaller one, that call costs more than it saves.
LARGE_STATE_BYTES = 1 << 22
MANY_LEAVES = 256

Sums = SplitSums | np.ndarray | jax.Array


class CompiledUpdate:
    """An update, compiled for one traced loss and for states like `like`.

    Args:
        update: maps (params, optimizer state, loss, grads) to a result with an `optimizer_state`.
    """

    def __init__(
        self, prepared: PreparedProblem, like: TrainingState, update: Callable[..., PyTree]
    ) -> None:
        objective, split_means = prepared.objective, prepared.traced.means
        layout, self.state_bytes = objective.sum_layout, like.nbytes
        # Under `jit`, XLA copies each slice of the sums, and compiles code for each. But for a few
        # small leaves, one argument is quicker than many.
        splits_first = self.state_bytes >= LARGE_STATE_BYTES or len(layout.leaves) >= MANY_LEAVES
        self._as_argument: Callable[[np.ndarray], Sums] = (
            objective.split_sums if splits_first else np.asarray
        )

        def means(sums: Sums) -> tuple[jax.Array, PyTree, PyTree]:
            return split_means(sums if isinstance(sums, SplitSums) else objective.split_sums(sums))

        @jax.jit
        def means_are_finite(sums: Sums) -> ArrayLike:
            loss, _, grads = means(sums)
            return all_finite((loss, grads))

        @partial(jax.jit, inline=True)
        def update_from_sums(params: PyTree, state: PyTree, sums: Sums) -> PyTree:
            loss, aux, grads = means(sums)
            return update(params, state, loss, grads), aux

        @partial(jax.jit, donate_argnums=0, keep_unused=True)
        def update_into(spare: Leaves, params: PyTree, state: PyTree, sums: Sums) -> PyTree:
            return update_from_sums(params, state, sums)

        sums = self._as_argument(np.empty(layout.size, layout.dtype))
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
        return is_large and bool(self._means_are_finite(self._as_argument(sums)))

    def __call__(
        self, params: PyTree, optimizer_state: PyTree, sums: np.ndarray, unused: Leaves
    ) -> tuple[PyTree, PyTree]:
        """The update's result and the loss's aux. `unused` is as for `SpareBuffers.take`."""
        spare = self._spare.take(unused, optimizer_state)
        return self._update_into(spare, params, optimizer_state, self._as_argument(sums))
