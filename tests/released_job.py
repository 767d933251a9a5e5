"""The job of the run folders in `format_1_extended/`. Changing it would stop them from resuming."""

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
