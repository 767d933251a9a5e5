"""The result of `crjax.train`."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import jax

from crjax.pytrees import PyTree
from crjax.runs.epoch_history import EpochHistory
from crjax.runs.state import Metrics


class ResumeInfo(NamedTuple):
    """What `start=result` needs beside the result's public fields."""

    point: PyTree
    """Where gradients are taken. Under a schedule-free optimizer, that is not `Result.params`."""
    first_settings: list[jax.Array]
    """The settings that the optimizer was made with."""
    history: EpochHistory


@dataclass(frozen=True)
class Result:
    """The outcome of `crjax.train`. Pass it as `start` to continue the run."""

    params: PyTree
    """The trained parameters, or the trained model if an NNX model was passed."""
    metrics: list[Metrics] = field(repr=False)
    """A dict for each step that this call took, with `step`, `loss`, `round_seconds` and more."""
    state: PyTree = field(repr=False)
    """The last value of `train`'s `state`, or None if there was none."""
    step: int
    """The number of steps taken so far, including those before `start` or a checkpoint."""
    optimizer_state: PyTree = field(repr=False)
    origin: ResumeInfo | None = field(repr=False)
    transport: str | None = field(default=None, repr=False)
    """As in a run's manifest, so "simulated" if the times are those of a virtual clock."""


@dataclass(frozen=True, kw_only=True)
class LoadedRun(Result):
    """A result that `crjax.load_run` has read. Its optimizer's state stays in the folder."""

    folder: Path
    manifest: dict[str, Any] = field(repr=False)
    is_best: bool = field(default=False, repr=False)
