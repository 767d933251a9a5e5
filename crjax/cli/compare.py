"""`crjax compare`: a sweep over the schemes, with a table of their times."""

import itertools
import math
from contextlib import closing
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from crjax import schemes
from crjax.cli.config.factories import user_code
from crjax.cli.config.grid import Combination
from crjax.cli.config.optimizers import DEFAULT_LEARNING_RATE, learning_rate
from crjax.cli.config.schema import Config
from crjax.cli.config.schemes import block_of, build_scheme, scheme_from
from crjax.cli.config.workload import Workload, build_workload
from crjax.cli.display import describe_scheme, print_rows, print_table
from crjax.cli.plots.comparisons import PlotOptions
from crjax.cli.plots.plot import plot
from crjax.cli.shared_ranks import untimed_reducer
from crjax.cli.sweep import Sweep
from crjax.cli.sweep_table import Target, summary
from crjax.cli.train import describe_workload
from crjax.errors import InputError, NotFinite
from crjax.options import RunOptions, checked_folder
from crjax.runs.folder import new_folder_name
from crjax.runs.stored_run import StoredRun, holds_run
from crjax.training.options import CheckedOptions
from crjax.training.progress import duration

SEARCH_STEPS = 30


class _SchemeRun(Combination):
    """A run that is named after its scheme."""

    @property
    def name(self) -> str:
        return self.swept["scheme.name"]


def compare(config: Config, stem: str, simulate: bool) -> bool:
    """Run the config under each scheme, on the same ranks. Returns whether all have finished."""
    if config.heal and not simulate:
        raise InputError("compare runs schemes that cannot heal. Say heal=false.")
    if 0 in (config.steps, config.epochs):
        raise InputError("compare needs at least one step. Raise steps or epochs.")
    hedged_first, config.scheme.name = config.scheme.name == "hr", "cr"
    with user_code():
        workload = build_workload(config, simulate=simulate)
    assert isinstance(workload.scheme, schemes.CodedReduce)
    listed = five_schemes(workload.scheme)
    hedged = scheme_from(config.scheme.model_copy(update={"name": "hr"}))
    listed.insert(0 if hedged_first else 1, hedged)
    if config.reproducible:
        listed = [scheme.with_plain_sums() for scheme in listed if scheme.exact]
    compared = {scheme.name: scheme for scheme in listed}
    print_rows(describe_workload(workload))
    output = checked_folder("output", config.output or new_folder_name(f"{stem}-compare"))

    def build(variant: Config) -> Workload:
        """The same data and first parameters for every scheme, even if they are not seeded."""
        return replace(workload, config=variant, scheme=build_scheme(variant))

    def config_of(run: Combination) -> Config:
        variant = config.model_copy(deep=True)
        variant.scheme = block_of(compared[run.name], config.scheme)
        if run.name == "sgd":
            earlier = StoredRun(output / "sgd").config if holds_run(output / "sgd") else None
            variant.optimizer.learning_rate = (
                earlier["optimizer"]["learning_rate"]
                if earlier
                else _tuned_schedule(build(variant.model_copy(deep=True)))
            )
        return variant

    grid = [_SchemeRun({"scheme.name": name}, []) for name in compared]
    sweep = Sweep(output, grid, config_of, simulate, build)
    with closing(sweep):
        is_complete = sweep.run()
    if is_complete:
        _print_results({x: StoredRun(output / name) for name, x in compared.items()})
        plot([str(output)], PlotOptions())
    return is_complete


def five_schemes(tree: schemes.CodedReduce) -> list[schemes.Scheme]:
    """The tree, and the baselines with as many workers and the same share of stragglers."""
    workers = tree.workers
    spared = min(1, tree.fanout - 1) if tree.has_custom_code else tree.stragglers
    stragglers = max(spared, workers * spared // tree.fanout)
    return [
        tree,
        schemes.GradientCoding(workers, stragglers, "cyclic" if tree.code == "cyclic" else "auto"),
        schemes.MasterWorker(workers),
        schemes.AllReduce(workers),
        schemes.IgnoreStragglers(workers, stragglers),
    ]


def _tuned_schedule(workload: Workload) -> dict[str, Any]:
    """The c₁/(t+c₂) schedule that ends lowest in short simulated runs around the config's rate."""
    variant = workload.config
    reducer = untimed_reducer(variant, workload.problem())
    length = CheckedOptions(steps=variant.steps, epochs=variant.epochs)
    total = length.total_steps(reducer.problem.sampler)
    steps = min(total, SEARCH_STEPS)
    rate = learning_rate(variant.optimizer.learning_rate or DEFAULT_LEARNING_RATE)
    rate = float(rate(np.arange(total)).max()) if callable(rate) else rate
    # Only the loss is needed. A step reports it before its update, so the final one takes a
    # further step.
    options = asdict(RunOptions(steps=steps + 1)) | {"progress": False}
    options |= dict.fromkeys(["output", "start", "validation", "evaluate", "callback"])

    def final_loss(schedule: dict[str, Any]) -> float:
        variant.optimizer.learning_rate = schedule
        try:
            with user_code():
                loss = workload.trainer(reducer, **options).run().metrics[-1]["loss"]
        except NotFinite:
            return math.inf
        return loss if math.isfinite(loss) else math.inf

    grid = [
        {"name": "inverse_time", "c1": factor * rate * c2, "c2": c2}
        for factor, c2 in itertools.product((0.5, 1, 2), (total / 10, total, total * 10))
    ]
    print_rows({"tuning": f"sgd's c1 and c2, in {len(grid)} simulated runs of {steps} steps"})
    return min(grid, key=final_loss)


def _print_results(runs: dict[schemes.Scheme, StoredRun]) -> None:
    # The best loss of the worst run, with a margin for rounding, is one that every scheme reaches.
    worst = max(np.nanmin([line["loss"] for line in run.metrics]) for run in runs.values())
    target = Target("loss", worst + 1e-4 * abs(worst))
    results = {scheme: summary(run, target) for scheme, run in runs.items()}
    first, best = next(iter(results.items()))
    print_table(
        [
            "scheme",
            "load",
            "mean round",
            "final loss",
            f"time to {target.value:.4g}",
            f"{first.name}'s speed-up",
        ],
        [
            [
                describe_scheme(scheme),
                f"{float(scheme.load):.4f}",
                duration(result["round_seconds"]),
                f"{result['loss']:.4g}",
                duration(result["seconds_to_target"]),
                f"{result['seconds_to_target'] / best['seconds_to_target']:.2f}×"
                if best["seconds_to_target"]
                else "-",
            ]
            for scheme, result in results.items()
        ],
    )
