"""`crjax compare`: one job under every scheme."""

import itertools
import math
from collections import deque
from contextlib import closing
from pathlib import Path

import numpy as np

from crjax import schemes
from crjax.cli.config.optimizers import DEFAULT_LEARNING_RATE, learning_rate, make_optimizer
from crjax.cli.config.schema import Config, SchemeConfig
from crjax.cli.config.schemes import build_scheme, scheme_from, time_model
from crjax.cli.config.workload import make_problem
from crjax.cli.display import describe_scheme, name_scheme, print_rows, print_table
from crjax.cli.measures import Measures
from crjax.cli.plots.plot import plot
from crjax.cli.plots.stored import StoredRun
from crjax.cli.train import Runner, describe_job
from crjax.errors import InputError
from crjax.runtime.simulated_reducer import SimulatedReducer
from crjax.training.evaluation_point import evaluation_point
from crjax.training.loop import descend, first_state
from crjax.training.progress import duration
from crjax.training.storage.folder import check_unused, new_folder_name

SEARCH_STEPS = 30


def compare(config: Config, stem: str, simulate: bool) -> None:
    if config.heal and not simulate:
        raise InputError("compare runs schemes that cannot heal. Say heal=false.")
    hedged_first, config.scheme.name = config.scheme.name == "hr", "cr"
    tree = build_scheme(config)
    assert isinstance(tree, schemes.CodedReduce)
    rivals = five_schemes(tree)
    hedged = scheme_from(config.scheme.model_copy(update={"name": "hr"}))
    rivals.insert(0 if hedged_first else 1, hedged)
    if config.reproducible:
        rivals = [scheme.with_plain_sums() for scheme in rivals if scheme.exact]
    with closing(Runner(config, tree, simulate)) as runner:
        output = Path(config.output or new_folder_name(f"{stem}-compare")).expanduser()
        for folder in (output, *(output / scheme.name for scheme in rivals)):
            if not config.resume:
                check_unused(folder)
        print_rows(describe_job(config, runner.workload))
        for scheme in rivals:
            print_rows({"running": name_scheme(scheme)})
            job = config.model_copy(deep=True)
            job.scheme, job.output = SchemeConfig(**scheme.to_config()), str(output / scheme.name)
            if not scheme.exact:
                job.optimizer.learning_rate = _tune(runner, job, scheme)
            runner.run(job, scheme, quiet=True)
    _print_results([StoredRun(output / scheme.name) for scheme in rivals])
    plot([str(output)])


def five_schemes(tree: schemes.CodedReduce) -> list[schemes.Scheme]:
    """The tree, and the baselines with as many workers and the same share of stragglers."""
    workers = tree.workers
    stragglers = max(tree.stragglers, workers * tree.stragglers // tree.fanout)
    return [
        tree,
        schemes.GradientCoding(workers, stragglers, "cyclic" if tree.code == "cyclic" else "auto"),
        schemes.MasterWorker(workers),
        schemes.AllReduce(workers),
        schemes.IgnoreStragglers(workers, stragglers),
    ]


def _tune(runner: Runner, job: Config, scheme: schemes.Scheme) -> dict[str, str | float]:
    """The c₁/(t+c₂) schedule that ends lowest in short simulated runs around the job's rate."""
    work, steps = runner.workload, min(job.steps, SEARCH_STEPS)
    rate = learning_rate(job.optimizer.learning_rate or DEFAULT_LEARNING_RATE)
    rate = float(rate(np.arange(job.steps)).max()) if callable(rate) else rate
    reducer = SimulatedReducer(make_problem(job, work, scheme), time_model(job, scheme.workers))
    measures = Measures(job, work, reducer.problem)

    def final_objective(schedule: dict[str, str | float]) -> float:
        block = job.optimizer.model_copy(update={"learning_rate": schedule})
        optimizer = work.ties.optimizer(make_optimizer(block))
        start = first_state(work.params, optimizer, work.state)
        run = descend(reducer, optimizer, start, steps, work.penalty, work.follow)
        (last,) = deque(run, maxlen=1)
        params = evaluation_point(last.after.params, last.after.optimizer)
        objective = measures.objective(last.prepared, last.after._replace(params=params))
        return objective if math.isfinite(objective) else math.inf

    grid: list[dict[str, str | float]] = [
        {"name": "inverse_time", "c1": factor * rate * c2, "c2": c2}
        for factor, c2 in itertools.product(
            (0.5, 1, 2), (job.steps / 10, job.steps, job.steps * 10)
        )
    ]
    print_rows({"tuning": f"its c1 and c2, in {len(grid)} simulated runs of {steps} steps"})
    return min(grid, key=final_objective)


def _print_results(runs: list[StoredRun]) -> None:
    # The best loss of the worst run, with room for rounding: every scheme gets there.
    target = max(np.nanmin(run.series("loss")[1]) for run in runs)
    target += 1e-4 * abs(target)
    times = [run.seconds_to(target) for run in runs]
    rounds = [run.series("round_seconds")[1].mean() for run in runs]
    speed_up = f"{runs[0].scheme.name}'s speed-up"
    print_table(
        ["scheme", "load", "mean round", "final loss", f"time to {target:.4g}", speed_up],
        [
            [
                describe_scheme(run.scheme),
                f"{float(run.scheme.load):.4f}",
                duration(seconds),
                f"{run.lines[-1]['loss']:.4g}",
                duration(time),
                f"{time / times[0]:.2f}×" if times[0] else "-",
            ]
            for run, seconds, time in zip(runs, rounds, times, strict=True)
        ],
    )
