"""The cost of `reproducible`, and a check that its results are bitwise identical on any tree.

python experiments/benchmarks/reproducible.py {cost,bits} [MODEL ...]
"""

import hashlib
import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Semaphore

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
REPETITIONS, STRETCH_SECONDS = 15, 0.5
TREES = [  # a scheme, and its ranks' number of threads
    (crjax.MasterWorker(1), 1),
    (crjax.AllReduce(3), 8),
    (crjax.CodedReduce(3, workers=7), 2),
    (crjax.HedgedReduce(3, 2, 1), 4),
]


def classify(model, batch):
    return models.cross_entropy(model(batch[0]), batch[1])


def labelled(rows, *shape):
    return random.standard_normal((rows, *shape), "f"), random.integers(2, size=rows)


def workload(name):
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


def alternate(cluster, model, own, other):
    """Train in stretches that alternate with another thread's, and return each one's median round.

    `own` and `other` are the semaphores that let this thread and the other one run. Between
    stretches, this cluster's ranks are stopped, so that they use no core.
    """
    pids, stretches = [rank["pid"] for rank in cluster.ranks], [[]]

    def signal_all(number):
        for pid in pids:
            os.kill(pid, number)

    def watch(metrics, params):
        stretches[-1].append(metrics["round_seconds"])
        if len(stretches[-1]) > 5 and sum(stretches[-1]) > STRETCH_SECONDS:
            signal_all(signal.SIGSTOP)
            other.release()
            if len(stretches) > REPETITIONS:
                raise crjax.Stop
            own.acquire()
            signal_all(signal.SIGCONT)
            stretches.append([])

    own.acquire()
    cluster.train(model, ADAM, 10**9, callback=watch)
    return np.array([np.median(stretch[1:]) for stretch in stretches[1:]])


def cost(loss_fn, model, data, options):
    """Compare rounds with and without `reproducible`, on two workers with one core each."""
    scheme, first, second = crjax.HedgedReduce(2, 1, 1), Semaphore(1), Semaphore(0)
    with (
        crjax.Cluster(loss_fn, data, scheme, reproducible=True, **options) as exact,
        crjax.Cluster(loss_fn, data, scheme, **options) as usual,
        ThreadPoolExecutor() as threads,
    ):
        with_option = threads.submit(alternate, exact, model, own=first, other=second)
        without = threads.submit(alternate, usual, model, own=second, other=first)
        ours, plain = with_option.result(), without.result()
    return f"{1000 * np.median(plain):.1f} ms without; {spread(ours / plain)}"


def bits(loss_fn, model, data, options):
    """Digests of the trained model on each of `TREES`. They should all be equal."""
    digests = []
    for scheme, threads in TREES:
        os.environ["PJRT_NPROC"] = os.environ["OMP_NUM_THREADS"] = str(threads)
        result = crjax.train(loss_fn, model, ADAM, data, scheme, 5, reproducible=True, **options)
        arrays = jax.tree.leaves(nnx.state(result.params, (nnx.Param, nnx.BatchStat)))
        digest = hashlib.sha256(b"".join(np.asarray(x).tobytes() for x in arrays)).hexdigest()
        digests.append(f"{digest[:8]} on {scheme.workers}")
    return ", ".join(digests)


for name in sys.argv[2:] or ["linear", "mlp", "resnet", "language"]:
    measure = {"cost": cost, "bits": bits}[sys.argv[1]]
    loss_fn, model, data, options = workload(name)
    print(f"{name}:", measure(loss_fn, model, data, options), flush=True)
