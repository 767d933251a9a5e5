"""Mean rounds under a trace, on real ranks and in `crjax.simulate`.

mpirun --oversubscribe --bind-to none -n 21 python simulated_against_real.py TRACE.csv
"""

import sys

from open_mpi_algorithms import use_algorithm

from crjax.launch.under_mpirun import serve_if_worker

use_algorithm("basic_linear")  # the fastest here, by allreduce_algorithms.py
serve_if_worker()

import numpy as np  # noqa: E402
import optax  # noqa: E402

import crjax  # noqa: E402

WORKERS, ROWS, FEATURES, STEPS = 20, 3200, 500, 30
SCHEMES = crjax.AllReduce(WORKERS), crjax.CodedReduce(4, 2, 1), crjax.HedgedReduce(4, 2, 1)
delays = {"name": "trace", "seconds_per_row": 0.5 * WORKERS / ROWS, "path": sys.argv[1]}
random = np.random.default_rng(0)
data = tuple(random.standard_normal(shape, np.float32) for shape in [(ROWS, FEATURES), ROWS])
start, optimizer = np.zeros(FEATURES, np.float32), optax.sgd(0.01)


def loss_fn(w, batch):
    return (batch[0] @ w - batch[1]) ** 2


def mean_round(result):
    return np.mean([line["round_seconds"] for line in result.metrics])


with crjax.Cluster(loss_fn, data, SCHEMES[0], delays=delays) as cluster:
    for scheme in SCHEMES:
        cluster.use(scheme=scheme)
        real = mean_round(cluster.train(start, optimizer, STEPS))
        job = loss_fn, start, optimizer, data, scheme, STEPS
        simulated = mean_round(crjax.simulate(*job, delays=delays, network={"message_seconds": 0}))
        print(f"{scheme.name}: {real:.3f} s, simulated {simulated:.3f} s, {simulated / real:.3f}")
