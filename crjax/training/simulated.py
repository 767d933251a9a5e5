"""`crjax.simulate`: a whole run in one process, on a virtual clock."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from typing import Any

import optax

from crjax.errors import InputError, suggestion
from crjax.gradient.layout import PyTree
from crjax.gradient.problem import Problem
from crjax.runtime.call_arguments import checked_timeout
from crjax.runtime.simulated_reducer import SimulatedReducer
from crjax.schemes import Scheme
from crjax.simulation.delays import read_delays
from crjax.simulation.timing import TimeModel, read_network
from crjax.training.from_python import train_on
from crjax.training.options import RunOptions, checked_output, checked_start
from crjax.training.result import Result

_PROBLEM_OPTIONS = [
    x.name for x in fields(Problem) if x.kw_only and x.init and x.name != "epoch_start"
]
_RUN_OPTIONS = [field.name for field in fields(RunOptions)]
_TRAINING_OPTIONS = ["state", "update_state", "trainable", "validation", "callback", "progress"]
_RANK_OPTIONS = ["timeout_seconds", "transport", "survive_crashes", "heal", "hosts"]


def simulate(
    loss_fn: Callable[..., PyTree],
    params: PyTree,
    optimizer: optax.GradientTransformation,
    data: PyTree,
    scheme: Scheme,
    steps: int | None = None,
    *,
    delays: Mapping[str, Any] | None = None,
    network: Mapping[str, float] | None = None,
    **options: Any,
) -> Result:
    """`train` in one process: the gradients are real, and the times are those of a time model.

    Args:
        loss_fn, params, optimizer, data, scheme, steps: as for `train`.
        delays: how long the workers compute, as a dict like a config's `delays` block.
        network: how long messages take, as a dict like a config's `network` block. As there, a
            gradient takes 0.05 s unless `message_seconds` says otherwise.
        **options: as for `train`. No rank dies and nothing is sent, so `transport`,
            `survive_crashes`, `heal` and `hosts` change nothing.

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
    known = [*_PROBLEM_OPTIONS, *_RUN_OPTIONS, *_TRAINING_OPTIONS, *_RANK_OPTIONS]
    for name in options.keys() - known:
        raise InputError(f"simulate has no option {name}. {suggestion(name, known)}")

    def given(names: Iterable[str]) -> dict[str, Any]:
        return {name: options[name] for name in names if name in options}

    problem = Problem(loss_fn, data, scheme, **given(_PROBLEM_OPTIONS))
    model = TimeModel(
        read_delays(delays, problem.scheme.workers),
        **read_network(network),
        seed=problem.seed,
        timeout_seconds=checked_timeout(options.get("timeout_seconds", TimeModel.timeout_seconds)),
    )
    folders: dict[str, Any] = {
        "start": checked_start(options.get("start")),
        "output": checked_output(options.get("output")),
    }
    run = RunOptions(steps=steps, **given(_RUN_OPTIONS) | folders)
    reducer = SimulatedReducer(problem, model)
    return train_on(reducer, params, optimizer, run, **given(_TRAINING_OPTIONS))
