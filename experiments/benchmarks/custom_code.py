"""Rounds of a repetition code that is written as a `crjax.Code`, over those of the built-in one.

mpirun --oversubscribe --bind-to none -n 7 python custom_code.py
"""

import itertools
import timeit

from crjax.launch.under_mpirun import serve_if_worker

serve_if_worker()

import numpy as np  # noqa: E402
from timing import spread  # noqa: E402

import crjax  # noqa: E402

ROWS, FEATURES, OUTPUTS, REPETITIONS, ROUNDS = 3000, 1000, (1, 50), 41, 25


class Pairs(crjax.Code):
    def matrix(self, children):
        return np.repeat(np.eye(children // 2), 2, axis=0)


def loss_fn(w, x):
    return ((x @ w - 1) ** 2).sum(axis=1)


def median_round(cluster, scheme, w):
    cluster.use(scheme=scheme)
    return np.median(timeit.repeat(lambda: cluster.value_and_grad(w), repeat=ROUNDS, number=1)[5:])


PAIRS = {
    "gc": [crjax.GradientCoding(6, 1, code) for code in ("repetition", Pairs())],
    "cr": [crjax.CodedReduce(2, 2, 1, code) for code in ("repetition", Pairs())],
}
data = np.random.default_rng(0).standard_normal((ROWS, FEATURES), np.float32)
with crjax.Cluster(loss_fn, data, PAIRS["gc"][0], check_loss=False) as cluster:
    for name, outputs in itertools.product(PAIRS, OUTPUTS):
        w = np.zeros((FEATURES, outputs), np.float32)
        times = [[median_round(cluster, x, w) for x in PAIRS[name]] for _ in range(REPETITIONS)]
        built_in, custom = np.transpose(times)
        text = f"{np.median(built_in) * 1e3:.1f} ms, {spread(custom / built_in)}"
        print(f"{name}, {w.size:,} parameters: {text}", flush=True)
