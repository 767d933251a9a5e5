"""`crjax plot`, which draws figures from run folders."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from crjax.cli.plots import comparisons, hosts, ranks
from crjax.cli.plots.comparisons import PlotOptions
from crjax.cli.plots.labels import automatic_labels
from crjax.cli.plots.own_files import write_own_files
from crjax.cli.plots.timeline import Timeline
from crjax.errors import InputError
from crjax.options import checked_folder
from crjax.runs.curves import RunGroup, RunMetrics
from crjax.runs.drawing import picture, table
from crjax.runs.stored_run import StoredRun, holds_run

MOST_RUNS_DRAWN_SINGLY = 12
MOST_CURVES = 24
_TOO_MANY = f"That is over {MOST_CURVES} curves, so none are drawn. Pick some for `crjax plot`."


def plot(arguments: Sequence[str], options: PlotOptions, output: str | None = None) -> None:
    """Write the figures of the runs that the arguments name, each as FOLDER or LABEL=FOLDER.

    Those of one run go into its folder. Those that compare runs go into `output`, or else into the
    only folder that was named, or else into the working directory.
    """
    named = [_split_label(argument) for argument in arguments]
    folder = named[0][1] if len(named) == 1 else Path.cwd()
    if output is not None:
        folder = checked_folder("--output", output)
    found = [(label, run) for label, top in named for run in _runs_in(top)]
    groups = _groups(found)
    if len(groups) > MOST_CURVES:
        raise InputError(_TOO_MANY)
    files = {folder: _comparisons(groups, options)}
    if len(found) > MOST_RUNS_DRAWN_SINGLY:
        print(f"There are {len(found)} runs. For the figures of one run's ranks, name just that.")
    else:
        for _, run in found:
            if run.metrics:
                files.setdefault(run.path, {}).update(_figures_of(Timeline(run), options))
    write_own_files(files)


def compare_runs(runs: Sequence[StoredRun], output: Path) -> None:
    """Write what `crjax plot` draws to compare the runs of a folder that holds these.

    Raises:
        InputError: if that would replace a file of the user's.
    """
    groups = _groups([(None, run) for run in sorted(runs, key=_order)])
    if len(groups) > MOST_CURVES:
        print(_TOO_MANY)
    elif groups:
        write_own_files({output: _comparisons(groups, PlotOptions())})


def _groups(runs: Sequence[tuple[str | None, StoredRun]]) -> list[RunGroup]:
    """The runs of each label. Those that have none get an automatic one."""
    automatic = iter(automatic_labels([run for label, run in runs if label is None]))
    labelled: dict[str, list[RunMetrics]] = {}
    for label, run in runs:
        labelled.setdefault(label or next(automatic), []).append(RunMetrics.of(run))
    return [RunGroup(label, some) for label, some in labelled.items()]


def _comparisons(groups: Sequence[RunGroup], options: PlotOptions) -> dict[str, bytes]:
    """The files that show all the runs together."""
    curves = comparisons.curves_by_metric(groups, options)
    figures = {
        "progress": comparisons.progress(curves, options),
        "rounds": comparisons.rounds(groups),
    }
    return _pictures(figures, options) | {"progress.csv": table(options.x, curves)}


def _figures_of(run: Timeline, options: PlotOptions) -> dict[str, bytes]:
    """The files that show one run's ranks."""
    figures = {"used": ranks.used(run), "tree": ranks.tree(run)}
    if any("rows" in line for line in run.lines):
        figures["work"] = ranks.work(run)
    if any("hosts" in line for line in run.lines):
        figures["hosts"] = hosts.hosts(run)
    return _pictures(figures, options)


def _pictures(figures: Mapping[str, Figure], options: PlotOptions) -> dict[str, bytes]:
    return {
        f"{name}.{kind}": picture(figure, kind)
        for name, figure in figures.items()
        for kind in options.formats
    }


def _split_label(argument: str) -> tuple[str | None, Path]:
    """A label and a folder. Either may have a = of its own."""
    if not os.path.exists(argument):
        for match in re.finditer("(?<=.)=", argument):
            folder = os.path.expanduser(argument[match.end() :])
            if os.path.isdir(folder):
                return argument[: match.start()], Path(folder)
    return None, Path(argument)


def _runs_in(path: Path) -> list[StoredRun]:
    """The run in `path`, or else the runs in the folders directly inside it."""
    # Unlike `holds_run`, `glob` raises no error for a folder that the user may not read.
    inside = [] if holds_run(path) else path.glob("*/manifest.json")
    return sorted((StoredRun(file.parent) for file in inside), key=_order) or [StoredRun(path)]


def _order(run: StoredRun) -> tuple[list[object], str]:
    """The key that sorts runs by the names of their folders, with 2 before 10."""
    parts = re.split(r"(\d+(?:\.\d+)?(?:e[+-]?\d+)?)", run.path.name)
    return [float(part) if index % 2 else part for index, part in enumerate(parts)], run.path.name
