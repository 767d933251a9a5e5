"""Figures that compare runs: their progress, and their round times."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from crjax.cli.plots.timeline import mark_heals
from crjax.runs.curves import Curve, RunGroup, check_metrics, make_curve
from crjax.runs.drawing import as_text, draw_curves, label_axes, set_log_ticks

METRICS = ("loss", "validation_loss", "normalized_error", "relative_change", "test_accuracy")
MOST_PANELS_ACROSS = 3
_WIDEST_ROUNDS = 14  # inches
_INCHES_PER_LETTER = 0.075  # at the size "small"


@dataclass(frozen=True)
class PlotOptions:
    """The flags of `crjax plot`. With no `y`, those of `METRICS` that the runs have are drawn."""

    x: str = "seconds"
    y: Sequence[str] = ()
    xlabel: str | None = None
    ylabel: str | None = None
    log: bool | None = None
    formats: Sequence[str] = ("png",)


def curves_by_metric(groups: Sequence[RunGroup], options: PlotOptions) -> dict[str, list[Curve]]:
    """For each metric to draw, each group's curve, which is empty if the group lacks it."""
    found = {}
    for key in options.y or METRICS:
        curves = [make_curve(group, options.x, key) for group in groups]
        if any(len(curve.x) for curve in curves):
            found[key] = curves
        elif options.y or key == "loss":
            check_metrics(curves, options.x, key)
            found[key] = curves
    return found


def progress(curves: Mapping[str, list[Curve]], options: PlotOptions) -> Figure:
    """The curves, with a panel for each metric."""
    down, across = _grid(len(curves), MOST_PANELS_ACROSS)
    width = max(7, 4.2 * across)
    figure = Figure(layout="constrained")
    for index, (key, some) in enumerate(curves.items(), start=1):
        axes, groups = figure.add_subplot(down, across, index), [curve.group for curve in some]
        log = False if options.log is None and key.endswith("accuracy") else options.log
        lines = draw_curves(axes, some, log)
        label_axes(axes, options.x, key, groups)
        axes.set_xlabel(options.xlabel or axes.get_xlabel())
        axes.set_ylabel(options.ylabel or axes.get_ylabel())
    letters = int((width - 1) / _INCHES_PER_LETTER)
    texts = [textwrap.fill(group.legend, letters, subsequent_indent=" ") for group in groups]
    column = 0.8 + _INCHES_PER_LETTER * max(map(len, texts))
    legend = figure.legend(
        lines,
        [" " + as_text(text) for text in texts],  # the space keeps a leading _ from hiding it
        loc="outside upper center",
        ncols=_grid(len(texts), int(width / column))[1],
        fontsize="small",
        handlelength=3,
    )
    inches = np.divide(legend.get_window_extent().size, figure.dpi)
    figure.set_size_inches(max(width, inches[0] + 0.2), 0.8 + 3.2 * down + inches[1])
    return figure


def rounds(groups: Sequence[RunGroup]) -> Figure:
    """The time of each round, with a panel for each label, since equal times would overlap."""
    times = [np.concatenate([run.values("round_seconds") for run in g.drawn]) for g in groups]
    titles = [_title(group, seconds) for group, seconds in zip(groups, times, strict=True)]
    longest = max(len(line) for title in titles for line in title.splitlines())
    width = max(2.2, 0.3 + _INCHES_PER_LETTER * longest)
    down, across = _grid(len(groups), int(_WIDEST_ROUNDS / width))
    figure = Figure(figsize=(max(7, 0.8 + width * across), 1.2 + 2.6 * down), layout="constrained")
    panels = figure.subplots(down, across, sharey=True, squeeze=False)
    for index, (group, title) in enumerate(zip(groups, titles, strict=True)):
        axes = panels.flat[index]
        for run in group.drawn:
            axes.plot(*run.series("step", "round_seconds"), ".", markersize=4, color=f"C{index}")
            if marks := mark_heals(axes, run.lines):
                axes.legend(handles=marks, fontsize="small")
        axes.set_title(as_text(title), fontsize="small")
        axes.set(xlabel="step")
        axes.xaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
        axes.grid(alpha=0.3)
    for axes in panels.flat[len(groups) :]:
        axes.set_visible(False)
    is_simulated = all(run.is_simulated for group in groups for run in group.drawn)
    for axes in panels[:, 0]:
        axes.set(ylabel="simulated round time" if is_simulated else "round time")
    first, all_times = panels[0, 0], np.concatenate(times)
    first.yaxis.set_major_formatter(FuncFormatter(_duration))
    if len(all_times) and all_times.min() > 0:
        first.set_yscale("log")
        # A margin in proportion to the range would magnify the rounding of equal times.
        first.set_ylim(all_times.min() / 1.2, all_times.max() * 1.2)
        set_log_ticks(first.yaxis, FuncFormatter(_duration))
    return figure


def _grid(count: int, most_across: int) -> tuple[int, int]:
    """The rows and columns that hold this many items, with the rows as even as possible."""
    down = math.ceil(count / max(1, most_across))
    return down, math.ceil(count / down)


def _title(group: RunGroup, seconds: np.ndarray) -> str:
    """The label in one or two lines, above the median round and the group's note."""
    letters = 26
    while len(lines := textwrap.wrap(group.label, letters, break_long_words=False)) > 2:
        letters += 4
    median = f"median {_duration(np.median(seconds))}" if len(seconds) else ""
    return "\n".join([*lines, "; ".join(filter(None, [median, group.note]))])


def _duration(seconds: float, position: object = None) -> str:
    """Formats a tick. matplotlib also passes the tick's position."""
    return f"{seconds * 1000:.4g} ms" if seconds < 0.9995 else f"{seconds:.4g} s"
