"""The optimizer on AllReduce's workers, which apply it themselves and so need no broadcast.

The caller traces the update, and it reaches `protocol/allreduce.py` as an `AllReduceStep`.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from crjax.loss.layout import Layout
from crjax.loss.objective import Objective
from crjax.loss.prepared import PreparedProblem
from crjax.loss.recent import Recent
from crjax.loss.traced_function import TracedFunction
from crjax.protocol.buffers import Pool, Segments, Vector
from crjax.protocol.plan import Plan
from crjax.pytrees import Leaves, PyTree, is_key, plain_leaves
from crjax.runtime.quick_jit import Function, quick_jit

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
        self._functions: Recent[TracedFunction | None] = Recent()

    def update_for(self, prepared: PreparedProblem, step: OptimizerStep) -> WorkerUpdate | None:
        if prepared.problem.loss.mesh.axes:  # its workers then need no optimizer state
            return None
        rows, platforms = prepared.problem.sampler.fixed_size, prepared.traced.platforms
        trace = partial(_trace_update, prepared.objective, step, rows, platforms)
        function = self._functions.get((prepared.version.code, step.update), trace)
        if function is None:
            return None
        objective, state = prepared.objective, jax.eval_shape(plain_leaves, step.state)
        shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in state]
        return WorkerUpdate(function, shapes, objective.sum_layout.segments, objective.model)


def compile_finish(
    transport: "MPITransport", plan: Plan, use_mpi4jax: bool, update: WorkerUpdate | None
) -> Function | None:
    """The jitted end of a worker's step, if it has one: mpi4jax's allreduce, and the update."""

    def finish(
        state: Leaves, leaves: Leaves, pieces: Sequence[jax.Array], applies: jax.Array
    ) -> tuple[Leaves, Leaves, jax.Array]:
        """The next state, the next model's segments, and the count of rows."""
        if use_mpi4jax:
            import mpi4jax
            from mpi4py import MPI

            pieces = [mpi4jax.allreduce(x, MPI.SUM, comm=transport.comm) for x in pieces]
        count, placed = pieces[-1][-1], [*zip(plan.sum_pieces, pieces, strict=True)]
        if update is None:
            return [], [], count
        sums = [
            jnp.concatenate([x for at, x in placed if segment.start <= at.start < segment.stop])
            for segment in update.sum_segments
        ]
        results, segments = update.function.plain(leaves, state, sums), len(update.model.segments)
        # The state is always overwritten, so a round without a step has to keep its values.
        keep = partial(jnp.where, applies & ~jnp.isnan(count))
        return [*map(keep, results[segments:], state)], results[:segments], count

    if not (use_mpi4jax or update):
        return None
    state, leaves = (update.state_shapes, update.model.leaves) if update else ([], [])
    pieces = [jax.ShapeDtypeStruct((x.stop - x.start,), plan.sum_dtype) for x in plan.sum_pieces]
    return quick_jit(finish, [(state, leaves, pieces, np.True_)], donate_argnums=[0])


class AllReduceAndUpdate:
    """An `AllReduceStep`. `finish` is from `compile_finish`, and `model` from its update."""

    def __init__(
        self,
        transport: "MPITransport",
        plan: Plan,
        use_mpi4jax: bool,
        *,
        finish: Function | None,
        model: Layout | None,
        optimizer_state: Leaves,
    ) -> None:
        self._transport, self._plan, self._use_mpi4jax = transport, plan, use_mpi4jax
        self._finish, self._model, self._state = finish, model, optimizer_state
        self._totals = Pool(plan.sum_size, plan.sum_dtype)

    def __call__(self, model: Vector, pieces: list[np.ndarray], update: bool) -> Vector | None:
        if not self._use_mpi4jax:
            addends, vector = pieces, self._totals.take()
            pieces = [vector[piece] for piece in self._plan.sum_pieces]
            for addend, total in zip(addends, pieces, strict=True):
                self._transport.allreduce(addend, total)
        if self._finish is None:
            return None
        leaves = self._model.views(model) if self._model else []
        self._state, segments, count = self._finish(self._state, leaves, pieces, np.bool_(update))
        if np.isnan(count) or not (update and segments):
            return None
        return Segments(list(map(np.asarray, segments)))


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
