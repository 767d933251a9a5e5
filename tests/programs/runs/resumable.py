"""An NNX model by epochs, into a folder that may hold a killed run; and the same left alone."""

import json
import sys

import jax
import numpy as np
import optax
from flax import nnx

import crjax

numbers, rngs = np.random.default_rng(0), nnx.Rngs(0)
data = numbers.normal(size=(100, 4)), numbers.normal(size=(100, 6))
layers = nnx.Linear(4, 6, rngs=rngs), nnx.BatchNorm(6, rngs=rngs), nnx.Dropout(0.2, rngs=rngs)
model, scheme = nnx.Sequential(*layers), crjax.CodedReduce(2, 1, 1, "repetition")
delays = {"ranks": [1, 2], "seconds": 0.1} if "slowly" in sys.argv else None


def loss_fn(model, batch):
    return ((model(batch[0]) - batch[1]) ** 2).mean()


with crjax.Cluster(loss_fn, data, scheme, batch_size=32, group_size=8, delays=delays) as cluster:
    keeping = {"output": sys.argv[1], "resume": True, "checkpoint_every": 7}
    resumed = cluster.train(model, optax.adam(0.01), epochs=30, **keeping)
    alone = cluster.train(model, optax.adam(0.01), epochs=30)
ends = (nnx.state(result.params, (nnx.Param, nnx.BatchStat)) for result in (resumed, alone))
identical = jax.tree.all(jax.tree.map(np.array_equal, *ends))
print("REPORT", json.dumps({"first step": resumed.metrics[0]["step"], "identical": identical}))
