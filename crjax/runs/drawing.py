"""`crjax.plot`, and the drawing of curves that `crjax plot` shares with it."""

import io
from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import Formatter, FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from crjax.errors import InputError
from crjax.options import checked_folder
from crjax.runs.curves import Curve, RunGroup, Runs, check_metrics, make_curve, run_groups
from crjax.runs.spreadsheet import csv_text

FORMATS = ("png", "pdf", "svg", "csv")
LEAST_LOG_SPAN = 10  # the ratio of the largest value to the smallest, for a logarithmic axis
_DASHES = ["-", (0, (5, 2)), (0, (1, 1.5)), (0, (5, 2, 1, 2))]
_MARKERS = "osD^v<>PX*h"
_MARKERS_PER_CURVE = 6
_MOST_LABELS_INSIDE = 5
_HEADROOM = 3  # values over this multiple of the finished runs' highest are left out of view
_TRUETYPE: dict[Any, int] = {"pdf.fonttype": 42}  # journals reject the default, Type 3


class _Figure(Figure):
    """A figure that a notebook shows even if pyplot has not been imported."""

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with rc_context(_TRUETYPE):
            super().savefig(*args, **kwargs)

    def _repr_png_(self) -> bytes:
        return picture(self, "png")


def plot(
    runs: Runs,
    x: str = "seconds",
    y: str = "loss",
    ax: Axes | None = None,
    *,
    log: bool | None = None,
    output: str | PathLike[str] | Sequence[str | PathLike[str]] | None = None,
) -> Figure:
    """Draw one metric against another, with a curve for each label.

    Args:
        runs: maps a label to a result, a run's folder, or a list of them. A list is drawn as its
            mean, in a band from its lowest run to its highest. Runs that failed or have not
            finished are left out of both, and the legend counts them.
        x, y: metrics, such as "step", "validation_loss" or "aux/accuracy". "seconds" is the time
            spent in rounds.
        ax: the matplotlib axes to draw into. By default there is a new figure.
        log: whether the y axis is logarithmic. By default it is if the values are positive, and
            span more than a factor of 10.
        output: a file to write, or a list of them: .png, .pdf, .svg, or .csv for the numbers.

    Returns:
        The matplotlib figure.

    Examples:
        >>> import crjax, numpy as np, optax
        >>> job = lambda w, x: (w - x) ** 2, 0.0, optax.sgd(0.1), np.arange(9.0), crjax.AllReduce(3)
        >>> seeds = [crjax.simulate(*job, 5, batch_size=3, seed=seed) for seed in range(3)]
        >>> crjax.plot({"allreduce": seeds}, x="step").axes[0].get_xlabel()
        'step'
    """
    names = [output] if isinstance(output, str | PathLike) else output or ()
    paths = [checked_folder("output", name, "a file's path") for name in names]
    for path in paths:
        if path.suffix.lower()[1:] not in FORMATS:
            raise InputError(f"Cannot tell the format of {path}. End it in .{', .'.join(FORMATS)}.")
    groups = run_groups(runs)
    curves = [make_curve(group, x, y, refuse_apart=True) for group in groups]
    check_metrics(curves, x, y)
    axes = ax or _Figure(figsize=(7.5, 4.4), layout="constrained").subplots()
    draw_curves(axes, curves, log=log)
    label_axes(axes, x, y, groups)
    figure = axes.figure if isinstance(axes.figure, Figure) else axes.figure.figure
    if ax or len(curves) <= _MOST_LABELS_INSIDE:
        axes.legend()
    else:
        legend = axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
        width, height = np.divide(legend.get_window_extent().size, figure.dpi)
        figure.set_size_inches(6 + width, max(4.4, height + 0.8))
    for path in paths:
        kind = path.suffix.lower()[1:]
        try:
            path.write_bytes(table(x, {y: curves}) if kind == "csv" else picture(figure, kind))
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror}. Choose another.") from None
    return figure


def draw_curves(axes: Axes, curves: Sequence[Curve], log: bool | None = None) -> list[Line2D]:
    """Draw the curves, each in the next style that these axes have not used.

    Curves that coincide all stay visible, since their dashes differ and their markers take turns.
    """
    styles = range(len(axes.lines), len(axes.lines) + len(curves))
    lines = []
    for style, curve in zip(styles, curves, strict=True):
        offset = (style + 0.5) / (max(styles) + 1)
        marked = (np.arange(_MARKERS_PER_CURVE) + offset) / _MARKERS_PER_CURVE * len(curve.x)
        colour, legend = f"C{style}", as_text(curve.group.legend)
        lines += axes.plot(
            curve.x,
            curve.mean,
            color=colour,
            linestyle=_DASHES[style % len(_DASHES)],
            marker=_MARKERS[style % len(_MARKERS)],
            markevery=np.unique(marked.astype(int)).tolist() if len(curve.x) else None,
            markersize=5,
            label=f" {legend}" if legend.startswith("_") else legend,  # or it would be left out
        )
        if len(curve.group.drawn) > 1:
            axes.fill_between(curve.x, curve.low, curve.high, color=colour, alpha=0.18, linewidth=0)
    if drawn := [curve for curve in curves if len(curve.x)]:
        _scale_y(axes, drawn, log)
    axes.grid(alpha=0.3)
    return lines


def _scale_y(axes: Axes, curves: Sequence[Curve], log: bool | None) -> None:
    """Choose the scale and the range, so that a run that diverged does not flatten the others."""
    values = np.concatenate([bound for curve in curves for bound in (curve.low, curve.high)])
    finished = [curve.high.max() for curve in curves if curve.group.is_finished]
    limit = _HEADROOM * max(finished) if max(finished, default=0) > 0 else np.inf
    lowest, highest = values.min(), values[values <= limit].max()
    if log is None:
        log = lowest > 0 and highest > LEAST_LOG_SPAN * lowest
    is_log = log and lowest > 0
    if is_log:
        axes.set_yscale("log")
    elif log and values.any():  # linear near 0, which a logarithmic axis would leave out
        axes.set_yscale(
            "symlog", linthresh=10 ** np.floor(np.log10(abs(values[values != 0]).min()))
        )
    if values.max() > limit:
        margin = 0.05 * (highest - lowest or highest)
        limits = (lowest - margin, highest + margin)
        axes.set_ylim((lowest / 1.2, highest * 1.2) if is_log else limits, auto=None)
    if is_log:
        set_log_ticks(axes.yaxis, FuncFormatter(lambda value, _: f"{value:g}"))


def set_log_ticks(axis: Axis, formatter: Formatter) -> None:
    """Give a logarithmic axis ticks that do not overlap, however little or much it spans."""
    low, high = axis.get_view_interval()
    if high < 4 * low:
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    else:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    axis.set_major_formatter(formatter)
    axis.set_minor_formatter(NullFormatter())


def label_axes(axes: Axes, x: str, y: str, groups: Sequence[RunGroup]) -> None:
    """Name the two metrics in words. A time says so if every run was simulated."""
    times = {
        "seconds": "seconds in rounds",
        "elapsed": "elapsed seconds",
        "round_seconds": "round seconds",
    }
    clock = "simulated " if all(run.is_simulated for g in groups for run in g.drawn) else ""
    for axis, key in (axes.xaxis, x), (axes.yaxis, y):
        axis.set_label_text(clock + times[key] if key in times else as_text(key.replace("_", " ")))
    if x == "step":
        axes.locator_params("x", integer=True)


def as_text(text: str) -> str:
    """Text that matplotlib does not read as a formula."""
    return text.replace("$", r"\$")


def picture(figure: Figure, kind: str) -> bytes:
    """The figure as the content of a png, pdf or svg file."""
    content = io.BytesIO()
    with rc_context(_TRUETYPE):
        figure.savefig(content, format=kind, dpi=110)
    return content.getvalue()


def table(x: str, curves: Mapping[str, Sequence[Curve]]) -> bytes:
    """The curves of each metric as the content of a CSV file."""
    rows = (
        # The numbers of a run that did not finish must not pass for a result.
        [group.label if group.is_finished else group.legend, metric, *point, len(group.drawn)]
        for metric, some in curves.items()
        for group, *columns in some
        for point in np.transpose(columns).tolist()
    )
    header = ["label", "metric", x, "mean", "low", "high", "runs"]
    return csv_text(header, rows).encode(errors="replace")
