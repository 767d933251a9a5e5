"""The optimizer on AllReduce's workers, which apply it themselves and so need no broadcast.

The caller traces the update, and it reaches `protocol/allreduce.py` as an `AllReduceStep`.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from crjax.loss.layout import Layout
from crjax.loss.objective import Objective
from crjax.loss.prepared import PreparedProblem
from crjax.loss.recent import Recent
from crjax.loss.traced_function import TracedFunction
from crjax.protocol.buffers import Pool, Segments, Vector
from crjax.protocol.plan import Plan
from crjax.pytrees import Leaves, PyTree, is_key, plain_leaves, shapes_of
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
    """Maps the leaves of the state, the model and the sums to those of the next state and model."""
    model: Layout
    sums: Layout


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
        return WorkerUpdate(function, prepared.objective.model, prepared.objective.sum_layout)


AllReduce = Callable[[list[np.ndarray]], list[np.ndarray]]
"""Gives the pieces of the sum over all ranks, from those of this one."""


def mpi4py_allreduce(transport: "MPITransport", plan: Plan) -> AllReduce:
    totals = Pool(plan.sum_size, plan.sum_dtype)

    def allreduce(addends: list[np.ndarray]) -> list[np.ndarray]:
        vector = totals.take()
        for addend, piece in zip(addends, plan.sum_pieces, strict=True):
            transport.allreduce(addend, vector[piece])
        return [vector[piece] for piece in plan.sum_pieces]

    return allreduce


def mpi4jax_allreduce(transport: "MPITransport", plan: Plan) -> AllReduce:
    import mpi4jax
    from mpi4py import MPI

    def allreduce(addends: Leaves) -> Leaves:
        return [mpi4jax.allreduce(x, MPI.SUM, comm=transport.comm) for x in addends]

    pieces = [jax.ShapeDtypeStruct((x.stop - x.start,), plan.sum_dtype) for x in plan.sum_pieces]
    jitted = quick_jit(allreduce, [(pieces,)])
    return lambda addends: [*map(np.asarray, jitted(addends))]


class AllReduceAndUpdate:
    """An `AllReduceStep`. It holds the optimizer's `state`, which each update overwrites."""

    def __init__(
        self, allreduce: AllReduce, plan: Plan, update: WorkerUpdate | None, state: Leaves
    ) -> None:
        self._allreduce, self._plan, self._update, self._state = allreduce, plan, update, state
        if update:
            shapes = state, update.model.leaves, update.sums.leaves
            update.function.in_place.lower(*shapes).compile()

    def __call__(self, model: Vector, pieces: list[np.ndarray], applies: bool) -> Vector | None:
        totals, update = self._allreduce(pieces), self._update
        if not (applies and update) or np.isnan(totals[-1][-1]):
            return None
        placed = [*zip(self._plan.sum_pieces, totals, strict=True)]
        sums = Segments(
            [
                _joined([x for at, x in placed if segment.start <= at.start < segment.stop])
                for segment in update.sums.segments
            ]
        )
        leaves = update.model.views(model), update.sums.views(sums)
        results = update.function.in_place(self._state, *leaves)
        self._state, params = results[: len(self._state)], results[len(self._state) :]
        return Segments(update.model.gather(params))


def _joined(pieces: list[np.ndarray]) -> np.ndarray:
    return np.concatenate(pieces) if len(pieces) > 1 else pieces[0]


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

    def update(state: Leaves, model: Leaves, sums: Leaves) -> Leaves:
        pairs = zip(state, impls, strict=True)
        state = [jax.random.wrap_key_data(x, impl=impl) if impl else x for x, impl in pairs]
        loss, _, grads = objective.means(objective.grouped(sums), rows)
        params = objective.inputs.params(model)
        params, new_state, *_ = step.update(
            params, jax.tree.unflatten(structure, state), loss, grads
        )
        return plain_leaves(new_state) + jax.tree.leaves(params)

    with objective.loss.mesh.without_other_devices():
        state = jax.eval_shape(plain_leaves, shapes_of(step.state))
        shapes = state, objective.model.leaves, objective.sum_layout.leaves
        function = TracedFunction(update, shapes, platforms)
    next_state = function.results[: -len(objective.model.leaves)]
    return function if function.is_exported and _types(next_state) == _types(state) else None


def _types(shapes: Leaves) -> list[tuple[object, ...]]:
    return [(leaf.shape, leaf.dtype, leaf.weak_type) for leaf in shapes]
