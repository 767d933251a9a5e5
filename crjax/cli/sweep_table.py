"""A sweep's results.csv, with a line for each run."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from crjax.cli.config.grid import Combination
from crjax.cli.config.overrides import parse_override
from crjax.errors import InputError
from crjax.runs.best_params import is_higher_better
from crjax.runs.curves import RunMetrics
from crjax.runs.spreadsheet import csv_text
from crjax.runs.stored_run import StoredRun

_LAST_VALUES = ("loss", "validation_loss", "validation_accuracy", "test_accuracy")
_COLUMNS = ("status", "steps", "seconds", "round_seconds", *_LAST_VALUES, "decoding_error")
_TARGET_COLUMNS = ("steps_to_target", "seconds_to_target")


class Target(NamedTuple):
    """A value that a metric is to fall to, or for an accuracy to rise to."""

    metric: str
    value: float

    @classmethod
    def parse(cls, text: str) -> "Target":
        metric, _, number = text.rpartition("=")
        with suppress(ValueError):
            if metric and math.isfinite(float(number)):
                return cls(metric, float(number))
        raise InputError(f"--target is {text!r}. Give a metric and a number, as in loss=0.3.")

    def reached(self, run: StoredRun) -> dict[str, Any]:
        """The steps and the seconds in rounds until the end of the first step that reached it."""
        metrics = RunMetrics.of(run)
        values = metrics.values(self.metric)
        steps = np.flatnonzero(
            values >= self.value if is_higher_better(self.metric) else values <= self.value
        )
        if not len(steps):
            return {}
        seconds = metrics.values("seconds")[steps[0]]
        return {"steps_to_target": int(steps[0]) + 1, "seconds_to_target": float(seconds)}

    def check_is_measured(self, runs: Sequence[StoredRun]) -> None:
        if all(np.isnan(RunMetrics.of(x).values(self.metric)).all() for x in runs):
            raise InputError(
                f"--target names {self.metric}, and no run has that metric. Repeat the command "
                "with another: it will not repeat the runs."
            )


def summary(run: StoredRun, target: Target | None) -> dict[str, Any]:
    """A run's values in the table."""
    lines = run.metrics
    found: dict[str, Any] = {"status": "interrupted" if run.status == "killed" else run.status}
    if not lines:
        return found
    seconds = sum(line["round_seconds"] for line in lines)
    found |= {"steps": len(lines), "seconds": seconds, "round_seconds": seconds / len(lines)}
    for line in lines:
        found |= {key: line[key] for key in _LAST_VALUES if key in line}
    found["decoding_error"] = np.mean([x.get("decoding_error", np.nan) for x in lines]).item()
    return found | (target.reached(run) if target else {})


def results_text(
    runs: Mapping[str, Combination], results: Mapping[str, Mapping[str, Any]], target: Target | None
) -> str:
    """The table, with a column for each key that was swept, or that differs between commands."""
    settings = {name: run.settings for name, run in runs.items()}
    keys = [key for run in runs.values() for key in run.swept]
    known = [run.settings for run in runs.values() if run.overrides]
    differing = {key for key in set().union(*known) if len({x.get(key) for x in known}) > 1}
    keys += [key for given in known for key in given if key in differing]
    keys = [key for key in dict.fromkeys(keys) if key != "output"]
    columns = [*_COLUMNS, *(_TARGET_COLUMNS if target else ()), "error"]
    rows = (
        [
            name,
            *(_cell(key, settings[name].get(key)) for key in keys),
            *map(results[name].get, columns),
        ]
        for name in runs
    )
    # A swept key may have the name of a result, as `steps` and `loss` do.
    return csv_text(["run", *(f"config.{x}" if x in columns else x for x in keys), *columns], rows)


def _cell(key: str, text: str | None) -> object:
    """A swept value: a number as such, and anything else as it was typed."""
    value = None if text is None else parse_override(f"{key}={text}")[1]
    return value if type(value) in (int, float, str) else text
