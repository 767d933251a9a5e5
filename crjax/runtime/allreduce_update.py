"""The optimizer on AllReduce's workers, which apply it themselves and so need no broadcast.

The caller traces the update, and it reaches `protocol/allreduce.py` as an `AllReduceStep`.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from crjax.loss.layout import Layout
from crjax.loss.objective import Objective
from crjax.loss.prepared import PreparedProblem
from crjax.loss.traced_function import TracedFunction
from crjax.protocol.buffers import Pool, Segments, Vector
from crjax.protocol.plan import Plan
from crjax.pytrees import Leaves, PyTree, is_key, plain_leaves
from crjax.runtime.quick_jit import quick_jit

if TYPE_CHECKING:
    from crjax.runtime.mpi_transport import MPITransport


class OptimizerStep(NamedTuple):
    """The optimizer of a training loop, as it stands before a step."""

    update: Callable[..., PyTree]  # (params, state, loss, grads) -> (params, state, ...)
    state: PyTree
    last_step: int


class WorkerUpdate(NamedTuple):
    """An `OptimizerStep` as a worker gets it, apart from the values of its state."""

    function: TracedFunction
    """Maps the model's leaves, the state's and the segments of the sums to the next model's
    segments, which the leaves of the next state follow."""
    state_shapes: Leaves
    sum_segments: list[slice]
    model: Layout


class UpdateTracer:
    """Makes the `WorkerUpdate` of each job, and traces it only for a new loss or optimizer."""

    def __init__(self) -> None:
        self._traced_for: object = None
        self._function: TracedFunction | None = None

    def update_for(self, prepared: PreparedProblem, step: OptimizerStep) -> WorkerUpdate | None:
        if prepared.problem.loss.mesh.axes:  # its workers then need no optimizer state
            return None
        if self._traced_for != (prepared.version.code, step.update):
            rows, platforms = prepared.problem.sampler.fixed_size, prepared.traced.platforms
            self._function = _trace_update(prepared.objective, step, rows, platforms)
            self._traced_for = prepared.version.code, step.update
        if self._function is None:
            return None
        objective, state = prepared.objective, jax.eval_shape(plain_leaves, step.state)
        shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in state]
        return WorkerUpdate(self._function, shapes, objective.sum_layout.segments, objective.model)


class AllReduceAndUpdate:
    """An `AllReduceStep`. With mpi4jax, the allreduce and the update are one jitted function."""

    def __init__(
        self,
        transport: "MPITransport",
        plan: Plan,
        use_mpi4jax: bool,
        update: WorkerUpdate | None,
    ) -> None:
        self._transport, self._plan, self._use_mpi4jax = transport, plan, use_mpi4jax
        self._model = update.model if update else None
        self._totals = Pool(plan.sum_size, plan.sum_dtype)
        self.optimizer_state: Leaves = []

        def finish_step(
            state: Leaves, leaves: Leaves, pieces: Sequence[jax.Array], applies: jax.Array
        ) -> tuple[Leaves, jax.Array]:
            """The results of the update, and the count of rows."""
            if use_mpi4jax:
                import mpi4jax
                from mpi4py import MPI

                pieces = [mpi4jax.allreduce(x, MPI.SUM, comm=transport.comm) for x in pieces]
            if update is None:
                return [], pieces[-1][-1]
            placed = [*zip(plan.sum_pieces, pieces, strict=True)]
            sums = [
                jnp.concatenate([x for at, x in placed if segment.start <= at.start < segment.stop])
                for segment in update.sum_segments
            ]
            results, count = update.function.plain(leaves, state, sums), pieces[-1][-1]
            # The state is overwritten in any case, so a round without a step has to keep its values.
            segments, applies = len(update.model.segments), applies & ~jnp.isnan(count)
            both = zip(results[segments:], state, strict=True)
            return results[:segments] + [jnp.where(applies, new, old) for new, old in both], count

        self._finish_step = None
        if use_mpi4jax or update:
            leaves = self._model.views(np.empty(plan.model_size, plan.dtype)) if self._model else []
            example = update.state_shapes if update else [], leaves, self._empty_pieces(), np.True_
            self._finish_step = quick_jit(finish_step, [example], donate_argnums=[0])

    def __call__(self, model: Vector, pieces: list[np.ndarray], update: bool) -> Vector | None:
        if not self._use_mpi4jax:
            addends, pieces = pieces, self._empty_pieces()
            for addend, total in zip(addends, pieces, strict=True):
                self._transport.allreduce(addend, total)
        if self._finish_step is None:
            return None
        leaves = self._model.views(model) if self._model else []
        results, count = self._finish_step(self.optimizer_state, leaves, pieces, np.bool_(update))
        segments = len(self._model.segments) if self._model else 0
        self.optimizer_state = results[segments:]
        if np.isnan(count) or not (update and self._model):
            return None
        return Segments(list(map(np.asarray, results[:segments])))

    def _empty_pieces(self) -> list[np.ndarray]:
        vector = self._totals.take()
        return [vector[piece] for piece in self._plan.sum_pieces]


def _trace_update(
    objective: Objective, step: OptimizerStep, rows: int | None, platforms: Sequence[str]
) -> TracedFunction | None:
    """The function of a `WorkerUpdate`, or None if the caller has to update and send each model.

    That is so if the optimizer cannot be exported, or if an update changes the types of its state.

    Args:
        rows: those of every batch, if all batches are alike.
    """
    typed, structure = jax.tree.flatten(step.state)
    impls = [jax.random.key_impl(leaf) if is_key(leaf) else None for leaf in typed]

    def update(model: Leaves, state: Leaves, sums: Leaves) -> Leaves:
        pairs = zip(state, impls, strict=True)
        state = [jax.random.wrap_key_data(x, impl=impl) if impl else x for x, impl in pairs]
        loss, _, grads = objective.means(Segments(sums), rows)
        params = objective.inputs.params(model)
        params, new_state, *_ = step.update(
            params, jax.tree.unflatten(structure, state), loss, grads
        )
        return objective.model.gather(jax.tree.leaves(params), jnp) + plain_leaves(new_state)

    state = jax.eval_shape(plain_leaves, step.state)
    sums = objective.sum_layout.part_shapes
    function = TracedFunction(update, (objective.model.leaves, state, sums), platforms)
    next_state = function.results[len(objective.model.segments) :]
    return function if function.is_exported and _types(next_state) == _types(state) else None


def _types(shapes: Leaves) -> list[tuple[object, ...]]:
    return [(leaf.shape, leaf.dtype, leaf.weak_type) for leaf in shapes]
