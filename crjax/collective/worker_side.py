"""A worker's side of a collective, which computes a round only inside the matching `reduce`."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import jax
import numpy as np

from crjax.collective.agreement import Setup
from crjax.collective.call_layout import position_in
from crjax.collective.function import UserFunction
from crjax.collective.function_kernel import BoundFunction, FunctionKernel
from crjax.collective.job import CollectiveJob, worker_lengths
from crjax.loss.chunks import KernelShapes
from crjax.loss.layout import Layout
from crjax.protocol import messages
from crjax.protocol.messages import PROGRAM_END, Message, ProgramPosition, Readiness
from crjax.protocol.node import RoundModel, run_now
from crjax.pytrees import PyTree
from crjax.rows.supply import HeldRows, ReadAhead, RowSupply
from crjax.runtime.arithmetic import settle_transport
from crjax.runtime.computation import Computation
from crjax.runtime.failures import describe_failure
from crjax.runtime.job import Job
from crjax.runtime.worker import Worker
from crjax.runtime.worker_state import WorkerState

if TYPE_CHECKING:
    from crjax.runtime.mpi_transport import MPITransport

# A loop may have ended by an exception, which makes a better report once it leaves the with block.
UNWINDING_SECONDS = 1.0


class _CollectiveState(WorkerState):
    """A `WorkerState` whose rows, tree and function are the program's own, and not uploaded."""

    job: CollectiveJob

    def __init__(
        self,
        transport: "MPITransport",
        setup: Setup,
        rows: list[np.ndarray],
        function: BoundFunction,
    ) -> None:
        super().__init__(transport)
        self._setup, self._rows, self._function = setup, rows, function

    def prepare(self, job: Job) -> Readiness:
        assert isinstance(job, CollectiveJob)
        setup = self._setup
        assert [*job.plan.ranks] == [*setup.topology.ranks], "the ranks disagree on their positions"
        plan = replace(job.plan, tree=setup.topology.scheme.tree)
        self.job = replace(job, plan=plan)
        library, _ = settle_transport(job.transport)
        if library == "mpi4jax" and jax.dtypes.canonicalize_dtype(plan.dtype) != plan.dtype:
            raise RuntimeError("The sums are float64, so enable jax_enable_x64 on this rank too.")
        self._arithmetic.use(library)
        position = plan.ranks.index(self._transport.rank)
        lengths = worker_lengths(setup.topology, position, job.chunk_rows)
        model = Layout([jax.ShapeDtypeStruct((plan.model_size,), plan.dtype)], plan.dtype)
        kernel = FunctionKernel(self._function, KernelShapes(model, job.sum_layout, lengths))
        rank, shard = self._transport.rank, setup.topology.shards[self._transport.rank]
        supply: RowSupply
        if setup.source:
            supply = ReadAhead(job.sampler, setup.source)
        else:
            supply = HeldRows(job.sampler, self._rows, shard)
        self.computation = Computation(self.job, kernel, supply, shard=shard, rank=rank)
        return Readiness()


class WorkerSide(Worker):
    """The `Side` of a worker. `rows` has the leaves of its shard."""

    closing_seconds: float | None = None

    def __init__(self, transport: "MPITransport", setup: Setup, rows: list[np.ndarray]) -> None:
        self._function = BoundFunction(setup.structure)
        state = _CollectiveState(transport, setup, rows, self._function)
        super().__init__(transport, state, submit=run_now)
        self._may_use_thread = True
        self._root_position = ProgramPosition()  # all earlier calls are over
        self._own_position = ProgramPosition()  # this program can make no earlier call
        self._last_read = 0, ProgramPosition()  # a round, and the position in its model
        self._progress_messages, self._declined_round = 0, 0
        self._error: BaseException | None = None
        self._has_reported, self._quiet_until = False, 0.0

    def next_step(self, loop: int, after: int, steps: int) -> int | None:
        self._own_position = ProgramPosition(loop, after + 1)
        self._work_until(lambda: self._root_position >= self._own_position)
        if self._root_position >= ProgramPosition(loop, PROGRAM_END):
            return None
        self._own_position = ProgramPosition(loop, self._root_position.step)
        return self._root_position.step

    def reduce(self, position: ProgramPosition, fn: UserFunction, params: PyTree) -> None:
        self._function.bind(fn, params)
        try:
            self._work_until(lambda: self._root_position > position)
        finally:
            self._function.bind(None)
            self._own_position = position._replace(call=position.call + 1)

    def end_loop(self, loop: int) -> None:
        self._own_position = ProgramPosition(loop, PROGRAM_END)
        self._quiet_until = self._transport.now() + UNWINDING_SECONDS

    def leave(self, error: BaseException | None) -> None:
        self._own_position, self._quiet_until = ProgramPosition(PROGRAM_END, PROGRAM_END), 0.0
        if error is not None and not isinstance(error, SystemExit | GeneratorExit):
            self._report_failure(describe_failure(error).text)

    def serve_briefly(self) -> bool:
        is_transferring = self._handle_messages()
        while self._do_urgent_work():
            self._advance()
        self._decline_missed_call()
        return is_transferring

    def finish(self) -> bool:
        self.serve_briefly()
        if self._exiting:
            self.close()
            self._transport.close()
        return self._exiting

    def _work_until(self, is_done: Callable[[], bool]) -> None:
        self._handle_messages()
        while not self._error and not is_done():
            self._decline_missed_call()
            self.work_once()
        if error := self._error:
            self._error = None
            raise error

    def _position_of(self, model: RoundModel) -> ProgramPosition:
        if self._last_read[0] != model.round:  # the event loop asks many times in a round
            plan = self._states[self._active_job].job.plan
            position = position_in(model.payload.vector, plan.model_size, plan.dtype)
            self._last_read = model.round, position
        return self._last_read[1]

    def _can_compute(self, model: RoundModel) -> bool:
        is_in_open_call = self._function.is_bound and self._root_position <= self._own_position
        return is_in_open_call and self._position_of(model) == self._own_position

    def _decline_missed_call(self) -> None:
        """Let the node go on without a round whose call is over, or was not made on this rank."""
        model = node.wanted if (node := self._node) else None
        if not node or not model or model.round == self._declined_round:
            return
        position = self._position_of(model)
        if self._root_position <= position < self._own_position:
            if self._transport.now() < self._quiet_until:
                return
            self._report_failure(
                f"has left the loop, or has called reduce less often than rank 0, in step "
                f"{position.step}. Every rank must make the same calls as rank 0."
            )
        if position < max(self._root_position, self._own_position):
            self._declined_round = model.round
            node.computation_failed(model)

    def _on_message(self, peer: int, message: Message) -> None:
        if not isinstance(message, messages.Progress):
            super()._on_message(peer, message)
            return
        self._root_position = ProgramPosition(*message.position)
        self._progress_messages += 1
        if self._progress_messages % messages.PROGRESS_PER_RECEIPT == 0:
            self._transport.send_message(0, messages.ProgressSeen())

    def _bind_to_core(self, position: int) -> None:
        """The process is the program's, so it stays where it is."""

    def _report_error(self, job: int, error: BaseException) -> None:
        self._error = error
        self._report_failure(describe_failure(error).text)

    def _report_failure(self, text: str) -> None:
        if not self._has_reported and self._root_position.loop < PROGRAM_END:
            self._has_reported = True
            self._transport.send_message(0, messages.ProgramFailed(text))
