"""The loss and aux on held-out rows, computed at the root."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from crjax.errors import InputError
from crjax.gradient.dataset import as_rows, matching_columns
from crjax.gradient.inputs import Arguments, plain_leaves
from crjax.gradient.layout import PyTree
from crjax.gradient.objective import Objective
from crjax.gradient.prepared import PreparedProblem
from crjax.gradient.problem import Problem
from crjax.training.evaluation_point import evaluation_point
from crjax.training.evaluator import Evaluator
from crjax.training.loop import State, Step, as_lists

_CHUNKS_AT_A_TIME = 64  # so that no array has an entry for each row of a source


class Validation:
    """`shown` picks the part of the aux that goes into the metrics."""

    def __init__(self, data: PyTree, shown: Callable[[PyTree], PyTree]) -> None:
        as_rows(data, by_name=True, name="validation")
        self._data, self._shown = data, shown
        self._trained: int | None = None
        self._training_data: PyTree = None

    def prepare(self, prepared: PreparedProblem, like: State) -> None:
        """Compile for the problem's objective, unless that is done."""
        problem = prepared.problem
        # New training data keeps the objective, but may have its columns in another order.
        if problem.data is not self._training_data:
            matched = matching_columns(self._data, problem.data)
            self._training_data = problem.data
            if list(map(id, jax.tree.leaves(matched))) != list(
                map(id, jax.tree.leaves(self._data))
            ):
                self._data, self._trained = matched, None
        if prepared.version.code != self._trained:
            data = as_rows(self._data, prepared.by_name, "validation")[0]
            self._pass, self._trained = _Pass(prepared, like, data), prepared.version.code

    def after(self, step: Step) -> Callable[[Callable[[], bool]], dict[str, Any]]:
        """The work of validating where this step ends, which any thread may do."""
        self.prepare(step.prepared, step.after)
        return partial(self._metrics, self._pass, step.prepared.problem, step)

    def _metrics(
        self, run: "_Pass", problem: Problem, step: Step, still_wanted: Callable[[], bool]
    ) -> dict[str, Any]:
        if (found := run(_leaves(problem, step.after), step.before.step, still_wanted)) is None:
            return {}
        aux = self._shown(found[1])
        metrics = {"validation_loss": float(found[0])}
        return metrics | ({} if aux is None else {"validation_aux": as_lists(aux)})


class _Pass:
    """The forward pass over all the rows, in chunks. Groups are of rows that follow one another."""

    def __init__(self, prepared: PreparedProblem, like: State, data: PyTree) -> None:
        if len({jax.tree.structure(data), jax.tree.structure(prepared.data)}) > 1:
            raise InputError(
                f"validation has the structure {jax.tree.structure(data)}, and data "
                f"{jax.tree.structure(prepared.data)}. Give both in the same form."
            )
        problem = prepared.problem
        loss = problem.loss
        loss = replace(loss, function=loss.traits.held_out or loss.function, training=False)
        arguments = Arguments(like.params, problem.sent(like.state), problem.frozen)
        self._data, self._rows = data, len(jax.tree.leaves(data)[0])
        try:
            objective = Objective(loss, arguments, data, [self._rows], prepared.objective.copies)
        except Exception as error:
            error.add_note("That was for the rows of validation.")
            raise
        self._evaluator = Evaluator(objective, most_rows=self._rows)
        self._evaluator.compile(_leaves(problem, like), data)

    def __call__(self, leaves: list[Any], step: int, still_wanted: Callable[[], bool]) -> Any:
        stride, rows = _CHUNKS_AT_A_TIME * self._evaluator.chunk_rows, self._rows
        parts = (np.arange(start, min(start + stride, rows)) for start in range(0, rows, stride))
        return self._evaluator.means(leaves, step, self._data, parts, still_wanted)


def _leaves(problem: Problem, state: State) -> list[Any]:
    point = evaluation_point(state.params, state.optimizer)
    return plain_leaves((point, problem.sent(state.state))) + problem.frozen_leaves
