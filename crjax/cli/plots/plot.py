"""`crjax plot`, which draws figures from run folders."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from crjax.cli.plots import comparisons, hosts, ranks
from crjax.cli.plots.comparisons import PlotOptions
from crjax.cli.plots.stored import StoredRun
from crjax.errors import InputError
from crjax.results.drawing import save

MOST_RUNS_DRAWN_SINGLY = 12


def plot(arguments: Sequence[str], options: PlotOptions, output: str | None = None) -> None:
    """Write the figures of the runs that the arguments name, each as FOLDER or LABEL=FOLDER.

    Those of one run go into its folder. Those that compare runs go into `output`, or else into the
    only folder that was named, or else into the working directory.
    """
    named = [_split_label(argument) for argument in arguments]
    found = [(label, StoredRun(path)) for label, top in named for path in _run_folders(top)]
    automatic = iter(automatic_labels([run for label, run in found if label is None]))
    labelled: dict[str, list[StoredRun]] = {}
    for label, run in found:
        labelled.setdefault(label or next(automatic), []).append(run)
    folder = Path(output).expanduser() if output else named[0][1] if len(named) == 1 else Path.cwd()
    write_comparisons(labelled, folder, options)
    if len(found) > MOST_RUNS_DRAWN_SINGLY:
        print(f"There are {len(found)} runs. For the figures of one run's ranks, name just that.")
        return
    for _, run in found:
        figures = {"used": ranks.used(run), "tree": ranks.tree(run)}
        if any("rows" in line for line in run.lines):
            figures["work"] = ranks.work(run)
        if any("hosts" in line for line in run.lines):
            figures["hosts"] = hosts.hosts(run)
        _report(run.path, _write(figures, run.path, options.formats))


def write_comparisons(
    labelled: Mapping[str, Sequence[StoredRun]], folder: Path, options: PlotOptions
) -> None:
    """Write the figures that show all the runs together, and the numbers of their curves."""
    curves = comparisons.curves_by_metric(labelled, options)
    figures = {
        "progress": comparisons.progress(labelled, curves, options),
        "rounds": comparisons.rounds(labelled),
    }
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make {folder}: {error.strerror}. Use another --output.") from None
    names = _write(figures, folder, options.formats)
    save(figures["progress"], folder / "progress.csv", options.x, curves)
    _report(folder, [*names, "progress.csv"])


def automatic_labels(runs: Sequence[StoredRun]) -> list[str]:
    """The runs' schemes, or their folders' names if that would join runs that are not alike.

    Runs whose configs differ only in the seed get one label, and so one curve.
    """
    firsts: dict[object, StoredRun] = {}
    kinds = [firsts.setdefault(_settings_but_seed(run.path), run) for run in runs]
    for labels in (
        [run.title for run in kinds],
        [run.path.resolve().name for run in kinds],
    ):
        if len(set(labels)) == len(firsts):
            return labels
    return [str(run.path) for run in kinds]


def _settings_but_seed(folder: Path) -> object:
    try:
        text = (folder / "config.yaml").read_text(errors="replace")
    except OSError:  # a run from Python, which is like no other
        return folder.resolve()
    return re.sub(r"(?m)^(seed|output):.*(\n .*)*", "", text)


def _split_label(argument: str) -> tuple[str | None, Path]:
    """A label and a folder. Either may have a = of its own."""
    if not os.path.exists(argument):
        for match in re.finditer("(?<=.)=", argument):
            if os.path.isdir(folder := os.path.expanduser(argument[match.end() :])):
                return argument[: match.start()], Path(folder)
    return None, Path(argument)


def _run_folders(path: Path) -> list[Path]:
    """The run folders directly inside `path`, or `path` itself if it is one or holds none."""
    inside = [manifest.parent for manifest in sorted(path.glob("*/manifest.json"))]
    if (path / "manifest.json").exists() or not inside:
        return [path]
    files = (folder / "metrics.jsonl" for folder in inside)
    return [file.parent for file in files if file.exists() and file.stat().st_size] or inside


def _write(figures: Mapping[str, Figure], folder: Path, formats: Sequence[str]) -> list[str]:
    files = {f"{name}.{kind}": figure for name, figure in figures.items() for kind in formats}
    for name, figure in files.items():
        save(figure, folder / name)
    return list(files)


def _report(folder: Path, names: Sequence[str]) -> None:
    print(f"wrote {os.path.relpath(folder)}/{{{','.join(names)}}}")
