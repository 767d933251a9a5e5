"""`crjax train` and `crjax simulate`: a config's run, with a header and a summary."""

import logging
import math
import shlex
from contextlib import closing, suppress
from pathlib import Path

import jax
import numpy as np

from crjax.cli.config.factories import user_code, user_error
from crjax.cli.config.schema import Config
from crjax.cli.config.workload import Workload, build_workload
from crjax.cli.display import print_rows, showing_log
from crjax.cli.shared_ranks import SharedRanks
from crjax.cli.summary import summarize
from crjax.errors import InputError, RunError
from crjax.reducers.reducer import Reducer
from crjax.runs.folder import new_folder_name
from crjax.runs.result import Result


def train(config: Config, stem: str, simulate: bool) -> None:
    """Run a config. Without an `output`, its folder is named after `stem`."""
    with closing(SharedRanks(simulate)) as ranks, user_code(), showing_log(logging.INFO):
        workload = build_workload(config, simulate=simulate)
        reducer = ranks.reducer(config, workload.problem())
        scheme = reducer.problem.scheme
        tree = f"{scheme}: {scheme.workers} workers, load {scheme.load}"
        print_rows(describe_workload(workload) | {"scheme": tree, "transport": reducer.transport})
        reserved = None if config.output else new_folder_name(stem)
        config.output = config.output or str(reserved)
        try:
            result = run(workload, reducer, progress=True)
        except BaseException as error:
            if reserved and not any(reserved.iterdir()):
                reserved.rmdir()
            with suppress(OSError):  # the terminal or the launcher may be gone
                _report_failure(config, reducer, error)
            raise
        print("\nFinished.")
        print_rows(_summary(config, reducer, result))


def run(workload: Workload, reducer: Reducer, progress: bool | None) -> Result:
    """Train, and report an exception in the user's own model or loss in one line."""
    try:
        return workload.trainer(reducer, progress=progress).run()
    except (InputError, RunError, OSError):
        raise
    except Exception as error:
        if not workload.has_own_code or getattr(vars(error).get("result"), "metrics", None):
            raise
        raise user_error("The model or its loss", error) from None


def describe_workload(workload: Workload) -> dict[str, str]:
    """The lines of a run's header that describe the data and the model."""
    config, data, model = workload.config, workload.data, workload.model
    task = "regression" if data.classes is None else f"{len(data.classes)} classes"
    splits = {"training": data.train, "validation": data.validation, "test": data.test}
    *others, last = (f"{len(rows[0]):,} {name}" for name, rows in splits.items() if rows)
    counts = f"{', '.join(others)} and {last}" if others else last
    size = sum(np.size(leaf) for leaf in jax.tree.leaves(model.trained(model.params)))
    trained = "trained " if config.trainable else ""
    return {
        "data": f"{config.data.name or config.data.path}: {counts} rows, "
        f"{math.prod(data.train[0].shape[1:]):,} features, {task}",
        **({"read as": "; ".join(data.notes)} if data.notes else {}),
        "model": f"{config.model.name}, {size:,} {trained}parameters in {config.dtype}",
    }


def _report_failure(config: Config, reducer: Reducer, error: BaseException) -> None:
    result, stored = vars(error).get("result"), Path(f"{config.output}/config.yaml").expanduser()
    if result is None or not stored.exists():  # it was refused before it began
        return
    print("\nInterrupted." if isinstance(error, KeyboardInterrupt) else "\nFailed.")
    print_rows(_summary(config, reducer, result))
    if result.step:
        print_rows({"to resume": f"crjax train {shlex.quote(str(stored))} resume=true"})


def _summary(config: Config, reducer: Reducer, result: Result) -> dict[str, str]:
    rows = summarize(reducer.problem.scheme, result.metrics, reducer.dead)
    return rows | {"files": str(config.output)}
