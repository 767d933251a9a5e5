"""Reading a run folder for plots and comparisons."""

from pathlib import Path

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from crjax.cli.config.loading import load_config
from crjax.cli.config.schema import SchemeConfig
from crjax.cli.config.schemes import scheme_from
from crjax.cli.display import name_scheme
from crjax.errors import InputError
from crjax.training.storage.folder import read_manifest, read_metrics


class StoredRun:
    """A run read from its folder: its manifest, its scheme, and each step's metrics in `lines`."""

    def __init__(self, path: Path) -> None:
        self.path, self.manifest = path, read_manifest(path)
        block = self.manifest.get("scheme")  # not every folder has it there
        self.scheme = scheme_from(
            SchemeConfig.model_construct(**block)
            if block
            else load_config(path / "config.yaml").scheme
        )
        if self.manifest.get("reproducible"):
            self.scheme = self.scheme.with_plain_sums()
        self.heals = self.manifest.get("heals", [])
        self.title, self.lines = name_scheme(self.scheme), read_metrics(path)
        if not self.lines:
            raise InputError(f"The run in {path} has no steps yet. Plot it once it has.")
        self.steps = np.array([line["step"] for line in self.lines])

    def series(self, key: str) -> tuple[np.ndarray, np.ndarray]:
        """The times and values of a metric. Time is that spent in rounds, without evaluation."""
        times = np.cumsum([line["round_seconds"] for line in self.lines])
        kept = [index for index, line in enumerate(self.lines) if line.get(key) is not None]
        return times[kept], np.array([self.lines[index][key] for index in kept])

    def mark_heals(self, axes: Axes) -> list[Artist]:
        """Draws a line at each heal on axes that show steps, and returns one for a legend."""
        label = "healed: a new tree"
        marks: list[Artist] = [
            axes.axvline(heal["step"] - 0.5, color="k", linestyle="--", linewidth=1, label=label)
            for heal in self.heals
        ]
        return marks[:1]

    def seconds_to(self, loss: float) -> float:
        """The time in rounds until the run first reached this loss."""
        times, losses = self.series("loss")
        return float(times[np.argmax(losses <= loss)])
