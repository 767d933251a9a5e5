"""The metrics that the root adds to a step's line."""

import jax
import numpy as np

from crjax.cli.config import Config
from crjax.cli.workload import Workload
from crjax.coding.schemes import Scheme
from crjax.gradient.layout import PyTree
from crjax.models import predicted_class
from crjax.training.loop import Step
from crjax.training.verify import SLICE_ROWS, gradient_checker, mean_loss


class Measures:
    def __init__(self, config: Config, workload: Workload, scheme: Scheme) -> None:
        self._config, self._workload, self._exact = config, workload, scheme.exact
        self._gradient_error = gradient_checker(workload.loss_fn, workload.data.train)
        self._classify = jax.jit(lambda params, x: predicted_class(workload.predict(params, x)))
        self._mean_loss = mean_loss(workload.loss_fn, workload.data.train)

    def __call__(self, step: Step) -> dict[str, float]:
        config, data, number = self._config, self._workload.data, step.before.step
        measured = self._distances(step.before.params, step.after.params)
        if not self._exact:  # the loss that came up the tree covers only some of the rows
            measured["loss"] = self.objective(step.before.params)
        if config.verify_every and number % config.verify_every == 0:
            measured["gradient_error"] = self._gradient_error(step.before.params, step.grads)
        due = config.evaluate_every and number % config.evaluate_every == 0
        if (due or number == config.steps - 1) and data.test and data.classes is not None:
            measured["test_accuracy"] = self._accuracy(step.after.params, *data.test)
        return measured

    def objective(self, params: PyTree) -> float:
        penalty = self._workload.penalty
        return self._mean_loss(params) + (float(penalty(params)) if penalty else 0.0)

    def _distances(self, before: PyTree, after: PyTree) -> dict[str, float]:
        """The paper's two error measures, both ratios of squared norms."""
        old, new = ([np.asarray(x) for x in jax.tree.leaves(tree)] for tree in (before, after))
        measured = {}
        if size := sum(map(_square, old)):
            change = sum(_square(b - a) for a, b in zip(old, new, strict=True))
            measured["relative_change"] = change / size
        truth = self._workload.true_weights
        if truth is not None and self._config.model.name == "linear":
            weights = np.ravel(
                jax.tree.leaves(after["kernel"])[0]
            ) / self._workload.data.scaling.get("scale", 1)
            measured["normalized_error"] = _square(weights - truth) / _square(truth)
        return measured

    def _accuracy(self, params: PyTree, x: np.ndarray, y: np.ndarray) -> float:
        parts = np.split(x, range(SLICE_ROWS, len(x), SLICE_ROWS))
        return float(np.mean(np.concatenate([self._classify(params, part) for part in parts]) == y))


def _square(values: np.ndarray) -> float:
    flat = values.astype(np.promote_types(values.dtype, np.float32), copy=False).ravel()
    return float(np.vdot(flat, flat))
