"""Writing an update into the buffers of an optimizer state that is no longer needed.

The state that a step begins with is kept until the next step has proved finite, so an update cannot
overwrite its own inputs. It overwrites the optimizer state from the step before. Parameters are
never overwritten, since the user may hold them.
"""

import jax
import jax.numpy as jnp

from crjax.pytrees import Leaves, PyTree

LEAST_BYTES = 1 << 17  # malloc reuses smaller buffers by itself


class SpareBuffers:
    """Gives a buffer to donate for each large leaf of the optimizer state that an update returns.

    Args:
        returned: the shapes of that state, or None to donate nothing.
    """

    def __init__(self, returned: PyTree) -> None:
        self.shapes: dict[int, jax.ShapeDtypeStruct] = {
            index: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)
            for index, leaf in enumerate(jax.tree.leaves(returned))
            if jnp.issubdtype(leaf.dtype, jnp.number)
            and leaf.size * leaf.dtype.itemsize >= LEAST_BYTES
        }
        """By the leaf's index."""

    def take(self, unused: Leaves, current: PyTree) -> Leaves:
        """The buffers, taken from the leaves of an `unused` state if possible, which it empties.

        New ones go to the devices of the `current` state.
        """
        if not self.shapes:
            unused.clear()
            return []
        earlier, now = dict(enumerate(unused)), dict(enumerate(jax.tree.leaves(current)))
        unused.clear()
        buffers = []
        for index, like in self.shapes.items():
            leaf = earlier.pop(index, None)
            if leaf is None or (leaf.shape, leaf.dtype) != (like.shape, like.dtype):
                leaf = jnp.zeros_like(now.get(index, like), like.dtype, like.shape)
            buffers.append(leaf)
        return buffers
