"""The step on real ranks, where the workers of AllReduce update their own copy of the model."""

import operator

import jax

from crjax.gradient.layout import PyTree
from crjax.gradient.prepared import PreparedProblem
from crjax.gradient.problem import Problem
from crjax.runtime.allreduce_update import OptimizerStep
from crjax.runtime.mpi_reducer import MPIReducer
from crjax.runtime.reducer import Round
from crjax.training.step import SingleRoundStepper, TrainingState, Update


class AllReduceStepper(SingleRoundStepper):
    """Also gives the optimizer to the workers, in the steps whose scheme is AllReduce.

    Their copy of the parameters misses an edit that is made at the root, until a new problem
    replaces it. So from the first such edit on, the root sends every model.
    """

    reducer: MPIReducer
    _workers_copy: tuple[Problem, list[jax.Array]] | None = None
    """The parameters that the workers hold, and the problem that they belong to."""
    _was_edited = False

    def _prepare(self, like: TrainingState) -> PreparedProblem:
        self.reducer.prepare(like.params, like.state, self._for_workers(like))
        return super()._prepare(like)

    def _reduce(self, state: TrainingState, continues: bool) -> Round:
        return self.reducer.reduce(state.params, state.step, state.state, self._for_workers(state))

    def _apply(self, round: Round, params: PyTree, state: TrainingState) -> tuple[Update, PyTree]:
        update, aux = super()._apply(round, params, state)
        if self.reducer.problem.scheme.nodes.uses_collectives:
            self._workers_copy = self.reducer.problem, jax.tree.leaves(update.params)
        return update, aux

    def _for_workers(self, state: TrainingState) -> OptimizerStep | None:
        """The optimizer's step if the workers can apply it, and otherwise None."""
        problem = self.reducer.problem
        if not problem.scheme.nodes.uses_collectives:
            return None
        if self._workers_copy and self._workers_copy[0] is problem:
            leaves = jax.tree.leaves(state.params)
            self._was_edited |= any(map(operator.is_not, leaves, self._workers_copy[1]))
        # Only the root knows the next state, and only it turns binned sums into floats.
        has_state = problem.sent(state.state) is not None or problem.loss.properties.after_forward
        if self._was_edited or has_state or problem.reproducible:
            return None
        return OptimizerStep(self._update, state.optimizer, last_step=self.total_steps - 1)
