"""A user's code, as a config names it."""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx


def load(seed):
    x = np.random.default_rng(seed).normal(size=(200, 5))
    return x, x[:, :3].argmax(axis=1)


class Net(nnx.Module):
    def __init__(self, features, outputs, rngs, width=8, frozen_norm=True):
        self.first = nnx.Linear(features, width, rngs=rngs)
        self.norm = nnx.BatchNorm(width, use_running_average=frozen_norm, rngs=rngs)
        self.dropout = nnx.Dropout(0.2, rngs=rngs)
        self.last = nnx.Linear(width, outputs, rngs=rngs)

    def __call__(self, x):
        return self.last(self.dropout(nnx.relu(self.norm(self.first(x)))))


class LinenNet(nn.Module):
    outputs: int
    frozen_norm: bool = True

    @nn.compact
    def __call__(self, x, train):
        x = nn.BatchNorm(use_running_average=self.frozen_norm or not train)(nn.Dense(8)(x))
        return nn.Dense(self.outputs)(nn.Dropout(0.2, deterministic=not train)(nn.relu(x)))


def smoothed(logits, labels):
    return optax.softmax_cross_entropy(logits, optax.smooth_labels(nnx.one_hot(labels, 3), 0.1))


def of_model(model, batch):
    return smoothed(model(batch[0]), batch[1]).mean()


def of_params(params, batch):
    return smoothed(batch[0] @ params["kernel"] + params["bias"], batch[1])


def summed(logits, labels):
    return smoothed(logits, labels).sum()


def clipped_adam(learning_rate, most=1.0):
    return optax.chain(optax.clip_by_global_norm(most), optax.adam(learning_rate))


def injected_sgd(learning_rate):
    return optax.inject_hyperparams(optax.sgd)(learning_rate)


def lbfgs_without_search():
    return optax.lbfgs(0.01, linesearch=None)


class Counting(Net):
    def __init__(self, features, outputs, rngs):
        super().__init__(features, outputs, rngs)
        self.calls = nnx.Variable(jnp.zeros(()))

    def __call__(self, x):
        self.calls[...] += 1
        return super().__call__(x)


class WideLinen(nn.Module):
    @nn.compact
    def __call__(self, x):
        return nn.Dense(10**6)(nn.Dense(10**6)(x))


def Adapted(features, outputs, rngs):
    base = nnx.Linear(features, outputs, rngs=rngs)
    return nnx.LoRA(features, 3, outputs, base_module=base, rngs=rngs)
