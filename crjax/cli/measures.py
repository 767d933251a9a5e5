"""The metrics that the root adds to a step's line."""

import jax
import numpy as np

from crjax.config.schema import Config
from crjax.config.workload import Workload
from crjax.gradient.inputs import Arguments
from crjax.gradient.layout import PyTree
from crjax.models import predicted_class
from crjax.reducers.problem import Problem
from crjax.training.evaluation_point import evaluation_point
from crjax.training.loop import State, Step
from crjax.training.verify import SLICE_ROWS, Verifier


class Measures:
    def __init__(self, config: Config, workload: Workload, problem: Problem) -> None:
        self._config, self._workload, self._problem = config, workload, problem
        self._verifier = Verifier(problem)
        bind = workload.model.bind
        self._classify = jax.jit(
            lambda given, x: predicted_class(bind(given, None, False).apply(x))
        )

    def __call__(self, step: Step) -> dict[str, float]:
        config, data, number = self._config, self._workload.data, step.before.step
        before, after = (evaluation_point(s.params, s.optimizer) for s in (step.before, step.after))
        measured = self._distances(before, after)
        if not self._problem.scheme.exact:  # the loss that came up covers only some of the rows
            measured["loss"] = self.objective(step.before)
        if config.verify_every and number % config.verify_every == 0:
            found = self._problem.means(step.sums)[2], number, step.before.state
            measured["gradient_error"] = self._verifier.gradient_error(step.before.params, *found)
        due = config.evaluate_every and number % config.evaluate_every == 0
        if (due or number == config.steps - 1) and data.test and data.classes is not None:
            measured["test_accuracy"] = self._accuracy(after, step.after.state, *data.test)
        return measured

    def objective(self, state: State) -> float:
        loss = self._verifier.loss(state.params, state.step, state.state)
        penalty = self._workload.penalty
        return loss + (float(penalty(state.params)) if penalty else 0.0)

    def _distances(self, before: PyTree, after: PyTree) -> dict[str, float]:
        """The paper's two error measures, both ratios of squared norms."""
        old, new = ([np.asarray(x) for x in jax.tree.leaves(tree)] for tree in (before, after))
        measured = {}
        if size := sum(map(_square, old)):
            change = sum(_square(b - a) for a, b in zip(old, new, strict=True))
            measured["relative_change"] = change / size
        truth = self._workload.true_weights
        if truth is not None and self._config.model.name == "linear" and not self._config.trainable:
            scale = self._workload.data.scaling.get("scale", 1)
            weights = np.ravel(jax.tree.leaves(after["kernel"])[0]) / scale
            measured["normalized_error"] = _square(weights - truth) / _square(truth)
        return measured

    def _accuracy(self, params: PyTree, state: PyTree, x: np.ndarray, y: np.ndarray) -> float:
        given = Arguments(params, state, self._problem.frozen)
        parts = np.split(x, range(SLICE_ROWS, len(x), SLICE_ROWS))
        return float(np.mean(np.concatenate([self._classify(given, part) for part in parts]) == y))


def _square(values: np.ndarray) -> float:
    flat = values.astype(np.promote_types(values.dtype, np.float32), copy=False).ravel()
    return float(np.vdot(flat, flat).real)
