"""The time that validation, logging and checkpoints add to a run.

python experiments/benchmarks/validation.py

The workers compute by sleeping, which leaves a core free for the root.
"""

import tempfile

import jax.numpy as jnp
import numpy as np
import optax
from timing import spread

import crjax

normal = np.random.default_rng(0).standard_normal
params = [normal(shape, np.float32) / 28 for shape in [(784, 256), 256]]
train, held_out = ((normal((n, 784), np.float32), normal(n, np.float32)) for n in (12_000, 10_000))
OPTIONS = {"batch_size": 128, "delays": {"name": "scripted", "seconds_per_row": 3e-4}}


def loss_fn(params, batch):
    return (jnp.tanh(batch[0] @ params[0]) @ params[1] - batch[1]) ** 2


def times(cluster, **options):
    """The sum of the rounds, and `elapsed`."""
    lines = cluster.train(params, optax.adam(1e-3), 200, **options).metrics
    return sum(line["round_seconds"] for line in lines), lines[-1]["elapsed"]


def times_with_outputs(cluster, **options):
    with tempfile.TemporaryDirectory() as folder:
        return times(cluster, validation=held_out, output=folder, tensorboard=True, **options)


with crjax.Cluster(loss_fn, train, crjax.MasterWorker(2), **OPTIONS) as cluster:
    samples = [
        [
            times(cluster),
            times_with_outputs(cluster),
            times_with_outputs(cluster, callback=lambda *_: None),
        ]
        for _ in range(3)
    ]
bare, *others = np.transpose(samples, (1, 2, 0))
print(f"a bare run: {np.median(bare[0]) / 200 * 1000:.1f} ms a round")
for name, (rounds, elapsed) in zip(["validated", "and with a callback"], others, strict=True):
    print(f"{name}: elapsed over its rounds {spread(elapsed / rounds)}", end=", ")
    print(f"and over the bare run's {spread(elapsed / bare[1])}")
