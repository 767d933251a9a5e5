"""`crjax train` and `crjax simulate`: a config's job, written to a run folder."""

from collections.abc import Generator
from contextlib import closing
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np

from crjax.cli.config import Config
from crjax.cli.config_file import dump_config
from crjax.cli.display import Display, print_rows
from crjax.cli.measures import Measures
from crjax.cli.optimizers import make_optimizer
from crjax.cli.schemes import build_scheme, time_model
from crjax.cli.summary import Summary
from crjax.cli.workload import Workload, build_workload
from crjax.cluster import Cluster
from crjax.coding.schemes import Scheme
from crjax.collective.ranks import check_given_ranks, log
from crjax.collective.transports import choose_transport
from crjax.gradient.layout import leaf_name
from crjax.simulation.virtual import VirtualCluster
from crjax.training.loop import descend, first_state
from crjax.training.run_folder import RunFolder, new_folder_name


def train(config: Config, stem: str, simulate: bool) -> None:
    scheme = build_scheme(config)
    with Runner(config, scheme, simulate) as runner:
        config.output = config.output or str(new_folder_name(stem))
        runner.run(config, scheme)


class Runner:
    """Runs a job, or the same job under several schemes on the same ranks."""

    def __init__(self, config: Config, scheme: Scheme, simulate: bool) -> None:
        self._simulate = simulate
        if not simulate:
            check_given_ranks(scheme.workers)
        self._transport = "simulated" if simulate else choose_transport(config.transport)
        self.workload = build_workload(config)
        self._cluster: Cluster | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._cluster:
            self._cluster.close()

    def run(self, config: Config, scheme: Scheme) -> None:
        assert config.output
        optimizer = make_optimizer(config.optimizer, self.workload.params)
        folder = RunFolder(Path(config.output).expanduser(), dump_config(config))
        print_rows(_describe(config, self.workload, scheme) | {"transport": self._transport})
        summary, status = Summary(scheme), "failed"
        try:
            folder.write_manifest(transport=self._transport, rows=len(self.workload.data.train[0]))
            steps = self._steps(config, scheme, optimizer, folder)
            with Display(config.steps) as display, closing(steps):
                for metrics in steps:
                    summary.add(metrics)
                    display.step(metrics)
            status = "finished"
        except KeyboardInterrupt:
            status = "interrupted"
            raise
        finally:
            folder.close(status)
            print(f"\n{status.capitalize()}.")
            print_rows(summary.rows() | {"files": str(folder.path)})

    def virtual_cluster(self, config: Config, scheme: Scheme) -> VirtualCluster:
        job = self.workload.loss_fn, self.workload.data.train, scheme
        return VirtualCluster(
            *job, model=time_model(config, scheme.workers), **_gradient_options(config)
        )

    def _reducer(self, config: Config, scheme: Scheme) -> Cluster | VirtualCluster:
        if self._simulate:
            return self.virtual_cluster(config, scheme)
        if self._cluster:
            self._cluster.use(scheme=scheme)
        else:
            log.info("Starting %d ranks", scheme.workers + 1)
            job = self.workload.loss_fn, self.workload.data.train, scheme
            self._cluster = Cluster(*job, **cluster_options(config))
        return self._cluster

    def _steps(
        self, config: Config, scheme: Scheme, optimizer: Any, folder: RunFolder
    ) -> Generator[dict[str, Any], None, None]:
        work, data = self.workload, self.workload.data
        if extras := data.scaling | ({} if data.classes is None else {"classes": data.classes}):
            folder.save_arrays("preprocessing.npz", extras)
        reducer = self._reducer(config, scheme)
        measures = Measures(config, work, reducer)
        state = first_state(work.params, optimizer)

        def on_ready() -> None:
            folder.write_manifest(status="running", ranks=reducer.ranks)

        try:
            for step in descend(reducer, optimizer, state, config.steps, work.penalty, on_ready):
                metrics = step.metrics | measures(step)
                folder.log(metrics)
                state = step.after
                yield metrics
        finally:
            leaves = jax.tree.leaves_with_path(state.params)
            folder.save_arrays("params.npz", {leaf_name(path): leaf for path, leaf in leaves})


def cluster_options(config: Config) -> dict[str, Any]:
    own = config.model_dump(include={"delays", "transport", "timeout_seconds"})
    return own | _gradient_options(config)


def _gradient_options(config: Config) -> dict[str, Any]:
    # A user's loss was checked with the workload, before any rank started.
    return {"batch_size": config.batch_size, "seed": config.seed, "check_loss": False}


def _describe(config: Config, workload: Workload, scheme: Scheme) -> dict[str, str]:
    data = workload.data
    x = data.train[0]
    task = "regression" if data.classes is None else f"{len(data.classes)} classes"
    test = f" and {len(data.test[0]):,} test" if data.test else ""
    size = sum(np.size(leaf) for leaf in jax.tree.leaves(workload.params))
    return {
        "data": f"{config.data.name or config.data.path}: {len(x):,} training{test} rows, "
        f"{x[0].size:,} features, {task}",
        **({"read as": "; ".join(workload.notes)} if workload.notes else {}),
        "model": f"{config.model.name}, {size:,} parameters in {config.dtype}",
        "scheme": f"{scheme}: {scheme.workers} workers, load {scheme.load}",
    }
