"""The numbers of a plot: one metric against another, as a mean and a range over several runs."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from crjax.errors import InputError, suggestion
from crjax.options import checked_folder
from crjax.runs.result import LoadedRun, Result
from crjax.runs.state import metric_value
from crjax.runs.stored_run import StoredRun

MOST_GRID_POINTS = 2000
Run = Result | str | PathLike[str]
Runs = Mapping[Any, Run | Sequence[Run]]


class RunMetrics(NamedTuple):
    """What a curve needs of one run."""

    lines: list[dict[str, Any]]
    is_simulated: bool
    status: str = "finished"

    @classmethod
    def of(cls, run: Run | StoredRun) -> "RunMetrics":
        if isinstance(run, Result):
            status = run.manifest.get("status") if isinstance(run, LoadedRun) else None
            return cls(run.metrics, run.transport == "simulated", status or "finished")
        if not isinstance(run, StoredRun):
            run = StoredRun(checked_folder("A run", run, "a result of train, or a run's folder"))
        return cls(run.metrics, run.is_simulated, run.status)

    def values(self, key: str) -> np.ndarray:
        """A metric in each step, or NaN. `seconds` is the time in rounds up to the step's end."""
        if key == "seconds":
            return np.cumsum(self.values("round_seconds"))
        return np.array([metric_value(line, key) for line in self.lines], float)

    def series(self, x: str, y: str) -> tuple[np.ndarray, np.ndarray]:
        """The two metrics, in the steps that have both."""
        xs, ys = self.values(x), self.values(y)
        kept = np.isfinite(xs) & np.isfinite(ys)
        return xs[kept], ys[kept]

    @property
    def steps_reached(self) -> int:
        """The number of steps up to the last one with a finite loss, where a curve ends."""
        return int(self.series("step", "loss")[0].max(initial=-1)) + 1


class RunGroup:
    """The runs of one label, and which of them are drawn.

    A run that failed or has not finished would bend the mean, or end it early, so only finished
    runs are drawn. If there are none, the run that got furthest stands alone.
    """

    def __init__(self, label: str, runs: Sequence[RunMetrics]) -> None:
        self.label = label
        finished = [run for run in runs if run.status == "finished"]
        failed = sum(run.status == "failed" for run in runs)
        furthest = max(runs, key=lambda run: run.steps_reached)
        self.drawn, self.is_finished = finished or [furthest], bool(finished)
        counts = {"failed": failed, "not finished": len(runs) - len(finished) - failed}
        notes = [
            f"{count} of {len(runs)} runs {what}" if len(runs) > 1 else what
            for what, count in counts.items()
            if count
        ]
        ends = {run.steps_reached for run in self.drawn}
        if not furthest.steps_reached:
            notes.append("no steps")
        elif len(ends) > 1:
            notes.append(f"runs of {min(ends)} to {max(ends)} steps, cut to the shortest")
        elif not finished and len(runs) > 1:
            notes.append("longest shown")
        self.note = "; ".join(notes)

    @property
    def legend(self) -> str:
        """The label, and what is missing from its curve."""
        return f"{self.label} ({self.note})" if self.note else self.label


class Curve(NamedTuple):
    """The mean of a group's drawn runs at each x, with the lowest and the highest of them."""

    group: RunGroup
    x: np.ndarray
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


def run_groups(runs: Runs) -> list[RunGroup]:
    """`plot`'s `runs`, as a group for each label."""
    if not isinstance(runs, Mapping) or not runs:
        raise InputError('runs must map labels to runs, as in plot({"cr": result}).')
    found = []
    for label, some in runs.items():
        listed: Sequence[Any] = some if isinstance(some, list | tuple) else [some]
        if not listed:
            raise InputError(f"The label {label!r} has no runs. Add one, or remove the label.")
        found.append(RunGroup(str(label), [RunMetrics.of(run) for run in listed]))
    return found


def make_curve(group: RunGroup, x: str, y: str, refuse_apart: bool = False) -> Curve:
    """The group's curve, which is empty if a run lacks a metric.

    If the runs' x differ, they are interpolated over the range that all have. If there is no such
    range, as after one evaluation each, x is averaged too, or with `refuse_apart` that is an error.
    """
    series = [run.series(x, y) for run in group.drawn]
    fewest = min(len(xs) for xs, _ in series)
    grid, table = series[0][0][:fewest], np.array([ys[:fewest] for _, ys in series])
    if fewest and not all(np.array_equal(xs, grid) for xs, _ in series):
        first, last = max(xs.min() for xs, _ in series), min(xs.max() for xs, _ in series)
        if first <= last:
            grid = np.unique(np.concatenate([xs for xs, _ in series]))
            grid = grid[(first <= grid) & (grid <= last)]
            if len(grid) > MOST_GRID_POINTS:
                grid = grid[np.linspace(0, len(grid) - 1, MOST_GRID_POINTS).round().astype(int)]
            table = np.array([np.interp(grid, *_by_distinct_x(xs, ys)) for xs, ys in series])
        elif refuse_apart:
            raise InputError(f"The runs of {group.label!r} have no {x} in common. Plot them apart.")
        else:
            grid = np.mean([xs[:fewest] for xs, _ in series], axis=0)
    return Curve(group, grid, table.mean(axis=0), table.min(axis=0), table.max(axis=0))


def check_metrics(curves: Sequence[Curve], x: str, y: str) -> None:
    """Refuse a curve that is empty for want of a metric, unless its legend says why."""
    has_points = any(len(curve.x) for curve in curves)
    for group in (curve.group for curve in curves):
        for run in group.drawn:
            may_be_empty = not group.is_finished and (has_points or not run.steps_reached)
            if may_be_empty or len(run.series(x, y)[0]):
                continue
            keys = {
                key for line in run.lines for key in line if np.isfinite(metric_value(line, key))
            }
            key = y if x in keys | {"seconds"} else x
            hint = suggestion(key, ["seconds", *sorted(keys - {key})])
            raise InputError(
                f"A run of {group.label!r} has no step with the metric {key!r}. "
                f"{hint if keys else 'It has no steps.'}"
            )


def _by_distinct_x(xs: np.ndarray, ys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The series in the order of x, with the mean of the values that share an x."""
    distinct, index = np.unique(xs, return_inverse=True)
    return distinct, np.bincount(index, ys) / np.bincount(index)
