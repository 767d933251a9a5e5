"""A worker's part in the `rar` baseline: gradient, allreduce, update, and again."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from mpi4py import MPI

from crjax.gradient.layout import PyTree
from crjax.gradient.objective import Objective, OptimizerStep
from crjax.protocol.buffers import Pool, Segments, Vector
from crjax.protocol.link import Plan
from crjax.runtime.allreduce_sums import allreduce, halt_message
from crjax.runtime.job import Job
from crjax.runtime.mpi_transport import MPITransport
from crjax.runtime.quick_jit import quick_jit


class AllReduceWorker:
    def __init__(
        self,
        wire: MPITransport,
        job: Job,
        transport: str,
        objective: Objective,
        optimizer_step: OptimizerStep | None,
    ) -> None:
        self._comm, self._plan = wire.comm, job.plan
        self._state = optimizer_step.state if optimizer_step else None
        self._models = Pool(objective.model.size, objective.dtype)
        self._sums = Pool(objective.message.size, job.plan.sum_dtype)
        self._in_jit = transport == "mpi4jax"

        def finish_step(leaves: list[Any], state: PyTree, pieces: list[Any]) -> Any:
            if self._in_jit:
                import mpi4jax

                pieces = [mpi4jax.allreduce(piece, MPI.SUM, comm=wire.comm) for piece in pieces]
            if optimizer_step is None:
                return [], state, pieces[-1][-1]
            sums, rows = jnp.concatenate(pieces), job.sampler.fixed_size
            return *objective.stepped(optimizer_step, leaves, state, sums, rows), pieces[-1][-1]

        self._views = objective.model.views
        if not job.plan.binned:
            pieces = self._pieces(self._sums.take())
            example = self._views(self._models.take()), self._state, pieces
            self._finish_step = quick_jit(finish_step, example)

    def begin(self, plan: Plan, optimizer_step: OptimizerStep | None) -> None:
        """A job with the same shapes and the same optimizer."""
        self._plan, self._state = plan, optimizer_step.state if optimizer_step else self._state

    def run(self, step: int, aside: bool, gradient: Callable[[Vector, int], Vector | None]) -> None:
        """Take the root's model, and step from it to the plan's last step, or until a halt."""
        plan = self._plan
        model: Vector = self._models.take()
        for piece in plan.model_pieces:
            self._comm.Bcast(model[piece], 0)
        for current in range(step, max(step, 0 if aside else plan.last_step or 0) + 1):
            message = gradient(model, current)
            pieces = self._pieces(halt_message(plan) if message is None else message)
            if not self._in_jit:
                own, pieces = pieces, self._pieces(self._sums.take())
                for addend, total in zip(own, pieces, strict=True):
                    allreduce(self._comm, addend, total)
            if plan.binned:
                return  # only the root updates, with the very function that other schemes use
            segments, state, count = self._finish_step(self._views(model), self._state, pieces)
            if np.isnan(count) or aside:
                return
            self._state = state
            model = Segments(list(map(np.asarray, segments)))

    def _pieces(self, message: Vector) -> list[np.ndarray]:
        return [message[piece] for piece in self._plan.message_pieces]
