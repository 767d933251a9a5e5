"""Fitting the time model to a short run on real ranks."""

import pickle
import timeit
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from crjax.gradient.layout import PyTree
from crjax.runtime.mpi_reducer import MPIReducer
from crjax.simulation.delays import Delays
from crjax.simulation.timing import TimeModel

ROUNDS = 20


def measure(star: MPIReducer, params: PyTree, state: PyTree) -> TimeModel:
    workers, star.timed = star.problem.scheme.workers, True
    _median_round(star, params, state)
    # The first round only warms the caches.
    paces = np.array([seconds / max(rows, 1) for rows, seconds in star.timings()[workers:]])
    objective = star.prepare(params, state).objective
    shift, dtype = float(paces.min()), objective.dtype
    delays = Delays(shift=shift, rate=1 / max(float(paces.mean()) - shift, 1e-15))
    star.delays, star.timed = Delays(), False
    size = objective.model.size
    whole, latency = (_uplink_seconds(star, np.zeros((), dtype), n) for n in (size, 1))
    parcel = pickle.dumps(partial(len, bytes(size * dtype.itemsize)))
    downlink = _median(lambda: star.broadcast(parcel)) / workers
    return TimeModel(delays, max(0.0, whole - latency), latency, downlink_seconds=downlink)


def _uplink_seconds(star: MPIReducer, params: np.ndarray, size: int) -> float:
    """From rounds with no work, in which one number goes down and `size` come back."""

    def loss_fn(params: jax.Array, batch: jax.Array) -> tuple[jax.Array, jax.Array]:
        return params * batch, jnp.broadcast_to(params, size)

    workers = star.problem.scheme.workers
    idle = {"loss_fn": loss_fn, "data": np.ones(workers), "has_aux": True, "check_loss": False}
    star.problem = star.problem.changed(**idle, batch_size=None, group_size=None, frozen=None)
    return _median_round(star, params) / workers


def _median_round(star: MPIReducer, params: PyTree, state: PyTree = None) -> float:
    steps = iter(range(ROUNDS))
    return _median(lambda: star.reduce(params, next(steps), state))


def _median(action: Callable[[], object]) -> float:
    return float(np.median(timeit.repeat(action, repeat=ROUNDS, number=1)))
