"""Losses that `jax.vmap` does not suit: one that names a mesh's axes, and a mixture of experts."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec as P

MESH = {"data": 2, "model": 2}
SHARDING = {"w1": P(None, "model"), "w2": P("model", None)}


def sharded(params, batch, on_mesh=True):
    """The squared error of each row, for two layers whose hidden units are split over devices."""
    hidden = jnp.tanh(batch[0] @ params["w1"])
    if not on_mesh:
        return ((hidden @ params["w2"])[:, 0] - batch[1]) ** 2
    hidden = jax.lax.with_sharding_constraint(hidden, P("data", "model"))
    product = jax.shard_map(
        lambda hidden, w2: jax.lax.psum(hidden @ w2, "model"),
        in_specs=(P("data", "model"), P("model", None)),
        out_specs=P("data", None),
    )
    return (product(hidden, params["w2"])[:, 0] - batch[1]) ** 2


def sharded_problem(rows):
    normal = np.random.default_rng(0).normal
    params = {"w1": normal(size=(5, 8)), "w2": normal(size=(8, 1))}
    return jax.tree.map(jnp.asarray, params), (normal(size=(rows, 5)), normal(size=rows))


def experts(params, batch):
    """The squared error of each row, which goes to one of three experts."""
    gates = jax.nn.softmax(batch[0] @ params["router"])
    chosen = gates.argmax(1)
    order, sizes = jnp.argsort(chosen), jnp.bincount(chosen, length=3).astype(jnp.int32)
    outputs = jax.lax.ragged_dot(batch[0][order], params["experts"], sizes)[jnp.argsort(order)]
    return (gates.max(1) * jnp.tanh(outputs).sum(1) - batch[1]) ** 2


def experts_problem(rows):
    normal = np.random.default_rng(1).normal
    params = {"router": normal(size=(5, 3)), "experts": normal(size=(3, 5, 4))}
    return jax.tree.map(jnp.asarray, params), sharded_problem(rows)[1]
