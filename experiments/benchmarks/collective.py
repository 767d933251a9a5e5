"""Rounds of `crjax.Collective` over those of `Cluster`, which alternate on the same ranks.

mpirun --oversubscribe --bind-to none -n 7 python collective.py
"""

import itertools
import os
import time
import timeit
from functools import cache, partial

from crjax.host import machine

machine.limit_threads()

import jax  # noqa: E402
import numpy as np  # noqa: E402
from timing import spread  # noqa: E402

import crjax  # noqa: E402
from crjax.launch.under_mpirun import on_workers, serve_if_worker  # noqa: E402

ROWS, FEATURES, OUTPUTS, REPETITIONS, ROUNDS = 12_000, 1000, (1, 50), 41, 8
rank, ranks = machine.world_rank()
SCHEMES = {
    "cr": crjax.CodedReduce(2, workers=ranks - 1),
    "hr": crjax.HedgedReduce(2, workers=ranks - 1),
}
ALL_CORES = os.sched_getaffinity(0)
data = np.random.default_rng(0).standard_normal((ROWS, FEATURES), np.float32)


def loss_fn(w, x):
    return ((x @ w - 1) ** 2).sum(axis=1)


@jax.jit
def weighted_sum(w, x, weights):
    return jax.value_and_grad(lambda w: weights @ loss_fn(w, x))(w)


@cache
def collective(name):
    return crjax.Collective(SCHEMES[name], np.array_split(data, ranks)[rank])


def collective_round(name, is_bound, w=None):
    """Run on every rank. `Cluster` binds ranks to cores, which `Collective` leaves to the user."""
    bound_to, tree, seconds = os.sched_getaffinity(0), collective(name), []
    os.sched_setaffinity(0, bound_to if is_bound else ALL_CORES)
    began = time.perf_counter()
    for _ in tree.steps(ROUNDS):
        tree.reduce(weighted_sum, w)
        seconds.append(time.perf_counter() - began)
        began = time.perf_counter()
    os.sched_setaffinity(0, bound_to)
    return None if rank else np.median(seconds[2:])


def cluster_round(cluster, w):
    return np.median(timeit.repeat(lambda: cluster.value_and_grad(w), repeat=ROUNDS, number=1)[2:])


serve_if_worker()
# The transport that Collective takes by default. It is also one whose late senders never block.
with crjax.Cluster(loss_fn, data, SCHEMES["cr"], transport="mpi4py") as cluster:
    for name, outputs in itertools.product(SCHEMES, OUTPUTS):
        cluster.use(scheme=SCHEMES[name])
        w, times = np.zeros((FEATURES, outputs), np.float32), []
        for _ in range(REPETITIONS):
            times.append([cluster_round(cluster, w)])
            for is_bound in True, False:
                on_workers(partial(collective_round, name, is_bound))
                times[-1].append(collective_round(name, is_bound, w))
        references, bound, unbound = np.transpose(times)
        text = f"bound {spread(bound / references)}, unbound {spread(unbound / references)}"
        print(f"{name}, {w.size:,}: {np.median(references) * 1e3:.1f} ms, {text}", flush=True)
