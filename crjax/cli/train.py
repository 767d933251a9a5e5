"""`crjax train` and `crjax simulate`: a config's job, written to a run folder."""

import logging
import math
import shlex
from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import Any

import jax
import numpy as np

from crjax.cli.config.factories import import_named, user_error
from crjax.cli.config.loading import dump_config
from crjax.cli.config.optimizers import make_optimizer
from crjax.cli.config.schema import Config
from crjax.cli.config.schemes import build_scheme, time_model
from crjax.cli.config.workload import Workload, build_workload, make_problem, run_options
from crjax.cli.display import print_rows, showing_log
from crjax.cli.measures import Measures
from crjax.cli.summary import Summary
from crjax.errors import InputError, RunError, Stop, log
from crjax.gradient.layout import PyTree
from crjax.gradient.prepared import PreparedProblem
from crjax.gradient.problem import Problem
from crjax.host import machine
from crjax.runtime.failures import survival_advice
from crjax.runtime.mpi_reducer import MPIReducer
from crjax.runtime.simulated_reducer import SimulatedReducer
from crjax.schemes import Scheme
from crjax.training import interrupts
from crjax.training.callbacks import call_back
from crjax.training.forms import PlainTraining
from crjax.training.loop import Descent, first_state
from crjax.training.progress import Progress
from crjax.training.recorder import Hooks, Recorder, status_after
from crjax.training.storage.folder import new_folder_name
from crjax.training.storage.identity import Identity, loss_digest
from crjax.training.storage.run_writer import RunWriter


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
        self._callback = config.callback and import_named(config.callback, "callback")
        self.workload = build_workload(
            config, 0 if simulate or machine.world_rank() else scheme.workers
        )
        self._ranks: MPIReducer | None = None

    def close(self) -> None:
        if self._ranks:
            self._ranks.close()

    def run(self, config: Config, scheme: Scheme, quiet: bool = False) -> None:
        """If `quiet`, it prints only what goes wrong."""
        work, options = self.workload, run_options(config)
        optimizer = work.ties.optimizer(make_optimizer(config.optimizer))
        problem = make_problem(config, work, scheme)
        reducer, summary, ending = self._reducer(config, problem), Summary(scheme), None
        fresh = first_state(work.params, optimizer, work.state)
        with showing_log(logging.WARNING if quiet else logging.INFO):
            recorder, archive, history = options.open(
                fresh=fresh,
                optimizer=optimizer,
                sampler=problem.sampler,
                identity=partial(_identity, config, work, problem),
                ties=work.ties,
            )
            assert archive
            if history.epoch_start != problem.epoch_start:
                problem = problem.changed(epoch_start=history.epoch_start)
                reducer = self._reducer(config, problem)
            progress = Progress(total := options.total(problem.sampler), fleeting=quiet)
            measures = Measures(config, work, reducer.problem)

            def on_ready(prepared: PreparedProblem) -> None:
                measures.prepare(prepared, recorder.state)
                facts = {"ranks": reducer.describe_ranks(), "transport": reducer.transport}
                archive.folder.write_manifest(status="running", **facts)

            def watch(metrics: dict[str, Any]) -> None:
                summary.add(metrics)
                progress.step(metrics)

            try:
                archive.begin(recorder.state.step, problem, history, transport=reducer.transport)
                _write_job(archive, config, work)
                if not quiet:
                    how = {"scheme": f"{scheme}: {scheme.workers} workers, load {scheme.load}"}
                    print_rows(describe_job(config, work) | how | {"transport": reducer.transport})
                if not quiet and (config.resume or config.start):
                    print_rows({"resuming": f"at step {recorder.state.step}"})
                if recorder.state.step < total:
                    if isinstance(reducer, MPIReducer):
                        reducer.start()
                    callback = self._callback and partial(self._call_back, recorder)
                    hooks = Hooks(watch, measures, on_ready, callback or None)
                    recorder.run(
                        Descent(reducer, optimizer, total, work.penalty, work.follow), hooks
                    )
            except BaseException as error:
                ending = error
            with interrupts.deferred():
                progress.close()
                if interrupts.terminated() and machine.world_rank() and not machine.ulfm_enabled():
                    advice = survival_advice(scheme)
                    log.warning("SIGTERM came. If mpirun sent it because a worker died: %s", advice)
                dead = list(reducer.dead)
                recorder.finish(ending, dead=dead)
        rows = summary.rows(dead) | {"files": str(archive.folder.path)}
        if ending and recorder.state.step:
            config_path = shlex.quote(str(archive.folder.path / "config.yaml"))
            rows["to go on"] = f"crjax train {config_path} resume=true"
        if ending or not quiet:
            print(f"\n{status_after(ending).capitalize()}.")
            print_rows(rows)
        if ending:
            raise ending

    def _call_back(self, recorder: Recorder, metrics: dict[str, Any]) -> bool:
        """Returns False, since a config's callback has no cluster that it could change."""
        work = self.workload
        assert self._callback
        callback = partial(_with_user_errors, self._callback)
        form = PlainTraining(work.params, work.state)
        call_back(callback, metrics, recorder, form=form, ties=work.ties)
        return False

    def _reducer(self, config: Config, problem: Problem) -> SimulatedReducer | MPIReducer:
        if self._simulate:
            return SimulatedReducer(problem, time_model(config, problem.scheme.workers))
        self._ranks = self._ranks or on_ranks(config, problem)
        self._ranks.problem = problem
        return self._ranks


def on_ranks(config: Config, problem: Problem) -> MPIReducer:
    options = config.delays, config.transport, config.timeout_seconds, config.survive_crashes
    return MPIReducer(problem, *options, config.heal)


def _with_user_errors(
    callback: Callable[..., Any], metrics: dict[str, Any], params: PyTree
) -> None:
    try:
        callback(metrics, params)
    except Stop:
        raise
    except Exception as error:
        raise RunError(str(user_error("The callback", error))) from None


def _write_job(archive: RunWriter, config: Config, workload: Workload) -> None:
    archive.folder.write("config.yaml", dump_config(config.model_copy(update={"resume": False})))
    data = workload.data
    if extras := data.scaling | ({} if data.classes is None else {"classes": data.classes}):
        archive.folder.save_arrays("preprocessing.npz", extras)


def _identity(config: Config, workload: Workload, problem: Problem) -> Identity:
    """What must stay the same for a resumed run to minimise the same objective."""
    model = config.model_dump(mode="json", include={"model", "loss", "dtype"})
    model |= config.model_dump(include={"group_size", "trainable"}, exclude_none=True)
    # The config fixes a built-in model and loss, so only the user's own code has to be traced.
    has_own_code = config.loss or ":" in config.model.name
    return Identity.of(
        data=workload.data.train,
        model=model.pop("model") | model,
        loss_sha256=loss_digest(problem, workload.params, workload.state) if has_own_code else None,
    )


def describe_job(config: Config, workload: Workload) -> dict[str, str]:
    data = workload.data
    task = "regression" if data.classes is None else f"{len(data.classes)} classes"
    splits = {"training": data.train, "validation": data.validation, "test": data.test}
    *others, last = (f"{len(rows[0]):,} {name}" for name, rows in splits.items() if rows)
    counts = f"{', '.join(others)} and {last}" if others else last
    size = sum(np.size(leaf) for leaf in jax.tree.leaves(workload.params))
    trained = "trained " if config.trainable else ""
    return {
        "data": f"{config.data.name or config.data.path}: {counts} rows, "
        f"{math.prod(data.train[0].shape[1:]):,} features, {task}",
        **({"read as": "; ".join(workload.notes)} if workload.notes else {}),
        "model": f"{config.model.name}, {size:,} {trained}parameters in {config.dtype}",
    }
