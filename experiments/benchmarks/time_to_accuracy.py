"""The seconds that each scheme takes to reach a test accuracy on MNIST, with stragglers.

mpirun --oversubscribe --bind-to none -n 13 python time_to_accuracy.py [PATH] [TRACE.csv] [NAME ...]

Without a path, MNIST is downloaded. A row takes at least 1 ms, most of it spent sleeping, as if
each worker had its own machine. With a trace, the loss itself spends 1 ms times the trace's
slowdown on a row, and there are no other stragglers. Names choose among the schemes.
"""

import random
import sys
from contextlib import suppress
from pathlib import Path

from open_mpi_algorithms import use_algorithm

from crjax.launch.under_mpirun import serve_if_worker

ALGORITHM = use_algorithm("basic_linear")  # the fastest here, by allreduce_algorithms.py
serve_if_worker()

import jax  # noqa: E402
import numpy as np  # noqa: E402
import optax  # noqa: E402
from flax import nnx  # noqa: E402
from slow_machines import read_trace, spend_time  # noqa: E402

import crjax  # noqa: E402
from crjax.models import MLP, cross_entropy  # noqa: E402

TARGET, MOST_STEPS, SEEDS = 0.92, 150, range(3)
SCHEMES = [
    crjax.HedgedReduce(3, 2, 1),
    crjax.CodedReduce(3, 2, 1),
    crjax.AllReduce(12),
    crjax.IgnoreStragglers(12, 3),  # just enough for the two slow ranks and a pause
]
traces = [word for word in sys.argv[1:] if word.endswith(".csv")]
names = [scheme.name for scheme in SCHEMES if scheme.name in sys.argv[1:]]
paths = [Path(word) for word in sys.argv[1:] if word not in traces + names]
mnist = crjax.load_public_data("mnist", *paths)


def loss_fn(model, batch):
    return cross_entropy(model(batch[0]), batch[1])


def traced_loss(model, batch, frozen, step):
    spend_time(frozen, step, batch[1])
    return loss_fn(model, batch)


@jax.jit
def accuracy(model):
    return (model(mnist.test_features).argmax(axis=1) == mnist.test_labels).mean()


def straggler_delays(seed):
    """Two ranks stay slow, and in every tenth step a random one pauses for a second."""
    events = [{"ranks": [5], "slowdown": 1.3}, {"ranks": [9], "slowdown": 3}]
    choose = random.Random(seed)
    for step in range(9, MOST_STEPS, 10):
        events.append({"ranks": [choose.randint(1, 12)], "steps": [step, step + 1], "pause": 1})
    return {"name": "scripted", "seconds_per_row": 1e-3, "events": events}


class Reached(Exception):
    """Ends a run at the target accuracy."""


def train_to_target(cluster, seed):
    """The steps to the target, and the seconds of their rounds."""
    seconds = []

    def watch(metrics, model):
        seconds.append(metrics["round_seconds"])
        if accuracy(model) >= TARGET:
            raise Reached

    with suppress(Reached):
        model = MLP(784, 10, np.float32, nnx.Rngs(seed), hidden=128)
        cluster.train(model, optax.adam(0.01), MOST_STEPS, callback=watch)
        return MOST_STEPS, np.inf
    return len(seconds), sum(seconds)


print(f"rar uses {ALGORITHM}")
data, row_seconds = (
    (mnist.features, mnist.labels),
    1e-3 * read_trace(*traces, 12) if traces else None,
)
loss = traced_loss if traces else loss_fn
with crjax.Cluster(loss, data, SCHEMES[0], batch_size=1200, frozen=row_seconds) as cluster:
    for scheme in [x for x in SCHEMES if x.name in names] or SCHEMES:
        cluster.use(scheme=scheme)
        for seed in SEEDS:
            if not traces:
                cluster.use(delays=straggler_delays(seed))
            steps, seconds = train_to_target(cluster, seed)
            print(f"seed {seed}, {scheme.name}: {steps} steps, {seconds:.1f} s", flush=True)
