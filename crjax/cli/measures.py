"""The metrics that the root adds to a step's line."""

import jax
import numpy as np

from crjax.cli.config import Config
from crjax.cli.workload import Workload
from crjax.gradient.layout import PyTree
from crjax.models import predicted_class
from crjax.training.loop import Step
from crjax.training.verify import SLICE_ROWS, gradient_checker


class Measures:
    def __init__(self, config: Config, workload: Workload) -> None:
        self._config, self._data = config, workload.data
        self._gradient_error = gradient_checker(workload.loss_fn, workload.data.train)
        self._classify = jax.jit(lambda params, x: predicted_class(workload.predict(params, x)))

    def __call__(self, step: Step) -> dict[str, float]:
        config, number, measured = self._config, step.before.step, {}
        if config.verify_every and number % config.verify_every == 0:
            measured["gradient_error"] = self._gradient_error(step.before.params, step.grads)
        due = config.evaluate_every and number % config.evaluate_every == 0
        if (
            (due or number == config.steps - 1)
            and self._data.test
            and self._data.classes is not None
        ):
            measured["test_accuracy"] = self._accuracy(step.after.params, *self._data.test)
        return measured

    def _accuracy(self, params: PyTree, x: np.ndarray, y: np.ndarray) -> float:
        parts = np.split(x, range(SLICE_ROWS, len(x), SLICE_ROWS))
        return float(np.mean(np.concatenate([self._classify(params, part) for part in parts]) == y))
