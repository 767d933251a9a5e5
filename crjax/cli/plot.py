"""`crjax plot`: pictures from run folders."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from crjax.cli.display import describe_scheme
from crjax.coding.schemes import Scheme
from crjax.config.loading import load_config
from crjax.config.schemes import scheme_from
from crjax.errors import InputError
from crjax.runs.folder import read_manifest, read_metrics

CURVES = {
    "loss": "objective",
    "normalized_error": "normalized error",
    "relative_change": "relative change",
    "test_accuracy": "test accuracy",
}
_STYLES = ["-", "--", "-.", ":"]


class Run:
    """What a run folder holds."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.manifest = read_manifest(path)
        self.scheme = scheme_from(load_config(path / "config.yaml").scheme)
        self.lines = read_metrics(path)
        if not self.lines:
            raise InputError(f"The run in {path} has no steps yet. Plot it once it has.")

    def series(self, key: str) -> tuple[np.ndarray, np.ndarray]:
        """A metric against the time spent in rounds, which leaves out the root's own checks."""
        times = np.cumsum([line["round_seconds"] for line in self.lines])
        kept = [index for index, line in enumerate(self.lines) if line.get(key) is not None]
        return times[kept], np.array([self.lines[index][key] for index in kept])

    def seconds_to(self, loss: float) -> float:
        times, losses = self.series("loss")
        return float(times[np.argmax(losses <= loss)])


def plot(names: Sequence[str]) -> None:
    runs = [Run(path) for name in names for path in _run_folders(Path(name))]
    home = Path(names[0]) if len(names) == 1 else Path.cwd()
    pictures = {home / "progress.png": _progress(runs), home / "rounds.png": _rounds(runs)}
    for run in runs:
        pictures |= {run.path / "used.png": _used(run), run.path / "tree.png": _tree(run)}
        if any("rows" in line for line in run.lines):
            pictures[run.path / "work.png"] = _work(run)
    for path, figure in pictures.items():
        try:
            figure.savefig(path, dpi=110)
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror}. Plot a copy.") from None
        print(f"wrote {os.path.relpath(path)}")


def _run_folders(path: Path) -> list[Path]:
    inside = [manifest.parent for manifest in sorted(path.glob("*/manifest.json"))]
    return [path] if (path / "manifest.json").exists() or not inside else inside


def _labels(runs: list[Run]) -> list[str]:
    labels = [describe_scheme(run.scheme) for run in runs]
    if len(set(labels)) < len(labels):
        labels = [run.path.resolve().name for run in runs]
    return [" " + label.replace("$", r"\$") for label in labels]  # a leading _ would hide it


def _clock(runs: list[Run]) -> str:
    simulated = {run.manifest["transport"] == "simulated" for run in runs}
    return "seconds" if simulated != {True} else "simulated seconds"


def _progress(runs: list[Run]) -> Figure:
    keys = [key for key in CURVES if any(len(run.series(key)[0]) for run in runs)]
    figure = Figure(figsize=(max(6, 4.2 * len(keys)), 4.2), layout="constrained")
    lines = {}
    for axes, key in zip(figure.subplots(1, len(keys), squeeze=False)[0], keys, strict=True):
        for index, run in enumerate(runs):
            times, values = run.series(key)
            marker = "o" if len(times) == 1 else None
            (lines[index],) = axes.plot(times, values, _STYLES[index % 4], marker=marker)
        positive = all((run.series(key)[1] > 0).all() for run in runs)
        axes.set_yscale("log" if positive and key != "test_accuracy" else "linear")
        axes.set(xlabel=_clock(runs), ylabel=CURVES[key])
        axes.grid(alpha=0.3)
    figure.legend(lines.values(), _labels(runs), loc="outside upper center", ncols=1 + len(keys))
    return figure


def _rounds(runs: list[Run]) -> Figure:
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    for run, label in zip(runs, _labels(runs), strict=True):
        axes.plot(run.series("round_seconds")[1], ".", markersize=4, label=label)
    if all(run.series("round_seconds")[1].min() > 0 for run in runs):
        axes.set_yscale("log")
    axes.set(xlabel="step", ylabel=f"round time, {_clock(runs)}")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=3)
    return figure


def _used(run: Run) -> Figure:
    steps = len(run.lines)  # a resumed run may have had a larger tree before
    workers = max(run.scheme.workers, *(max(line["used"]) for line in run.lines))
    used = np.zeros((workers + 1, steps))
    for step, line in enumerate(run.lines):
        used[line["used"], step] = 1
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    extent = (-0.5, steps - 0.5, workers + 0.5, 0.5)
    axes.imshow(used[1:], "Blues", vmin=-0.1, vmax=1.3, aspect="auto", extent=extent)
    axes.set(xlabel="step", ylabel="rank")
    axes.set_title(f"{describe_scheme(run.scheme)}: workers used (dark) at each step")
    axes.yaxis.set_major_locator(MaxNLocator(16, integer=True))
    return figure


def _work(run: Run) -> Figure:
    """A resumed run may have had another scheme, or another tree, before."""
    lines = [line for line in run.lines if "rows" in line]
    workers, steps = max(len(line["rows"]) for line in lines) - 1, len(run.lines)
    shares = np.full((workers, steps), np.nan)
    for line in lines:
        rows = np.array(line["rows"][1:])
        shares[: len(rows), line["step"]] = rows / rows.mean()
    figure = Figure(figsize=(9, 5.5), layout="constrained")
    above, axes = figure.subplots(2, sharex=True, height_ratios=[1, 3])
    above.plot(1000 * run.series("round_seconds")[1], color="0.2", linewidth=1)
    above.set(ylabel="round, ms", ylim=(0, 3000 * np.median(run.series("round_seconds")[1]) or 1))
    above.set_title(f"{describe_scheme(run.scheme)}: how work moved between the ranks")
    extent = (-0.5, steps - 0.5, workers + 0.5, 0.5)
    image = axes.imshow(shares, "RdBu", vmin=0, vmax=2, aspect="auto", extent=extent)
    figure.colorbar(image, ax=axes, label="rows, over an even share", extend="max")
    if rescues := [(line["step"], rank) for line in lines for rank in line["rescues"]]:
        dots = axes.scatter(*np.transpose(rescues), 14, "gold", edgecolors="k", linewidths=0.5)
        figure.legend([dots], ["overdue: its siblings were asked"], loc="outside lower center")
    axes.set(xlabel="step", ylabel="rank")
    axes.yaxis.set_major_locator(MaxNLocator(21, integer=True))
    return figure


def _tree(run: Run) -> Figure:
    scheme = run.scheme
    figure = Figure(figsize=(11, 5.5), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True, width_ratios=[1, 3])
    order = _depth_first(scheme)
    height = {rank: index for index, rank in enumerate(order)}
    layer = {0: 0}
    for rank in order[1:]:
        parent = scheme.tree.parents[rank]
        layer[rank] = layer[parent] + 1
        corner = [layer[parent], layer[parent], layer[rank]]
        left.plot(corner, [height[parent], height[rank], height[rank]], color="0.6", linewidth=0.8)
    left.scatter([layer[rank] for rank in order], range(len(order)), min(50, 1500 / len(order)))
    left.set(xlabel="layer", ylabel="rank", xticks=range(scheme.tree.depth + 1))
    ticks = (
        order
        if len(order) <= 32
        else [0, *scheme.children(0)][:: 1 + len(scheme.children(0)) // 30]
    )
    left.set_yticks([height[rank] for rank in ticks], [str(rank or "root") for rank in ticks])
    left.invert_yaxis()
    shards = scheme.allocate(run.manifest["rows"])
    held = [(height[rank], *piece) for rank, shard in shards.items() for piece in shard.runs]
    places, starts, stops, weights = np.array(held).T
    reach = np.abs(weights).max()
    colours = ScalarMappable(Normalize(-reach, reach), "coolwarm_r")
    right.barh(places, stops - starts, left=starts, height=0.8, color=colours.to_rgba(weights))
    right.set(xlabel="row", xlim=(0, run.manifest["rows"]))
    figure.colorbar(colours, ax=right, label="weight")
    figure.suptitle(f"{describe_scheme(scheme)}: who holds which rows")
    return figure


def _depth_first(scheme: Scheme) -> list[int]:
    order, waiting = [], [0]
    while waiting:
        order.append(waiting.pop())
        waiting += reversed(scheme.children(order[-1]))
    return order
