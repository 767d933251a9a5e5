"""Fits the time model to a short run on real ranks."""

import timeit

import jax
import jax.numpy as jnp
import numpy as np

from crjax.pytrees import PyTree
from crjax.reducers.mpi import MPIReducer
from crjax.simulation.delays import Delays
from crjax.simulation.timing import TimeModel

ROUNDS = 20


def measure(reducer: MPIReducer, params: PyTree, state: PyTree) -> TimeModel:
    """Measure the times to compute a row and to send a model or a sum.

    Args:
        reducer: started, with a scheme in which every worker is a child of the root. Its problem
            and its delays are replaced.
    """
    reducer.timed = True
    reducer.reduce(params, 0, state)  # this round only warms the caches
    rounds = (reducer.reduce(params, step, state) for step in range(1, ROUNDS))
    times = [time for round in rounds for time in round.metrics["compute_times"]]
    seconds_per_row = np.array([time.seconds / max(time.rows, 1) for time in times])
    shift = float(seconds_per_row.min())
    delays = Delays(shift=shift, rate=1 / max(float(seconds_per_row.mean()) - shift, 1e-15))
    model = reducer.prepare(params, state).objective.model
    reducer.delays, reducer.timed = Delays(), False
    latency = _message_seconds(reducer, model.dtype, down=1, up=1)
    uplink = _message_seconds(reducer, model.dtype, down=1, up=model.size) - latency
    downlink = _message_seconds(reducer, model.dtype, down=model.size, up=1) - latency
    network = {
        "message_seconds": max(0.0, uplink),
        "latency_seconds": latency,
        "downlink_seconds": max(0.0, downlink),
    }
    return TimeModel(delays, network)


def _message_seconds(reducer: MPIReducer, dtype: np.dtype, down: int, up: int) -> float:
    """The time for one worker to get `down` numbers and return `up`, with nothing to compute."""

    def loss_fn(params: jax.Array, batch: jax.Array, state: jax.Array) -> PyTree:
        return params * batch, jnp.broadcast_to(params, up)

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
    params, state, steps = np.zeros((), dtype), np.zeros(down, dtype), iter(range(ROUNDS))
    times = timeit.repeat(
        lambda: reducer.reduce(params, next(steps), state), repeat=ROUNDS, number=1
    )
    return float(np.median(times)) / workers
