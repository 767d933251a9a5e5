"""The loss of a step's whole batch, for a scheme whose rounds leave out some of the rows."""

from collections.abc import Callable
from typing import Any

from crjax.gradient.inputs import plain_leaves
from crjax.gradient.layout import PyTree
from crjax.gradient.prepared import PreparedProblem
from crjax.gradient.problem import Problem
from crjax.training.evaluator import Evaluator
from crjax.training.loop import Penalty, State, as_lists


class BatchLoss:
    """Measures `loss` and `aux` at the root. `shown` picks the part of the aux for the metrics."""

    def __init__(self, shown: Callable[[PyTree], PyTree], penalty: Penalty | None = None) -> None:
        self._shown, self._penalty = shown, penalty
        self._evaluator: Evaluator | None = None
        self._code_version: int | None = None

    def prepare(self, prepared: PreparedProblem, like: State) -> Evaluator:
        """Compile for the problem's objective, unless that is done."""
        if self._evaluator is None or self._code_version != prepared.version.code:
            problem = prepared.problem
            self._evaluator = Evaluator(prepared.objective, most_rows=problem.sampler.size)
            self._evaluator.compile(_leaves(problem, like), prepared.data)
            self._code_version = prepared.version.code
        return self._evaluator

    def at(
        self, prepared: PreparedProblem, state: State
    ) -> Callable[[Callable[[], bool]], dict[str, Any]]:
        """The work of measuring the step that begins with `state`, which any thread may do."""
        problem = prepared.problem
        evaluator, data, step = self.prepare(prepared, state), prepared.data, state.step

        def measure(still_wanted: Callable[[], bool]) -> dict[str, Any]:
            rows = problem.sampler.ids(problem.sampler.draw(step))
            found = evaluator.means(_leaves(problem, state), step, data, [rows], still_wanted)
            if found is None:
                return {}
            loss, aux = float(found[0]), self._shown(found[1])
            penalty = float(self._penalty(state.params)) if self._penalty else 0.0
            return {"loss": loss + penalty} | ({} if aux is None else {"aux": as_lists(aux)})

        return measure


def _leaves(problem: Problem, state: State) -> list[Any]:
    return plain_leaves((state.params, problem.sent(state.state))) + problem.frozen_leaves
