"""All that a worker holds for one job, made from the root's parcels. It sends no message."""

import copy
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any, Self

from crjax.gradient.objective import Objective
from crjax.gradient.precompiled import Precompiled
from crjax.protocol.link import SendSum
from crjax.runtime.computation import Computation
from crjax.runtime.job import Job
from crjax.runtime.replies import Readiness
from crjax.runtime.shard_store import ShardStore
from crjax.runtime.sum_senders import mpi4jax_sender, settle_transport

if TYPE_CHECKING:
    from crjax.runtime.mpi_transport import MPITransport


class WorkerState:
    def __init__(
        self, wire: "MPITransport", own_data: Callable[[], bytes | None] = lambda: None
    ) -> None:
        """`own_data` gives a digest of the data that this rank's script passed."""
        self._wire, self.shelf, self._own_data = wire, ShardStore(), cache(own_data)
        self._channel: int | None = None  # which is compiled into `send_sum`
        self.computation: Computation | None = None  # without one, the rank only relays
        self.send_sum: SendSum | None = None  # with mpi4jax
        self._earlier: Computation | None = None

    def successor(self) -> Self:
        """It keeps whatever its parcels do not replace."""
        other = copy.copy(self)
        vars(other).update(shelf=copy.copy(self.shelf), computation=None, _earlier=self.computation)
        return other

    def take(self, content: Any) -> Readiness | None:
        if isinstance(content, Job):
            assert not self.shelf.lacking, "its rows have not all come"
            return self.start(content)
        if callable(content):
            content()
        else:
            self.shelf.put(content)
        return None

    def start(self, job: Job) -> Readiness:
        wire, shelf, earlier, self._earlier = self._wire, self.shelf, self._earlier, None
        transport, fallback = settle_transport(job.transport)
        objective, optimizer_step, loss_fingerprint, trial = job.open()
        shelf.frozen, mismatch = shelf.frozen[: job.frozen_leaves], None
        if loss_fingerprint and isinstance(objective, Objective):
            mismatch = loss_fingerprint.mismatch(objective, optimizer_step, shelf.frozen)
        self._code: Objective | Precompiled = objective or self._code
        computation = Computation(job, self._code, shelf, wire, earlier if job.resumed else None)
        proof = computation.prove(*trial) if trial else None
        if job.plan.allreduce:
            from crjax.runtime.allreduce_step import AllReduceWorker

            if isinstance(objective, Objective):
                self.allreduce = AllReduceWorker(wire, job, transport, objective, optimizer_step)
            self.allreduce.begin(job.plan, optimizer_step)
        elif objective or job.plan.channel != self._channel:
            self.send_sum = mpi4jax_sender(wire, job.plan) if transport == "mpi4jax" else None
        self.computation, self._channel = computation, job.plan.channel
        return Readiness(mismatch, fallback, proof, self._own_data())
