"""A worker's part in the `rar` baseline: gradient, allreduce, update, and again."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from mpi4py import MPI

from crjax.buffers import Pool
from crjax.collective.allreduce_root import halt_message
from crjax.collective.job import Job, Stepper
from crjax.collective.transports import load_mpi4jax
from crjax.collective.wire import Wire
from crjax.gradient.layout import PyTree
from crjax.gradient.objective import Objective


class AllReduceWorker:
    def __init__(self, wire: Wire, job: Job, objective: Objective, stepper: Stepper | None) -> None:
        self._comm, self._plan = wire.comm, job.plan
        self._state = stepper.state if stepper else None
        self._models = Pool(objective.model.size, objective.dtype)
        self._sums = Pool(objective.message.size, objective.dtype)
        self._in_jit = job.transport == "mpi4jax"
        mpi4jax = load_mpi4jax() if self._in_jit else None

        @jax.jit
        def finish_step(model: jax.Array, state: PyTree, message: jax.Array) -> Any:
            if mpi4jax:
                pieces = (message[piece] for piece in job.plan.message_pieces)
                sums = [mpi4jax.allreduce(piece, MPI.SUM, comm=wire.comm) for piece in pieces]
                message = jnp.concatenate(sums)
            if stepper:
                params = objective.params(objective.model.views(model))
                value, grads = objective.means(message, stepper.rows)
                loss = value[0] if objective.loss.has_aux else value
                params, state, *_ = stepper.update(params, state, loss, grads)
                model = objective.model.concatenate(params)
            return model, state, message[-1]

        finish_step.lower(self._models.take(), self._state, self._sums.take()).compile()
        self._finish_step = finish_step

    def run(self, step: int, gradient: Callable[[np.ndarray, int], np.ndarray | None]) -> None:
        """Take the root's model, and step from it to the plan's last step, or until a halt."""
        plan, model = self._plan, self._models.take()
        for piece in plan.model_pieces:
            self._comm.Bcast(model[piece], 0)
        for current in range(step, max(step, plan.last_step or 0) + 1):
            message = gradient(np.asarray(model), current)
            if message is None:
                message = halt_message(plan)
            if not self._in_jit:
                own, message = message, self._sums.take()
                for piece in plan.message_pieces:
                    self._comm.Allreduce(own[piece], message[piece])
            model, self._state, count = self._finish_step(model, self._state, message)
            if np.isnan(count):
                return
