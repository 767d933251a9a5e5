"""Losses and models as researchers write them. Each function returns (loss_fn, params, data)."""

import dataclasses
import inspect

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx, struct

random = np.random.default_rng(0)
X, Y, LABELS = random.normal(size=(40, 6)), random.normal(size=40), random.integers(3, size=40)
cross_entropy = optax.softmax_cross_entropy_with_integer_labels


def huber(delta=0.7):
    def loss_fn(params, batch):
        return optax.huber_loss(batch["x"] @ params["w"], batch["y"], delta=delta).mean()

    return loss_fn, {"w": jnp.ones(6)}, {"x": X, "y": Y}


def nnx_cnn():
    class CNN(nnx.Module):
        def __init__(self, rngs):
            self.conv = nnx.Conv(1, 4, (3, 3), param_dtype=float, rngs=rngs)
            self.out = nnx.Linear(36, 3, param_dtype=float, rngs=rngs)

        def __call__(self, x):
            x = nnx.max_pool(nnx.relu(self.conv(x)), (2, 2), (2, 2))
            return self.out(x.reshape(len(x), -1))

    images = np.random.default_rng(1).normal(size=(40, 6, 6, 1))
    return (
        lambda model, b: cross_entropy(model(b[0]), b[1]).mean(),
        CNN(nnx.Rngs(0)),
        (images, LABELS),
    )


def linen_dropout():
    class MLP(nn.Module):
        @nn.compact
        def __call__(self, x):
            x = nn.Dropout(0.5, deterministic=False)(nn.relu(nn.Dense(16, param_dtype=float)(x)))
            return nn.Dense(3, param_dtype=float)(x)

    def loss_fn(params, batch, keys):
        apply = jax.vmap(lambda x, key: MLP().apply(params, x, rngs={"dropout": key}))
        return cross_entropy(apply(batch[0], keys), batch[1])

    return loss_fn, MLP().init(jax.random.key(0), X[0]), (X, LABELS)


def transformer():
    class Transformer(nn.Module):
        @nn.compact
        def __call__(self, tokens):
            wide = {"param_dtype": float}
            x = nn.Embed(11, 8, **wide)(tokens) + nn.Embed(5, 8, **wide)(jnp.arange(5))
            attend = nn.MultiHeadAttention(2, **wide)
            x += attend(nn.LayerNorm(**wide)(x), mask=nn.make_causal_mask(tokens))
            x += nn.Dense(8, **wide)(nn.gelu(nn.Dense(16, **wide)(nn.LayerNorm(**wide)(x))))
            return nn.Dense(11, **wide)(x)

    def loss_fn(params, tokens):
        return cross_entropy(Transformer().apply(params, tokens[:, :-1]), tokens[:, 1:]).mean()

    tokens = np.random.default_rng(2).integers(11, size=(40, 6))
    return loss_fn, jax.jit(Transformer().init)(jax.random.key(0), tokens[:, :-1]), tokens


def own_pytree_class():
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Line:
        slope: jax.Array
        offset: jax.Array

    def loss_fn(line, batch):
        return (batch[0] @ line.slope + line.offset - batch[1]) ** 2

    return loss_fn, Line(jnp.ones(6), jnp.zeros(())), (X, Y)


def equinox_linear():
    import equinox as eqx

    params, static = eqx.partition(eqx.nn.Linear(6, 1, key=jax.random.key(0)), eqx.is_array)

    def loss_fn(params, batch):
        return (jax.vmap(eqx.combine(params, static))(batch[0])[:, 0] - batch[1]) ** 2

    return loss_fn, params, (X, Y)


def own_equinox_module():
    import equinox as eqx

    class Net(eqx.Module):
        body: eqx.nn.MLP
        scale: float = eqx.field(static=True)

    model = Net(eqx.nn.MLP(6, 3, 5, 1, key=jax.random.key(0)), 2.0)
    params, static = eqx.partition(model, eqx.is_array)

    def loss_fn(params, batch):
        net = eqx.combine(params, static)
        return cross_entropy(net.scale * jax.vmap(net.body)(batch[0]), batch[1]).mean()

    return loss_fn, params, (X, LABELS)


def own_flax_struct():
    class Line(struct.PyTreeNode):
        slope: jax.Array
        power: int = struct.field(pytree_node=False, default=2)

    return lambda line, b: (b[0] @ line.slope - b[1]) ** line.power, Line(jnp.ones(6)), (X, Y)


def haiku_style_dict():
    def loss_fn(params, batch):
        layer = params["mlp/~/linear_0"]
        return jnp.mean((batch[0] @ layer["w"] + layer["b"] - batch[1]) ** 2)

    return loss_fn, {"mlp/~/linear_0": {"w": jnp.ones(6), "b": jnp.zeros(())}}, (X, Y)


SPLITTABLE = [huber, nnx_cnn, linen_dropout, transformer, own_pytree_class]
CONTAINERS = [equinox_linear, own_equinox_module, own_flax_struct, haiku_style_dict]


def reference(loss_fn, params, data, keys):
    """The value and gradient of the mean loss, by plain JAX."""
    extra = {"keys": keys} if "keys" in inspect.signature(loss_fn).parameters else {}
    return jax.jit(jax.value_and_grad(lambda p: jnp.mean(loss_fn(p, data, **extra))))(params)
