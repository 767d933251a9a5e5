"""`crjax train` and `crjax simulate`: a config's job, written to a run folder."""

import shlex
from collections.abc import Callable
from contextlib import closing
from typing import Any, Self

import jax
import numpy as np

from crjax.cli import interrupts
from crjax.cli.config import Config
from crjax.cli.display import Display, print_rows
from crjax.cli.measures import Measures
from crjax.cli.optimizers import make_optimizer
from crjax.cli.recorder import Recorder, status_after
from crjax.cli.schemes import build_scheme, time_model
from crjax.cli.summary import Summary
from crjax.cli.workload import Workload, build_workload
from crjax.cluster import Cluster
from crjax.coding.schemes import Scheme
from crjax.collective import machine
from crjax.collective.ranks import check_ranks, log
from crjax.collective.root import SURVIVAL
from crjax.collective.transports import choose_transport
from crjax.errors import InputError
from crjax.models import MODELS
from crjax.simulation.virtual import VirtualCluster
from crjax.training.loop import descend, first_state
from crjax.training.run_folder import new_folder_name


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
            check_ranks(scheme.workers, config.survive_crashes)
        real = None if simulate else choose_transport(config.transport, config.survive_crashes)
        self._transport = real or "simulated"
        if config.resume and not config.output:
            raise InputError("resume=true needs the run's folder. Add output=FOLDER.")
        self.workload = build_workload(config)
        self._cluster: Cluster | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._cluster:
            self._cluster.close()

    def run(self, config: Config, scheme: Scheme) -> None:
        optimizer = make_optimizer(config.optimizer, self.workload.params)
        start = first_state(self.workload.params, optimizer)
        summary, ending = Summary(scheme), None
        with Display(config.steps) as display:
            recorder = Recorder(config, self.workload, start, self._transport)
            try:
                print_rows(
                    _describe(config, self.workload, scheme) | {"transport": self._transport}
                )
                if config.resume:
                    print_rows({"resuming": f"at step {recorder.state.step}"})
                if recorder.state.step < config.steps:
                    self._descend(config, scheme, optimizer, recorder, [summary.add, display.step])
            except BaseException as error:
                ending = error
            with interrupts.deferred():
                if interrupts.terminated() and machine.seat():
                    log.warning(f"SIGTERM came. If mpirun sent it because a rank died: {SURVIVAL}")
                dead = list(self._cluster.dead) if self._cluster else []
                recorder.finish(ending, dead)
        print(f"\n{status_after(ending).capitalize()}.")
        rows = summary.rows(dead) | {"files": str(recorder.folder.path)}
        if ending and recorder.state.step:
            config_path = shlex.quote(str(recorder.folder.path / "config.yaml"))
            rows["to go on"] = f"crjax train {config_path} resume=true"
        print_rows(rows)
        if ending:
            raise ending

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
            self._cluster._pure_loss = not config.loss and config.model.name in MODELS
        return self._cluster

    def _descend(
        self,
        config: Config,
        scheme: Scheme,
        optimizer: Any,
        recorder: Recorder,
        watchers: list[Callable[[dict[str, Any]], None]],
    ) -> None:
        reducer = self._reducer(config, scheme)
        measures = Measures(config, self.workload, reducer)

        def on_ready() -> None:
            facts = {"ranks": reducer.ranks, "transport": reducer.transport}
            recorder.folder.write_manifest(status="running", **facts)

        job = reducer, optimizer, recorder.state, config.steps, self.workload.penalty
        with closing(descend(*job, on_ready)) as steps:
            for step in steps:
                metrics = step.metrics | measures(step)
                recorder.record(step, metrics)
                for watch in watchers:
                    watch(metrics)
                interrupts.check()


def cluster_options(config: Config) -> dict[str, Any]:
    own = config.model_dump(include={"delays", "transport", "timeout_seconds", "survive_crashes"})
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
