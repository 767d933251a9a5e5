"""`crjax train` and `crjax simulate`: a config's job, written to a run folder."""

import hashlib
import shlex
from contextlib import closing
from pathlib import Path
from typing import Any

import jax
import numpy as np

from crjax.cli.display import Display, print_rows
from crjax.cli.measures import Measures
from crjax.cli.summary import Summary
from crjax.coding.schemes import Scheme
from crjax.collective.root import SURVIVAL
from crjax.config.loading import dump_config
from crjax.config.optimizers import make_optimizer
from crjax.config.schema import Config
from crjax.config.schemes import build_scheme, time_model
from crjax.config.workload import Workload, build_workload, make_problem
from crjax.errors import InputError, log
from crjax.host import machine
from crjax.reducers.on_ranks import OnRanks
from crjax.reducers.problem import Problem
from crjax.reducers.virtual import Virtual
from crjax.runs import interrupts
from crjax.runs.folder import RunFolder, new_folder_name
from crjax.runs.recorder import Recorder, status_after
from crjax.training.loop import first_state


def train(config: Config, stem: str, simulate: bool) -> None:
    scheme = build_scheme(config)
    with closing(Runner(config, scheme, simulate)) as runner:
        config.output = config.output or str(new_folder_name(stem))
        runner.run(config, scheme)


class Runner:
    """Runs a job, or the same job under several schemes on the same ranks."""

    def __init__(self, config: Config, scheme: Scheme, simulate: bool) -> None:
        self._simulate = simulate
        if config.resume and not config.output:
            raise InputError("resume=true needs the run's folder. Add output=FOLDER.")
        self.workload = build_workload(config, 0 if simulate or machine.seat() else scheme.workers)
        self._ranks: OnRanks | None = None

    def close(self) -> None:
        if self._ranks:
            self._ranks.close()

    def run(self, config: Config, scheme: Scheme) -> None:
        work, optimizer = self.workload, make_optimizer(config.optimizer)
        recorder = Recorder(optimizer, first_state(work.params, optimizer, work.state))
        reducer, summary, ending = self._reducer(config, scheme), Summary(scheme), None
        with Display(config.steps) as display:
            folder = self._open_folder(config, recorder, reducer.transport)

            def on_ready() -> None:
                facts = {"ranks": reducer.describe_ranks(), "transport": reducer.transport}
                folder.write_manifest(status="running", **facts)

            def watch(metrics: dict[str, Any]) -> None:
                summary.add(metrics)
                display.step(metrics)

            try:
                print_rows(_describe(config, work, scheme, reducer.transport))
                if config.resume:
                    print_rows({"resuming": f"at step {recorder.state.step}"})
                if recorder.state.step < config.steps:
                    if isinstance(reducer, OnRanks):
                        reducer.start()
                    measures = Measures(config, work, reducer.problem)
                    hooks = watch, measures, work.penalty, on_ready, work.follow
                    recorder.run(reducer, config.steps, *hooks)
            except BaseException as error:
                ending = error
            with interrupts.deferred():
                if interrupts.terminated() and machine.seat():
                    log.warning(f"SIGTERM came. If mpirun sent it because a rank died: {SURVIVAL}")
                dead = list(reducer.dead)
                recorder.finish(ending, dead=dead)
        print(f"\n{status_after(ending).capitalize()}.")
        rows = summary.rows(dead) | {"files": str(folder.path)}
        if ending and recorder.state.step:
            config_path = shlex.quote(str(folder.path / "config.yaml"))
            rows["to go on"] = f"crjax train {config_path} resume=true"
        print_rows(rows)
        if ending:
            raise ending

    def _open_folder(self, config: Config, recorder: Recorder, transport: str) -> RunFolder:
        """A refusal leaves the folder as it was."""
        assert config.output
        data, identity = self.workload.data, _identity(config, self.workload)
        folder = RunFolder(Path(config.output).expanduser(), config.resume)
        try:
            folder.check_same(identity)
            recorder.restore(folder)
            if recorder.state.step > config.steps:
                raise InputError(
                    f"The run has already done {recorder.state.step} steps, and steps is "
                    f"{config.steps}. Raise steps to go on."
                )
        except BaseException:
            folder.close()
            raise
        recorder.write_to(folder, config.checkpoint_every)
        folder.write("config.yaml", dump_config(config.model_copy(update={"resume": False})))
        folder.manifest |= {"transport": transport, "rows": len(data.train[0]), **identity}
        if extras := data.scaling | ({} if data.classes is None else {"classes": data.classes}):
            folder.save_arrays("preprocessing.npz", extras)
        return folder

    def _reducer(self, config: Config, scheme: Scheme) -> Virtual | OnRanks:
        problem = make_problem(config, self.workload, scheme)
        if self._simulate:
            return Virtual(problem, time_model(config, scheme.workers))
        self._ranks = self._ranks or on_ranks(config, problem)
        self._ranks.problem = problem
        return self._ranks


def on_ranks(config: Config, problem: Problem) -> OnRanks:
    options = config.delays, config.transport, config.timeout_seconds, config.survive_crashes
    return OnRanks(problem, *options)


def _identity(config: Config, workload: Workload) -> dict[str, Any]:
    """What must stay the same for a resumed run to minimise the same objective."""
    digest = hashlib.sha256()
    for array in workload.data.train:
        digest.update(np.ascontiguousarray(array).data)
    model = config.model_dump(mode="json", include={"model", "loss", "dtype"})
    model |= config.model_dump(include={"group_size", "trainable"}, exclude_none=True)
    return {"data_sha256": digest.hexdigest(), "model": model.pop("model") | model}


def _describe(config: Config, workload: Workload, scheme: Scheme, way: str) -> dict[str, str]:
    data = workload.data
    x = data.train[0]
    task = "regression" if data.classes is None else f"{len(data.classes)} classes"
    test = f" and {len(data.test[0]):,} test" if data.test else ""
    size = sum(np.size(leaf) for leaf in jax.tree.leaves(workload.params))
    trained = "trained " if config.trainable else ""
    return {
        "data": f"{config.data.name or config.data.path}: {len(x):,} training{test} rows, "
        f"{x[0].size:,} features, {task}",
        **({"read as": "; ".join(workload.notes)} if workload.notes else {}),
        "model": f"{config.model.name}, {size:,} {trained}parameters in {config.dtype}",
        "scheme": f"{scheme}: {scheme.workers} workers, load {scheme.load}",
        "transport": way,
    }
