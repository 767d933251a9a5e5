"""`crjax train` and `crjax simulate`: a config as the arguments of a `Trainer`, and its summary."""

import logging
import math
import shlex
from collections.abc import Callable
from contextlib import closing
from functools import partial

import jax
import numpy as np

from crjax.cli.config.factories import import_named, user_error
from crjax.cli.config.loading import dump_config
from crjax.cli.config.optimizers import make_optimizer
from crjax.cli.config.schema import Config
from crjax.cli.config.schemes import build_scheme, time_model
from crjax.cli.config.workload import (
    Workload,
    build_workload,
    has_own_code,
    make_problem,
    run_options,
)
from crjax.cli.display import print_rows, showing_log
from crjax.cli.measures import ConfigMeasurements
from crjax.cli.shared_ranks import SharedRanks
from crjax.cli.summary import Summary
from crjax.errors import InputError, RunError, Stop, log
from crjax.gradient.layout import PyTree
from crjax.gradient.problem import Problem
from crjax.host import machine
from crjax.runtime.failures import survival_advice
from crjax.runtime.mpi_reducer import MPIReducer
from crjax.runtime.simulated_reducer import SimulatedReducer
from crjax.schemes import Scheme
from crjax.training import interrupts
from crjax.training.adapters import SplitModelAdapter
from crjax.training.progress import Progress
from crjax.training.step import Metrics, TrainingState
from crjax.training.storage.folder import RunFolder, new_folder_name
from crjax.training.storage.identity import RunIdentity, loss_digest
from crjax.training.trainer import Callback, Trainer, run_status


def train(config: Config, stem: str, simulate: bool) -> None:
    """Run a config. Without an `output`, its folder is named after `stem`."""
    scheme = build_scheme(config)
    with closing(SharedRanks()) as ranks:
        experiment = Experiment(config, scheme, simulate, ranks)
        config.output = config.output or str(new_folder_name(stem))
        experiment.run(config, scheme)


class Experiment:
    """A config's workload and callback, which runs under several schemes can share."""

    def __init__(self, config: Config, scheme: Scheme, simulate: bool, ranks: SharedRanks) -> None:
        self._simulate, self._ranks = simulate, ranks
        if config.resume and not config.output:
            raise InputError("resume=true needs the run's folder. Add output=FOLDER.")
        self._callback: Callback | None = None
        if config.callback:
            self._callback = partial(_with_short_errors, import_named(config.callback, "callback"))
        self.workload = build_workload(config, scheme, simulate=simulate)

    def run(self, config: Config, scheme: Scheme, quiet: bool = False, report: bool = True) -> None:
        """Train into `config.output`.

        Args:
            quiet: whether to print only what goes wrong.
            report: whether that includes the summary of a run that fails.
        """
        workload, options = self.workload, run_options(config)
        optimizer = make_optimizer(config.optimizer)
        reducer = self._reducer_for(config, scheme)
        with showing_log(logging.WARNING if quiet else logging.INFO):
            trainer = Trainer(
                reducer,
                SplitModelAdapter(workload.params, workload.state),
                optimizer,
                options,
                identity=partial(_identity, config),
                validation=workload.data.validation,
                callback=self._callback,
                penalty=workload.penalty,
                ties=workload.ties,
                more_measurements=ConfigMeasurements(config, workload).for_step,
            )
            summary, progress = Summary(scheme), Progress(transient=quiet)
            ending: BaseException | None = None

            def on_begin(folder: RunFolder) -> None:
                _write_config_files(folder, config, workload)
                if not quiet:
                    as_run = reducer.problem.scheme
                    _print_header(config, workload, as_run, reducer.transport, trainer.state.step)
                if isinstance(reducer, MPIReducer) and trainer.state.step < trainer.total_steps:
                    reducer.start()

            def on_metrics(metrics: Metrics) -> None:
                summary.add(metrics)
                progress.show(metrics, trainer.total_steps)

            def on_end(error: BaseException | None) -> None:
                nonlocal ending
                ending = error
                progress.close()
                if interrupts.terminated() and machine.world_rank() and not machine.ulfm_enabled():
                    advice = survival_advice(scheme)
                    log.warning("SIGTERM came. If mpirun sent it because a worker died: %s", advice)

            try:
                with closing(trainer):
                    trainer.run(on_metrics, on_begin=on_begin, on_end=on_end)
            except BaseException as error:
                if error is not ending:  # the last state could not be saved
                    raise
        rows = summary.rows(list(reducer.dead)) | {"files": str(options.output)}
        if ending and trainer.state.step:
            config_path = shlex.quote(f"{options.output}/config.yaml")
            rows["to resume"] = f"crjax train {config_path} resume=true"
        if (ending and report) or not quiet:
            print(f"\n{run_status(ending).capitalize()}.")
            print_rows(rows)
        if ending:
            raise ending

    def _reducer_for(self, config: Config, scheme: Scheme) -> SimulatedReducer | MPIReducer:
        problem, checked = make_problem(config, self.workload, scheme), self.workload.checked
        if checked and checked.problem.scheme == problem.scheme:
            problem = checked.problem  # so that the reducer need not trace the loss again
        if self._simulate:
            return SimulatedReducer(problem, time_model(config, scheme.workers), prepared=checked)
        return self._ranks.reducer(config, problem, prepared=checked)


def describe_workload(config: Config, workload: Workload) -> dict[str, str]:
    """The lines of a run's header that describe the data and the model."""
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


def _print_header(
    config: Config, workload: Workload, scheme: Scheme, transport: str, first_step: int
) -> None:
    tree = f"{scheme}: {scheme.workers} workers, load {scheme.load}"
    print_rows(describe_workload(config, workload) | {"scheme": tree, "transport": transport})
    if config.resume or config.start:
        print_rows({"resuming": f"at step {first_step}"})


def _with_short_errors(callback: Callable[..., object], metrics: Metrics, params: PyTree) -> None:
    """Call the user's callback, and report an error in it in one line, with no traceback."""
    try:
        callback(metrics, params)
    except Stop:
        raise
    except Exception as error:
        raise RunError(str(user_error("The callback", error))) from None


def _write_config_files(folder: RunFolder, config: Config, workload: Workload) -> None:
    folder.write("config.yaml", dump_config(config.model_copy(update={"resume": False})))
    data = workload.data
    if arrays := data.scaling | ({} if data.classes is None else {"classes": data.classes}):
        folder.save_arrays("preprocessing.npz", arrays)


def _identity(config: Config, problem: Problem, fresh: TrainingState) -> RunIdentity:
    """What must stay the same for a resumed run to minimise the same objective."""
    model = config.model_dump(mode="json", include={"model", "loss", "dtype"})
    model |= config.model_dump(include={"group_size", "trainable"}, exclude_none=True)
    # The config fixes a built-in model and loss, so only the user's own code has to be traced.
    return RunIdentity.of(
        data=problem.data,
        model=model.pop("model") | model,
        loss_sha256=loss_digest(problem, fresh.params, fresh.state)
        if has_own_code(config)
        else None,
    )
