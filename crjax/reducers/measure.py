"""Fitting the time model to a short run on real ranks."""

import timeit

import jax
import numpy as np

from crjax.delays import Delays
from crjax.gradient.layout import PyTree
from crjax.reducers.on_ranks import OnRanks
from crjax.simulation.timing import TimeModel

ROUNDS = 20


def measure(star: OnRanks, params: PyTree) -> TimeModel:
    """The model has a free downlink, so a message's time here covers both ways."""
    workers, star.timed = star.problem.scheme.workers, True
    _median_round(star, params)
    # The first round only warms the caches.
    paces = np.array([seconds / max(rows, 1) for rows, seconds in star.timings()[workers:]])
    shift, dtype = float(paces.min()), star.problem.objective.dtype
    delays = Delays(shift=shift, rate=1 / max(float(paces.mean()) - shift, 1e-15))
    # Rounds that only pass messages.
    idle = {"loss_fn": lambda params, batch: params[0] * batch, "data": np.ones(workers)}
    star.problem = star.problem.changed(**idle, batch_size=None)
    star.delays, star.timed = Delays(), False
    sizes = sum(map(np.size, jax.tree.leaves(params))), 1
    whole, latency = (_median_round(star, np.zeros(size, dtype)) / workers for size in sizes)
    return TimeModel(delays, max(0.0, whole - latency), latency)


def _median_round(star: OnRanks, params: PyTree) -> float:
    steps = iter(range(ROUNDS))
    rounds = timeit.repeat(lambda: star.reduce(params, next(steps)), repeat=ROUNDS, number=1)
    return float(np.median(rounds))
