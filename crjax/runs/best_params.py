"""Keeping the parameters at which a metric was best, for the option `keep_best`."""

import math
from functools import partial
from typing import Any

from crjax.errors import InputError, suggestion
from crjax.loss.layout import named_arrays
from crjax.pytrees import PyTree
from crjax.runs.background import BackgroundWrites
from crjax.runs.folder import RunFolder, read_npz
from crjax.runs.optimizer_state import evaluation_point
from crjax.runs.state import Metrics, TrainingState, metric_value

# These describe the parameters that a step began with, and all others those that it ended with.
_BEFORE_UPDATE = ("loss", "partial_loss", "aux", "gradient_norm")


class BestParams:
    """Writes best.npz whenever `metric` is better than in any earlier step of the folder's run."""

    def __init__(self, folder: RunFolder, metric: str) -> None:
        self._folder, self._metric = folder, metric
        self._sign = -1 if is_higher_better(metric) else 1
        self._best, self.writes = self._sign * math.inf, BackgroundWrites()
        earlier = read_npz(folder.path / "best.npz") if "best.npz" in folder.files else {}
        if earlier:
            if earlier["metric"] != metric:
                raise InputError(
                    f"The run in {folder.path} has kept its best {earlier['metric']}, which "
                    f"keep_best={metric} would replace. Keep that metric, or move best.npz away."
                )
            self._best = float(earlier["value"])

    def candidate(self, before: TrainingState, after: TrainingState) -> TrainingState:
        """What a step's metric describes, without the optimizer's state."""
        if self._metric.split("/")[0] in _BEFORE_UPDATE:
            return before._replace(optimizer=None)
        point = evaluation_point(after.params, after.optimizer)
        return after._replace(params=point, optimizer=None)

    def offer(self, kept: TrainingState, metrics: Metrics) -> None:
        """Save a step's `candidate` in the background, if its metrics are the best so far."""
        value = metric_value(metrics, self._metric)
        if not (math.isfinite(value) and self._sign * value < self._sign * self._best):
            return
        self._best = value
        arrays: dict[str, Any] = {"metric": self._metric, "value": value, "step": kept.step}
        arrays |= _prefixed("params", kept.params) | _prefixed("state", kept.state)
        self.writes.submit(partial(self._folder.save_arrays, "best.npz", arrays))


def is_higher_better(metric: str) -> bool:
    return "accuracy" in metric


def require_metric(name: str, metrics: Metrics, is_wanted: object) -> Metrics:
    """The measurement that refuses a `keep_best` which is none of an evaluated step's numbers."""
    if (
        math.isfinite(metrics["loss"])
        and name not in metrics
        and math.isnan(metric_value(metrics, name))
    ):
        numbers = [key for key in metrics if math.isfinite(metric_value(metrics, key))]
        hint = suggestion(name, numbers)
        raise InputError(f"keep_best is {name!r}, and the run has no such metric. {hint}")
    return {}


def _prefixed(part: str, tree: PyTree) -> dict[str, PyTree]:
    return {f"{part}/{name}": leaf for name, leaf in named_arrays(tree).items()}
