"""The metrics that the root adds to a step's line."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np

from crjax.cli.config.schema import Config
from crjax.cli.config.workload import Workload, run_options
from crjax.data.prepare import Examples
from crjax.gradient.dataset import take
from crjax.gradient.inputs import Arguments
from crjax.gradient.layout import PyTree
from crjax.gradient.prepared import PreparedProblem
from crjax.gradient.problem import Problem
from crjax.gradient.reference import SLICE_ROWS, Verifier
from crjax.models import predicted_class
from crjax.training.batch_loss import BatchLoss
from crjax.training.evaluation_point import evaluation_point
from crjax.training.loop import State, Step
from crjax.training.metrics_writer import Measuring
from crjax.training.validation import Validation


class Measures:
    def __init__(self, config: Config, workload: Workload, problem: Problem) -> None:
        self._config, self._workload, self._problem = config, workload, problem
        self._verifier: Verifier | None = None
        self._batch_loss = BatchLoss(shown=lambda aux: None, penalty=workload.penalty)
        self._options, held_out = run_options(config), workload.data.validation
        self._validation = held_out and Validation(held_out, shown=lambda aux: None)
        bind = workload.model.bind
        self._classify = jax.jit(
            lambda given, x: predicted_class(bind(given, None, False).apply(x))
        )

    def prepare(self, prepared: PreparedProblem, like: State) -> None:
        if self._validation:
            self._validation.prepare(prepared, like)
        if not self._problem.scheme.exact:
            self._batch_loss.prepare(prepared, like)

    def __call__(self, step: Step) -> list[Measuring]:
        """The work that this step calls for."""
        work: list[Measuring] = [lambda _: self._checks(step)]
        if not self._problem.scheme.exact:
            work.append(self._batch_loss.at(step.prepared, step.before))
        sampler, data = self._problem.sampler, self._workload.data
        if not self._options.evaluates(step.before.step, sampler, self._options.total(sampler)):
            return work
        if self._validation:
            work.append(self._validation.after(step))
        for name, rows in ("validation", data.validation), ("test", data.test):
            if rows and data.classes is not None:
                work.append(partial(self._accuracy, f"{name}_accuracy", step.after, rows))
        return work

    def _checks(self, step: Step) -> dict[str, float]:
        every, number = self._config.verify_every, step.before.step
        before, after = (evaluation_point(s.params, s.optimizer) for s in (step.before, step.after))
        measured = self._distances(before, after)
        if every and number % every == 0:
            found = step.prepared.means(step.sums)[2], number, step.before.state
            measured["gradient_error"] = self._verifier_for(step.prepared).gradient_error(
                step.before.params, *found
            )
        return measured

    def _verifier_for(self, prepared: PreparedProblem) -> Verifier:
        self._verifier = self._verifier or Verifier(prepared)
        return self._verifier

    def objective(self, prepared: PreparedProblem, state: State) -> float:
        loss = self._verifier_for(prepared).loss(state.params, state.step, state.state)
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

    def _accuracy(
        self, name: str, at: State, rows: Examples, still_wanted: Callable[[], bool]
    ) -> dict[str, float]:
        given = Arguments(evaluation_point(at.params, at.optimizer), at.state, self._problem.frozen)
        right = 0
        for start in range(0, len(rows[0]), SLICE_ROWS):
            if not still_wanted():
                return {}
            x, y = take(rows, slice(start, start + SLICE_ROWS))
            right += int(np.sum(np.asarray(self._classify(given, x)) == y))
        return {name: right / len(rows[0])}


def _square(values: np.ndarray) -> float:
    flat = values.astype(np.promote_types(values.dtype, np.float32), copy=False).ravel()
    return float(np.vdot(flat, flat).real)
