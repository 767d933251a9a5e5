"""All that a worker holds for one job, which it builds from the root's uploads."""

import copy
from collections.abc import Callable
from functools import cache
from typing import Self

from crjax.gradient.objective import Objective
from crjax.gradient.precompiled import Precompiled
from crjax.protocol.messages import Readiness
from crjax.protocol.node import Link, WorkerNode
from crjax.protocol.transport import Transport
from crjax.runtime.arithmetic import CompiledArithmetic, settle_transport
from crjax.runtime.computation import Computation
from crjax.runtime.job import Job
from crjax.runtime.shard_store import ShardStore, StoreUpdate


class WorkerState:
    """A worker's rows, frozen arrays and compiled code.

    Args:
        data_digest: gives a digest of the data that this rank's own script passed.
    """

    job: Job
    _code: Objective | Precompiled
    _arithmetic: CompiledArithmetic

    def __init__(
        self, transport: Transport, data_digest: Callable[[], bytes | None] = lambda: None
    ) -> None:
        self._transport, self._data_digest = transport, cache(data_digest)
        self.store = ShardStore()
        self.computation: Computation | None = None
        """None before the job has come, and after an exception. The node then only relays."""

    def successor(self) -> Self:
        """The state for the next job, which keeps whatever that job's uploads do not replace."""
        other = copy.copy(self)
        other.store, other.computation = copy.copy(self.store), None
        return other

    def take(self, upload: Job | StoreUpdate | Callable[[], object]) -> Readiness | None:
        """Take an upload's content. A job comes last, and a function is called at once."""
        if isinstance(upload, Job):
            assert not self.store.missing_rows, "the job's rows have not all come"
            self.job = upload
            return self.prepare(upload)
        if callable(upload):
            upload()
        else:
            self.store.update(upload)
        return None

    def prepare(self, job: Job) -> Readiness:
        """Load the job's code, compare it with the caller's, and compile it."""
        store = self.store
        library, fallback = settle_transport(job.transport)
        code, mismatch = job.load_code(), None
        store.frozen = store.frozen[: job.frozen_leaves]
        if code.loss_fingerprint and isinstance(code.objective, Objective):
            mismatch = code.loss_fingerprint.mismatch(
                code.objective, code.optimizer_step, store.frozen
            )
        if code.objective:
            self._code = code.objective
            self._arithmetic = CompiledArithmetic(
                self._transport,
                use_mpi4jax=library == "mpi4jax",
                objective=code.objective if isinstance(code.objective, Objective) else None,
                batch_rows=job.sampler.fixed_size,
            )
        self._arithmetic.optimizer_step = code.optimizer_step
        computation = Computation(job, self._code, store=store, transport=self._transport)
        trial_digest = computation.trial_digest(*code.trial) if code.trial else None
        self.computation = computation
        return Readiness(mismatch, fallback, trial_digest, self._data_digest())

    def make_node(self, link: Link) -> WorkerNode:
        """This worker's state machine for the job."""
        return self.job.nodes.worker(link, self.job.plan, self._arithmetic)
