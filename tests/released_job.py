"""The jobs of the folders that earlier releases wrote. A change would stop them from resuming."""

import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

import crjax


def load():
    x = np.arange(200.0).reshape(40, 5) % 7 / 4
    return x, np.arange(40) % 3


class Net(nnx.Module):
    def __init__(self, rngs):
        self.first = nnx.Linear(5, 4, use_bias=False, rngs=rngs)
        self.norm = nnx.BatchNorm(4, rngs=rngs)
        self.dropout = nnx.Dropout(0.2, rngs=rngs)
        self.last = nnx.Linear(4, 3, rngs=rngs)

    def __call__(self, x):
        return self.last(self.dropout(nnx.relu(self.norm(self.first(x)))))


def injected_sgd(learning_rate):
    return optax.inject_hyperparams(optax.sgd)(learning_rate, momentum=0.5)


def loss_fn(model, batch):
    return optax.softmax_cross_entropy_with_integer_labels(model(batch[0]), batch[1])


def cluster():
    data, scheme = crjax.Source(list(zip(*load(), strict=True))), crjax.HedgedReduce(2, 1, 1)
    return crjax.Cluster(loss_fn, data, scheme, batch_size=16, group_size=8, reproducible=True)


def train(ranks, epochs, output):
    model, optimizer = Net(nnx.Rngs(0)), injected_sgd(0.1)
    return ranks.train(model, optimizer, epochs=epochs, output=output, resume=True)


def masked_loss(model, batch):
    return crjax.Weighted(loss_fn(model, batch), batch[1] > 0)


def fine_tune(steps, output, loss=masked_loss, **options):
    """The job of `format_1_9552913/killed`, which was killed after step 4."""
    job = loss, Net(nnx.Rngs(0)), optax.contrib.schedule_free_sgd(0.1), load()
    options |= {"group_size": 8, "trainable": nnx.PathContains("last"), "checkpoint_every": 3}
    return crjax.simulate(*job, crjax.MasterWorker(2), steps, output=output, resume=True, **options)


class Counting(nnx.Module):
    def __init__(self):
        self.weight, self.calls = nnx.Param(np.float32(1)), nnx.Variable(jnp.zeros(()))

    def __call__(self, x):
        self.calls[...] += 1
        return self.weight * x


def count(steps, output):
    """The job of `format_1_9552913/counting`, whose release kept `calls` frozen."""
    job = lambda model, x: model(x), Counting(), optax.sgd(0.1), np.ones(2), crjax.MasterWorker(1)
    return crjax.simulate(*job, steps, output=output, resume=True)
