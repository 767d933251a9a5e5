"""`crjax.simulate`: a whole run in one process, on a virtual clock."""

from collections.abc import Callable, Mapping
from typing import Any

import optax

from crjax.loss.problem import Problem
from crjax.options import ClusterOptions, ProblemOptions, TrainOptions, pick, takes
from crjax.pytrees import PyTree
from crjax.reducers.simulated import SimulatedReducer
from crjax.runs.result import Result
from crjax.runtime.fault_policy import FaultPolicy
from crjax.schemes import Scheme
from crjax.simulation.delays import read_delays
from crjax.simulation.timing import TimeModel
from crjax.training.trainer import Trainer


@takes(ProblemOptions, ClusterOptions, TrainOptions)
def simulate(
    loss_fn: Callable[..., PyTree],
    params: PyTree,
    optimizer: optax.GradientTransformation,
    data: PyTree,
    scheme: Scheme,
    steps: int | None = None,
    *,
    network: Mapping[str, float] | None = None,
    **options: Any,
) -> Result:
    """`train` in one process: the gradients are real, and the times are those of a time model.

    Args:
        loss_fn, params, optimizer, data, scheme, steps: as for `train`.
        network: how long messages take, as a dict like a config's `network` block. As there, a
            gradient takes 0.05 s unless `message_seconds` says otherwise.
        **options: as for `train`, where `delays` says how long the workers compute. No rank dies
            and nothing is sent, so `transport`, `survive_crashes`, `heal` and `hosts` do nothing.

    Returns:
        What `train` does, with `round_seconds` and `elapsed` on the virtual clock.

    Examples:
        >>> import crjax, numpy as np, optax
        >>> job = lambda w, x: (w - x) ** 2, 0.0, optax.sgd(0.5), np.arange(4.0)
        >>> trace = {"name": "trace", "seconds_per_row": 1.0, "slowdowns": [[1, 3], [2, 1]]}
        >>> result = crjax.simulate(
        ...     *job, crjax.MasterWorker(2), 2, delays=trace, network={"message_seconds": 0}
        ... )
        >>> print(result.params, [line["round_seconds"] for line in result.metrics])
        1.5 [6.0, 4.0]
    """
    problem = Problem(loss_fn, data, scheme, **pick(ProblemOptions, options))
    reducer = simulated_reducer(problem, ClusterOptions(**pick(ClusterOptions, options)), network)
    return Trainer(reducer, params, optimizer, steps=steps, **pick(TrainOptions, options)).run()


def simulated_reducer(
    problem: Problem, options: ClusterOptions, network: Mapping[str, float] | None
) -> SimulatedReducer:
    """The reducer of `simulate`."""
    model = TimeModel(
        read_delays(options.delays, problem.scheme.workers),
        network,
        seed=problem.seed,
        timeout_seconds=FaultPolicy.of(options).timeout_seconds,
    )
    return SimulatedReducer(problem, model)
