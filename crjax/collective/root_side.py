"""Rank 0's side of a collective, which runs the rounds and tells the workers where it stands."""

from collections import Counter
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from crjax.collective.agreement import Setup
from crjax.collective.call_layout import Call, float_dtype, layout_of
from crjax.collective.function import TriedFunction, UserFunction
from crjax.collective.job import CollectiveJob, worker_lengths
from crjax.errors import InputError, RunError, WorkerError
from crjax.host import machine
from crjax.loss.chunk_sizes import row_limit
from crjax.loss.layout import Layout
from crjax.loss.problem import Version, new_version_number
from crjax.loss.recent import Recent
from crjax.protocol import messages
from crjax.protocol.messages import PROGRAM_END, Message, ProgramPosition
from crjax.protocol.node import run_now
from crjax.protocol.transport import Transport
from crjax.pytrees import PyTree
from crjax.reducers.round_checks import check_rows_read, check_sums
from crjax.rows.batches import row_bytes
from crjax.runtime.coordinator import Coordinator
from crjax.runtime.deadlines import RoundTimer, await_start
from crjax.runtime.job import plan_for
from crjax.runtime.job_spec import JobSpec
from crjax.runtime.root import Root
from crjax.runtime.root_calls import RoundRequest, Waiting

MOST_UNSEEN = 2 * messages.PROGRESS_PER_RECEIPT  # so that nothing piles up for a frozen worker
MOST_FUNCTIONS = 32


class _Vectors(NamedTuple):
    """The layouts of a job's two vectors."""

    model: Layout
    sums: Layout

    @classmethod
    def for_calls(cls, calls: list[Call]) -> "_Vectors":
        """The longest of each, in the widest dtype."""
        dtype = float_dtype([leaf.dtype for call in calls for leaf in call.sums])
        layouts = [layout_of(call, dtype) for call in calls]
        return cls(
            max((layout.model for layout in layouts), key=lambda model: model.size),
            max((layout.sum_layout for layout in layouts), key=lambda sums: sums.size),
        )

    def has_same_segments(self, other: "_Vectors") -> bool:
        """Whether a job with the other vectors would be the same."""
        return [(x.dtype, x.segments) for x in self] == [(x.dtype, x.segments) for x in other]


class _AnnouncingRoot(Root):
    """A `Root` that also tells the workers how far the program has come."""

    def __init__(self, transport: Transport) -> None:
        super().__init__(transport)
        self._position = ProgramPosition()
        self._unseen: Counter[int] = Counter()
        self._told: dict[int, ProgramPosition] = {}
        self._has_failed = False

    def announce(self, position: ProgramPosition) -> None:
        self._position = position
        for rank in self._workers:
            self._tell(rank)

    def serve(self) -> None:
        while self._transport.poll():
            pass
        self._advance(self._transport.now())

    def check(self) -> None:
        """Raise the error of a worker, if one has come."""
        self._transport.poll()
        self._raise_error()

    def _tell(self, rank: int) -> None:
        # The program may next wait for the worker itself, so the end of a loop always goes out.
        has_room = self._unseen[rank] < MOST_UNSEEN or self._position.step == PROGRAM_END
        if has_room and self._told.get(rank) != self._position:
            self._unseen[rank] += 1
            self._told[rank] = self._position
            self._transport.send_message(rank, messages.Progress(tuple(self._position)))

    def _on_message(self, peer: int, message: Message) -> None:
        match message:
            case messages.ProgressSeen():
                self._unseen[peer] -= messages.PROGRESS_PER_RECEIPT
                self._tell(peer)
            case messages.ProgramFailed() if not self._has_failed:
                self._has_failed, self._error = True, WorkerError(f"Rank {peer} {message.text}")
            case _:
                super()._on_message(peer, message)


class RootSide:
    """The `Side` of rank 0. `sample` has the leaves of a few rows."""

    def __init__(
        self, transport: Transport, setup: Setup, sample: list[np.ndarray], check_function: bool
    ) -> None:
        self._setup, self._check_function = setup, check_function
        self._sample = setup.structure.unflatten(sample)
        self._root, self._timer = _AnnouncingRoot(transport), RoundTimer(setup.policy)
        self.closing_seconds: float | None = setup.policy.timeout_seconds
        self._root.open(setup.policy)
        processes = self._processes = await_start(self._root.processes, setup.policy)
        self._coordinator = Coordinator(
            self._root,
            setup.policy,
            workers=transport.size - 1,
            hosts={rank: host for rank, (host, _) in processes.items()},
            submit=run_now,
        )
        number = new_version_number()
        self._version = Version(number, code=number, rows=number, frozen=number)
        self._functions: Recent[TriedFunction] = Recent()  # by id
        self._calls: dict[Call, None] = {}  # the latest different ones of this loop
        self._is_last_step = False
        self._vectors: _Vectors | None = None  # of the installed job
        self.used: tuple[int, ...] = ()
        self.decoding_error: float | None = None

    def next_step(self, loop: int, after: int, steps: int) -> int | None:
        self._root.check()
        self._is_last_step = after + 2 == steps
        if after < 0:
            self._calls = {}
        if after + 1 >= steps:
            return None
        self._root.announce(ProgramPosition(loop, after + 1))
        return after + 1

    def reduce(self, position: ProgramPosition, fn: UserFunction, params: PyTree) -> PyTree:
        function = self._tried(fn)
        call, structure = function.describe(params)
        if self._check_function and self._is_last_step:
            function.check(params, call)
        elif self._check_function:
            function.check_if_due(params, call)
        vectors = self._vectors_for(call)
        layout = layout_of(call, vectors.sums.dtype)
        topology = self._setup.topology
        request = RoundRequest(layout.pack_model(params, position, vectors.model), position.step)
        self._timer.begin(position.step)
        while isinstance(reduced := self._coordinator.advance_round(request), Waiting):
            self._timer.check(reduced)
        self._timer.end()
        self._root.announce(position._replace(call=position.call + 1))
        if source := self._setup.source:
            check_rows_read(source.as_columns(), reduced.reports, self._processes)
        metrics = check_sums(
            topology,
            step=position.step,
            sums=reduced.sums,
            summary=reduced.summary,
            decodings=reduced.decodings,
            chunk_rows=self._chunk_rows,
            workers=topology.scheme.workers,
        )
        self.used, self.decoding_error = tuple(reduced.used), metrics.get("decoding_error")
        return structure.unflatten(layout.sum_leaves(reduced.sums))

    def end_loop(self, loop: int) -> None:
        self._root.announce(ProgramPosition(loop, PROGRAM_END))

    def leave(self, error: BaseException | None) -> None:
        self._root.announce(ProgramPosition(PROGRAM_END, PROGRAM_END))
        self._root.new_job()  # which gives up a job that is being installed

    def serve_briefly(self) -> bool:
        self._root.serve()
        return False

    def finish(self) -> bool:
        with suppress(RunError):  # the worker itself has raised it
            if self._root.close():
                self._root.release_workers()
                return True
        return False

    def _tried(self, fn: UserFunction) -> TriedFunction:
        # It refers to `fn`, so no other object can get that id.
        return self._functions.get(id(fn), lambda: TriedFunction(fn, self._sample))

    def _vectors_for(self, call: Call) -> _Vectors:
        """Those of a job that fits this call and the loop's earlier ones. It may install one."""
        if call not in self._calls:
            self._check_rounding(call)
            self._calls = dict.fromkeys([*self._calls, call][-MOST_FUNCTIONS:])
            wanted = _Vectors.for_calls([*self._calls])
            if not (self._vectors and self._vectors.has_same_segments(wanted)):
                self._install(wanted)
        assert self._vectors
        return self._vectors

    def _check_rounding(self, call: Call) -> None:
        """The rows have been placed by now, so the code cannot change with the precision."""
        scheme = self._setup.topology.scheme
        for name, leaf in zip(call.sum_names, call.sums, strict=True):
            scheme.check_precision(float(jnp.finfo(leaf.dtype).eps), f"{name}, in {leaf.dtype},")

    def _install(self, vectors: _Vectors) -> None:
        setup, topology, dtype = self._setup, self._setup.topology, vectors.sums.dtype
        if setup.transport == "mpi4jax" and jax.dtypes.canonicalize_dtype(dtype) != dtype:
            raise InputError(
                "fn returns float64, which mpi4jax would round to float32. Enable jax_enable_x64, "
                "or use transport=auto."
            )
        self._chunk_rows = row_limit(
            row_bytes(self._sample), vectors.sums.size * dtype.itemsize
        ).usual
        networked = not machine.all_share_memory()
        plan_on = partial(
            plan_for,
            model=vectors.model,
            sum_layout=vectors.sums,
            chunk_lengths=worker_lengths(topology, 1, self._chunk_rows),
            networked=networked,
        )
        job = CollectiveJob(
            plan=plan_on(topology),
            nodes=topology.scheme.nodes,
            sampler=topology.sampler,
            scheme_workers=topology.scheme.workers,
            frozen_leaves=0,
            transport=setup.transport,
            delays=setup.delays,
            sum_layout=vectors.sums,
            chunk_rows=self._chunk_rows,
        )
        spec = JobSpec(job, topology, plan_on, self._version, data=[], frozen=[])
        await_start(partial(self._coordinator.install, spec), setup.policy)
        self._vectors = vectors
