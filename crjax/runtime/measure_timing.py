"""Fits the time model to a short run on real ranks."""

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


def measure(reducer: MPIReducer, params: PyTree, state: PyTree) -> TimeModel:
    """Measure the times to compute a row and to send a model or a sum.

    Args:
        reducer: started, with a scheme in which every worker is a child of the root. Its problem
            and its delays are replaced.
    """
    workers, reducer.timed = reducer.problem.scheme.workers, True
    _median_round_seconds(reducer, params, state)
    times = reducer.compute_times()[workers:]  # the first round only warms the caches
    seconds_per_row = np.array([seconds / max(rows, 1) for rows, seconds in times])
    shift = float(seconds_per_row.min())
    delays = Delays(shift=shift, rate=1 / max(float(seconds_per_row.mean()) - shift, 1e-15))
    model = reducer.prepare(params, state).objective.model
    reducer.delays, reducer.timed = Delays(), False
    uplink = _uplink_seconds(reducer, model.dtype, size=model.size)
    latency = _uplink_seconds(reducer, model.dtype, size=1)
    model_sized_upload = pickle.dumps(partial(len, bytes(model.size * model.dtype.itemsize)))
    downlink = _median_seconds(lambda: reducer.broadcast(model_sized_upload)) / workers
    return TimeModel(delays, max(0.0, uplink - latency), latency, downlink_seconds=downlink)


def _uplink_seconds(reducer: MPIReducer, dtype: np.dtype, size: int) -> float:
    """The time for one worker to send `size` numbers, from rounds with nothing to compute."""

    def loss_fn(params: jax.Array, batch: jax.Array) -> tuple[jax.Array, jax.Array]:
        return params * batch, jnp.broadcast_to(params, size)

    workers = reducer.problem.scheme.workers
    reducer.problem = reducer.problem.changed(
        loss_fn=loss_fn,
        data=np.ones(workers),
        has_aux=True,
        check_loss=False,
        batch_size=None,
        group_size=None,
        frozen=None,
    )
    return _median_round_seconds(reducer, params=np.zeros((), dtype)) / workers


def _median_round_seconds(reducer: MPIReducer, params: PyTree, state: PyTree = None) -> float:
    steps = iter(range(ROUNDS))
    return _median_seconds(lambda: reducer.reduce(params, next(steps), state))


def _median_seconds(action: Callable[[], object]) -> float:
    return float(np.median(timeit.repeat(action, repeat=ROUNDS, number=1)))
