"""Pictures that set runs side by side."""

from typing import Any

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
            _plain_ticks(axes.yaxis, FuncFormatter(lambda value, _: f"{value:g}"))
        axes.set(xlabel=f"{_clock(runs)}seconds in rounds", ylabel=CURVES[key])
        axes.grid(alpha=0.3)
    figure.legend(
        lines.values(), _labels(runs), loc="outside upper center", ncols=min(3, len(keys))
    )
    return figure


def rounds(runs: list[StoredRun]) -> Figure:
    """Each run has a panel of its own, since schemes that take equally long would hide another."""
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
    panels[0].set(ylabel=f"{_clock(runs)}round time")
    panels[0].yaxis.set_major_formatter(FuncFormatter(_duration))
    if all(run.series("round_seconds")[1].min() > 0 for run in runs):
        panels[0].set_yscale("log")
        _plain_ticks(panels[0].yaxis, FuncFormatter(_duration))
    return figure


def _plain_ticks(axis: Axis, formatter: FuncFormatter) -> None:
    """On a logarithmic axis, however little or much it spans."""
    low, high = axis.get_view_interval()
    between: Any = "all" if high / low < 8 else (1, 2, 5) if high / low < 1e3 else (1,)
    axis.set_major_locator(LogLocator(subs=between))
    axis.set_major_formatter(formatter)
    axis.set_minor_formatter(NullFormatter())


def _duration(seconds: float, position: object = None) -> str:
    return f"{seconds * 1000:.3g} ms" if seconds < 0.9995 else f"{seconds:.4g} s"


def _labels(runs: list[StoredRun]) -> list[str]:
    labels = [run.title for run in runs]
    if len(set(labels)) < len(labels):
        labels = [run.path.resolve().name for run in runs]
    return [" " + label.replace("$", r"\$") for label in labels]  # a leading _ would hide it


def _clock(runs: list[StoredRun]) -> str:
    return "simulated " * all(run.manifest["transport"] == "simulated" for run in runs)
