"""What `reproducible` costs, and that its bits stay the same.

python experiments/benchmarks/reproducible.py {cost,bits} [MODEL ...]
"""

import hashlib
import os
import signal
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
import jax
import language_model
import numpy as np
import optax
import resnet
from flax import nnx
from timing import spread

import crjax
from crjax import models

random, ADAM = np.random.default_rng(0), optax.adam(1e-3)
TREES = [
    (crjax.MasterWorker(1), 1),
    (crjax.AllReduce(3), 8),
    (crjax.CodedReduce(3, workers=7), 2),
    (crjax.HedgedReduce(3, 2, 1), 4),
]


def classify(model, batch):
    return models.cross_entropy(model(batch[0]), batch[1])


def labelled(rows, *shape):
    return random.standard_normal((rows, *shape), "f"), random.integers(2, size=rows)


def job(name):
    """A loss, a model, data and options: those of the examples, where there is one."""
    if name == "linear":
        return classify, models.Linear(5000, 1, "f", nnx.Rngs(0)), labelled(6552, 5000), {}
    if name == "mlp":
        model = models.MLP(784, 10, np.float32, nnx.Rngs(0))
        return classify, model, labelled(8192, 784), {"batch_size": 1024}
    if name == "resnet":
        options = {"batch_size": 128, "group_size": 32}
        return resnet.loss_fn, resnet.ResNet(), labelled(512, 32, 32, 3), options
    lines = random.integers(256, size=(512, language_model.LENGTH + 1))
    return language_model.loss_fn, language_model.Transformer(), lines, {"batch_size": 32}


def signal_all(cluster, number):
    for pid in pids[cluster]:
        os.kill(pid, number)


def median_round(cluster, model):
    def enough(metrics, params):
        if metrics["elapsed"] > 2 and metrics["step"] > 6:
            raise crjax.Stop

    signal_all(cluster, signal.SIGCONT)
    lines = cluster.train(model, ADAM, 10**9, callback=enough).metrics
    signal_all(cluster, signal.SIGSTOP)  # so that its idle ranks take nothing from the other
    return np.median([line["round_seconds"] for line in lines[2:]])


def cost(loss_fn, model, data, options):
    """On two workers, with a core each."""
    job = loss_fn, data, crjax.HedgedReduce(2, 1, 1)
    with (
        crjax.Cluster(*job, reproducible=True, **options) as ours,
        crjax.Cluster(*job, **options) as plain,
    ):
        pids.update({x: [rank["pid"] for rank in x.ranks] for x in (ours, plain)})
        turns = np.array([[median_round(x, model) for x in (ours, plain)] for _ in range(5)]).T
    return f"{1000 * np.median(turns[1]):.1f} ms without; {spread(turns[0] / turns[1])}"


def bits(loss_fn, model, data, options):
    digests = []
    for scheme, threads in TREES:
        os.environ["PJRT_NPROC"] = os.environ["OMP_NUM_THREADS"] = str(threads)
        result = crjax.train(loss_fn, model, ADAM, data, scheme, 5, reproducible=True, **options)
        arrays = jax.tree.leaves(nnx.state(result.params, (nnx.Param, nnx.BatchStat)))
        digest = hashlib.sha256(b"".join(np.asarray(x).tobytes() for x in arrays)).hexdigest()
        digests.append(f"{digest[:8]} on {scheme.workers}")
    return ", ".join(digests)


pids = {}
for name in sys.argv[2:] or ["linear", "mlp", "resnet", "language"]:
    print(f"{name}:", {"cost": cost, "bits": bits}[sys.argv[1]](*job(name)), flush=True)
