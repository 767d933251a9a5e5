"""`crjax plot`: pictures from run folders."""

import os
from collections.abc import Sequence
from pathlib import Path

from crjax.cli.plots import curves, ranks
from crjax.cli.plots.stored import StoredRun
from crjax.errors import InputError


def plot(names: Sequence[str]) -> None:
    runs = [StoredRun(path) for name in names for path in _run_folders(Path(name))]
    home = Path(names[0]) if len(names) == 1 else Path.cwd()
    folders = {home: {"progress.png": curves.progress(runs), "rounds.png": curves.rounds(runs)}}
    for run in runs:
        own = folders.setdefault(run.path, {})
        own |= {"used.png": ranks.used(run), "tree.png": ranks.tree(run)}
        if any("rows" in line for line in run.lines):
            own["work.png"] = ranks.work(run)
    for folder, pictures in folders.items():
        for name, figure in pictures.items():
            try:
                figure.savefig(folder / name, dpi=110)
            except OSError as error:
                raise InputError(
                    f"Cannot write {folder / name}: {error.strerror}. Plot a copy."
                ) from None
        print(f"wrote {os.path.relpath(folder)}/{{{','.join(pictures)}}}")


def _run_folders(path: Path) -> list[Path]:
    inside = [manifest.parent for manifest in sorted(path.glob("*/manifest.json"))]
    return [path] if (path / "manifest.json").exists() or not inside else inside
