"""Support for optimizers with a line search, such as L-BFGS.

Such an optimizer evaluates the objective itself. Under jit it could not reach the cluster. Without
jit its loops run in Python, on concrete arrays, and each evaluation is one more round.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax

from crjax.pytrees import PyTree


def differentiable(
    evaluate: Callable[[PyTree], tuple[jax.Array, PyTree]],
) -> Callable[[PyTree], jax.Array]:
    """A `value_fn` for optax, whose value and gradient both come from `evaluate`."""

    def outside(params: PyTree) -> tuple[jax.Array, PyTree]:
        with jax.disable_jit(False), jax.core.eval_context():
            return evaluate(params)

    @jax.custom_jvp
    def value_fn(params: PyTree) -> jax.Array:
        return outside(params)[0]

    @value_fn.defjvp
    def derivative(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[jax.Array, jax.Array]:
        value, grads = outside(*primals)
        slope = optax.tree.vdot(jax.tree.map(jnp.conj, grads), *tangents)  # vdot conjugates too
        return value, jnp.asarray(jnp.real(slope), value.dtype)

    return value_fn


def same_values(first: PyTree, second: PyTree) -> bool:
    """Whether two pytrees of one structure hold equal arrays."""
    return all(map(np.array_equal, jax.tree.leaves(first), jax.tree.leaves(second)))
