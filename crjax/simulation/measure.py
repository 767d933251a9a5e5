"""Fitting the time model to a short run on real ranks."""

import time
from typing import Any

import jax
import numpy as np

from crjax.cluster import Cluster
from crjax.coding.schemes import MasterWorker
from crjax.delays import Delays
from crjax.gradient.layout import PyTree
from crjax.simulation.timing import TimeModel

ROUNDS = 20


class _TimedCluster(Cluster):
    _timed = True

    def median_round(self, params: PyTree) -> float:
        seconds = []
        for step in range(ROUNDS):
            began = time.perf_counter()
            self.value_and_grad(params, step)
            seconds.append(time.perf_counter() - began)
        return float(np.median(seconds))

    def paces(self) -> np.ndarray:
        """Seconds per row in each computation, after the first round has warmed the caches."""
        with self._talking() as ranks:
            timings = ranks.root.timings()[self.scheme.workers :]
        return np.array([seconds / max(rows, 1) for rows, seconds in timings])

    def idle_round(self, size: int) -> float:
        """A round that only passes messages, of `size` numbers."""
        self._timed = False
        self.use(
            lambda params, batch: params[0] * batch,
            np.ones(self.scheme.workers),
            batch_size=None,
            delays=None,
        )
        return self.median_round(np.zeros(size, self.objective.dtype))


def measure(loss_fn: Any, params: PyTree, data: PyTree, workers: int, **options: Any) -> TimeModel:
    """The model has a free downlink, so a message's time here covers both ways."""
    with _TimedCluster(loss_fn, data, MasterWorker(workers), **options) as cluster:
        cluster.median_round(params)
        paces = cluster.paces()
        whole = cluster.idle_round(sum(map(np.size, jax.tree.leaves(params)))) / workers
        latency = cluster.idle_round(1) / workers
    shift = float(paces.min())
    delays = Delays(shift=shift, rate=1 / max(float(paces.mean()) - shift, 1e-15))
    return TimeModel(delays, max(0.0, whole - latency), latency)
