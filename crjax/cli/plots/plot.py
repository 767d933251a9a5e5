"""`crjax plot`, which draws figures from run folders."""

import os
from collections.abc import Sequence
from pathlib import Path

from crjax.cli.plots import curves, ranks
from crjax.cli.plots.stored import StoredRun
from crjax.errors import InputError


def plot(names: Sequence[str]) -> None:
    """Writes the figures of the runs in these folders.

    Those of one run go into its folder. Those that compare runs go into the only folder that was
    named, or else into the working directory.
    """
    runs = [StoredRun(path) for name in names for path in _run_folders(Path(name))]
    shared_folder = Path(names[0]) if len(names) == 1 else Path.cwd()
    folders = {
        shared_folder: {"progress.png": curves.progress(runs), "rounds.png": curves.rounds(runs)}
    }
    for run in runs:
        own = folders.setdefault(run.path, {})
        own |= {"used.png": ranks.used(run), "tree.png": ranks.tree(run)}
        if any("rows" in line for line in run.lines):
            own["work.png"] = ranks.work(run)
    for folder, figures in folders.items():
        for name, figure in figures.items():
            try:
                figure.savefig(folder / name, dpi=110)
            except OSError as error:
                raise InputError(
                    f"Cannot write {folder / name}: {error.strerror}. Plot a copy."
                ) from None
        print(f"wrote {os.path.relpath(folder)}/{{{','.join(figures)}}}")


def _run_folders(path: Path) -> list[Path]:
    """The run folders directly inside `path`, or `path` itself if it is one or holds none."""
    inside = [manifest.parent for manifest in sorted(path.glob("*/manifest.json"))]
    return [path] if (path / "manifest.json").exists() or not inside else inside
