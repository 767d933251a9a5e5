"""The metrics that only a config's run has: accuracy, `gradient_error` and the paper's errors."""

from functools import partial

import jax
import numpy as np

from crjax.cli.config.schema import Config
from crjax.cli.config.workload import Workload
from crjax.data.prepare import Examples
from crjax.gradient.dataset import take
from crjax.gradient.flax_models.model_loss import seeding_per_call
from crjax.gradient.reference import SLICE_ROWS, Verifier
from crjax.models import predicted_class
from crjax.training.metrics_writer import IsWanted, Measurement
from crjax.training.optimizers import evaluation_point
from crjax.training.step import Metrics, StepRecord, TrainingState


class ConfigMeasurements:
    """Gives a `Trainer` the work of computing these metrics at the root."""

    def __init__(self, config: Config, workload: Workload) -> None:
        self._config, self._workload = config, workload
        self._verifier: Verifier | None = None
        bind = seeding_per_call(workload.model, grouped=config.group_size is not None).bind
        self._classify = jax.jit(
            lambda arguments, x: predicted_class(bind(arguments, None, False).model(x))
        )

    def for_step(self, step: StepRecord, evaluates: bool) -> list[Measurement]:
        """The work that this step calls for. Accuracy is measured only if it `evaluates`."""
        work: list[Measurement] = [lambda _: self._distances(step) | self._gradient_error(step)]
        data = self._workload.data
        if evaluates and data.classes is not None:
            for name, rows in ("validation", data.validation), ("test", data.test):
                if rows:
                    work.append(partial(self._accuracy, f"{name}_accuracy", step.after, rows))
        return work

    def _gradient_error(self, step: StepRecord) -> Metrics:
        """The distance of the decoded gradient from `jax.grad`'s, every `verify_every` steps."""
        every, before = self._config.verify_every, step.before
        if not every or before.step % every:
            return {}
        self._verifier = self._verifier or Verifier(step.prepared)
        _, _, grads = step.prepared.means(step.sums)
        error = self._verifier.gradient_error(before.params, grads, before.step, before.state)
        return {"gradient_error": error}

    def _distances(self, step: StepRecord) -> Metrics:
        """The paper's two error measures, which are both ratios of squared norms."""
        before, after = (evaluation_point(s.params, s.optimizer) for s in (step.before, step.after))
        old, new = ([np.asarray(x) for x in jax.tree.leaves(tree)] for tree in (before, after))
        metrics = {}
        if size := sum(map(_squared_norm, old)):
            change = sum(_squared_norm(b - a) for a, b in zip(old, new, strict=True))
            metrics["relative_change"] = change / size
        truth = self._workload.true_weights
        if truth is not None and self._config.model.name == "linear" and not self._config.trainable:
            scale = self._workload.data.scaling.get("scale", 1)
            weights = np.ravel(jax.tree.leaves(after["kernel"])[0]) / scale
            metrics["normalized_error"] = _squared_norm(weights - truth) / _squared_norm(truth)
        return metrics

    def _accuracy(
        self, name: str, state: TrainingState, rows: Examples, is_wanted: IsWanted
    ) -> Metrics:
        params = evaluation_point(state.params, state.optimizer)
        arguments = self._workload.model.arguments._replace(params=params, state=state.state)
        correct = 0
        for start in range(0, len(rows[0]), SLICE_ROWS):
            if not is_wanted():
                return {}
            x, y = take(rows, slice(start, start + SLICE_ROWS))
            correct += int(np.sum(np.asarray(self._classify(arguments, x)) == y))
        return {name: correct / len(rows[0])}


def _squared_norm(values: np.ndarray) -> float:
    flat = values.astype(np.promote_types(values.dtype, np.float32), copy=False).ravel()
    return float(np.vdot(flat, flat).real)
