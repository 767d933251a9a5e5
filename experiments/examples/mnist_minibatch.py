"""Minibatch Adam on MNIST, with and without stragglers: the accuracy, and whether the two agree.

python experiments/examples/mnist_minibatch.py [PATH]  (without a path, MNIST is downloaded)
"""

import sys
from pathlib import Path

import jax
import numpy as np
import optax
from flax import nnx

import crjax
from crjax.data.public import read_public
from crjax.models import MLP, cross_entropy

mnist = read_public("mnist", Path(sys.argv[1]) if sys.argv[1:] else None)
calm, late = (
    crjax.train(
        lambda model, batch: cross_entropy(model(batch[0]), batch[1]),
        MLP(784, 10, np.float32, nnx.Rngs(0), hidden=256),
        optax.adam(2e-3),
        (mnist.features, mnist.labels),
        crjax.CodedReduce(fanout=2, depth=2, stragglers=1, code="repetition"),
        steps=600,
        batch_size=128,
        delays=delays,
    ).params
    for delays in (None, {"name": "fixed", "ranks": [1, 6], "seconds": 0.5})
)
print(f"accuracy {np.mean(late(mnist.test_features).argmax(axis=1) == mnist.test_labels):.1%}")
print("bit-identical:", jax.tree.all(jax.tree.map(np.array_equal, calm, late)))
