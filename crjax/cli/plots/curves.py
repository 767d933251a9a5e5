"""Figures that compare runs: their progress, and their round times."""

from typing import Literal

import numpy as np
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from crjax.cli.plots.stored import StoredRun

CURVES = {
    "loss": "objective",
    "validation_loss": "validation loss",
    "normalized_error": "normalized error",
    "relative_change": "relative change",
    "test_accuracy": "test accuracy",
}
_STYLES = ["-", "--", "-.", ":"]


def progress(runs: list[StoredRun]) -> Figure:
    """The loss and other metrics of each run against time, with a panel for each metric."""
    keys = [key for key in CURVES if any(len(run.series(key)[0]) for run in runs)]
    figure = Figure(figsize=(max(7, 4.2 * len(keys)), 4.4), layout="constrained")
    lines = {}
    for axes, key in zip(figure.subplots(1, len(keys), squeeze=False)[0], keys, strict=True):
        for index, run in enumerate(runs):
            times, values = run.series(key)
            marker = "o" if len(times) == 1 else None
            (lines[index],) = axes.plot(times, values, _STYLES[index % 4], marker=marker)
        if key != "test_accuracy" and all((run.series(key)[1] > 0).all() for run in runs):
            axes.set_yscale("log")
            _set_log_ticks(axes.yaxis, FuncFormatter(lambda value, _: f"{value:g}"))
        axes.set(xlabel=f"{_clock_prefix(runs)}seconds in rounds", ylabel=CURVES[key])
        axes.grid(alpha=0.3)
    figure.legend(
        lines.values(), _labels(runs), loc="outside upper center", ncols=min(3, len(keys))
    )
    return figure


def rounds(runs: list[StoredRun]) -> Figure:
    """The time of each round, with a panel for each run, since equal times would overlap."""
    figure = Figure(figsize=(max(7, 2.1 * len(runs)), 4.6), layout="constrained")
    panels = figure.subplots(1, len(runs), sharey=True, squeeze=False)[0]
    for index, (axes, run, label) in enumerate(zip(panels, runs, _labels(runs), strict=True)):
        seconds = run.series("round_seconds")[1]
        axes.plot(run.steps, seconds, ".", markersize=4, color=f"C{index}")
        if marks := run.mark_heals(axes):
            axes.legend(handles=marks)
        title = label.strip().replace(": ", "\n") if len(runs) > 1 else label
        axes.set_title(f"{title}\nmedian {_duration(np.median(seconds))}", fontsize=8.5)
        axes.set(xlabel="step")
        axes.grid(alpha=0.3)
    panels[0].set(ylabel=f"{_clock_prefix(runs)}round time")
    panels[0].yaxis.set_major_formatter(FuncFormatter(_duration))
    if all(run.series("round_seconds")[1].min() > 0 for run in runs):
        panels[0].set_yscale("log")
        _set_log_ticks(panels[0].yaxis, FuncFormatter(_duration))
    return figure


def _set_log_ticks(axis: Axis, formatter: FuncFormatter) -> None:
    """Gives a logarithmic axis readable ticks, however little or much it spans."""
    low, high = axis.get_view_interval()
    multiples: Literal["all"] | tuple[int, ...] = (
        "all" if high / low < 8 else (1, 2, 5) if high / low < 1e3 else (1,)
    )
    axis.set_major_locator(LogLocator(subs=multiples))
    axis.set_major_formatter(formatter)
    axis.set_minor_formatter(NullFormatter())


def _duration(seconds: float, position: object = None) -> str:
    """Formats a tick. matplotlib also passes the tick's position."""
    return f"{seconds * 1000:.3g} ms" if seconds < 0.9995 else f"{seconds:.4g} s"


def _labels(runs: list[StoredRun]) -> list[str]:
    """The runs' schemes as labels, or their folders' names if two schemes are the same."""
    labels = [run.title for run in runs]
    if len(set(labels)) < len(labels):
        labels = [run.path.resolve().name for run in runs]
    return [" " + label.replace("$", r"\$") for label in labels]  # a leading _ would hide it


def _clock_prefix(runs: list[StoredRun]) -> str:
    """The word "simulated" for an axis label, if every run was simulated."""
    return "simulated " * all(run.manifest["transport"] == "simulated" for run in runs)
