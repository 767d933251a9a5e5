"""Fits the time model to a short run on real ranks."""

import timeit

import jax
import jax.numpy as jnp
import numpy as np

from crjax.coding.placement import BLOCKS
from crjax.pytrees import PyTree
from crjax.reducers.mpi import MPIReducer
from crjax.simulation.delays import Delays
from crjax.simulation.timing import TimeModel

ROUNDS = 20
MESSAGES_IN_A_ROUND = 4  # with each child: the model, the sum, and an announcement of each


def measure(reducer: MPIReducer, params: PyTree, state: PyTree) -> TimeModel:
    """Measure the times of a row, of a call of the loss, and of messages.

    Args:
        reducer: started, with a scheme in which every worker is a child of the root. Its problem
            and its delays are replaced.
    """
    reducer.timed = True
    rows, seconds = _compute_times(reducer, params, state)
    model = reducer.prepare(params, state).objective.model
    call_seconds = min(_call_seconds(reducer, params, state, rows, seconds), seconds.min())
    seconds_per_row = (seconds - call_seconds) / rows
    shift = max(float(seconds_per_row.min()), 1e-15)
    rate = 1 / max(float(seconds_per_row.mean()) - shift, 1e-15)
    delays = Delays(shift=shift, rate=rate, call_seconds=float(call_seconds), interruptible=False)
    reducer.delays, reducer.timed = Delays(), False
    latency = _message_seconds(reducer, model.dtype, down=1, up=1)
    uplink = _message_seconds(reducer, model.dtype, down=1, up=model.size) - latency
    downlink = _message_seconds(reducer, model.dtype, down=model.size, up=1) - latency
    network = {
        "message_seconds": max(0.0, uplink),
        "latency_seconds": latency,
        "downlink_seconds": max(0.0, downlink),
        "control_seconds": latency / MESSAGES_IN_A_ROUND,
    }
    return TimeModel(delays, network)


def _compute_times(reducer: MPIReducer, params: PyTree, state: PyTree) -> np.ndarray:
    """The rows and the seconds of the workers' computations in some rounds."""
    reducer.reduce(params, 0, state)  # this round only warms the caches
    rounds = (reducer.reduce(params, step, state) for step in range(1, ROUNDS))
    times = (time for round in rounds for time in round.metrics["compute_times"])
    return np.array([(time.rows, time.seconds) for time in times if time.rows]).T


def _call_seconds(
    reducer: MPIReducer, params: PyTree, state: PyTree, rows: np.ndarray, seconds: np.ndarray
) -> float:
    """The fixed cost of a call, from these times and from those of a block for each worker."""
    problem = reducer.problem
    least = problem.scheme.workers * (problem.loss.group_size or 1)
    size = least * max(1, problem.sampler.size // (BLOCKS * least))
    if 2 * size > problem.sampler.size:
        return 0.0  # no claim is much shorter than a share
    reducer.problem = problem.changed(batch_size=size)
    few_rows, few_seconds = _compute_times(reducer, params, state)
    slope = (np.median(seconds) - np.median(few_seconds)) / (rows.mean() - few_rows.mean())
    return max(0.0, float(np.median(few_seconds) - max(0.0, slope) * few_rows.mean()))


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
