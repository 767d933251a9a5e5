"""One run's steps and changes of tree, as its figures show them."""

import textwrap
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes

from crjax.cli.display import name_scheme
from crjax.cli.plots.stored_scheme import stored_scheme
from crjax.runs.curves import RunMetrics
from crjax.runs.drawing import as_text
from crjax.runs.stored_run import StoredRun

_TITLE_LETTERS = 70


class Timeline:
    """What the figures of one run share: its scheme, its title, and its steps in `lines`."""

    def __init__(self, run: StoredRun) -> None:
        self.manifest, self.lines, self.scheme = run.manifest, run.metrics, stored_scheme(run)
        self.heals = run.manifest.get("heals", [])
        metrics = RunMetrics.of(run)
        self.steps = metrics.values("step").astype(int)
        self.rounds = metrics.values("round_seconds")
        ending = "" if run.status == "finished" else f" ({run.status})"
        self.title = as_text(textwrap.fill(name_scheme(self.scheme) + ending, _TITLE_LETTERS))


def mark_heals(axes: Axes, lines: list[dict[str, Any]]) -> list[Artist]:
    """Draws a line at each heal on axes that show steps, and returns one for a legend."""
    label = "healed: a new tree"
    marks: list[Artist] = [
        axes.axvline(line["step"] - 0.5, color="k", linestyle="--", linewidth=1, label=label)
        for line in lines
        if "heal" in line
    ]
    return marks[:1]
