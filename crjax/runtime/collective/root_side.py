"""Rank 0's side of a collective, which runs the rounds and tells the workers where it stands."""

from collections import Counter
from collections.abc import Hashable
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import numpy as np

from crjax.errors import InputError, RunError, WorkerError
from crjax.gradient.layout import PyTree
from crjax.gradient.problem import Version
from crjax.host import machine
from crjax.protocol import messages
from crjax.protocol.buffers import Pool
from crjax.protocol.messages import PROGRAM_END, Message, ProgramPosition
from crjax.protocol.node import run_now
from crjax.protocol.transport import Transport
from crjax.runtime.collective.agreement import Setup
from crjax.runtime.collective.function import CallLayout, LeafForm, WeightedSum, try_function
from crjax.runtime.collective.job import CollectiveJob
from crjax.runtime.coordinator import Coordinator
from crjax.runtime.job import plan_for
from crjax.runtime.launch.rank_group import Deadlines
from crjax.runtime.reconfiguration import JobSpec
from crjax.runtime.root import Root
from crjax.runtime.round_checks import check_sums

MOST_UNSEEN = 2 * messages.PROGRESS_PER_RECEIPT  # so that nothing piles up for a frozen worker
MOST_LAYOUTS = 64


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
        self._root, self._deadlines = _AnnouncingRoot(transport), Deadlines(setup.timeout_seconds)
        self.closing_seconds: float | None = min(setup.timeout_seconds, 1e8)
        self._root.open(heal=False)
        processes = self._deadlines.await_start(self._root.processes)
        self._coordinator = Coordinator(
            self._root,
            workers=transport.size - 1,
            hosts={rank: host for rank, (host, _) in processes.items()},
            timeout_seconds=setup.timeout_seconds,
            survive_crashes=False,
            heal=False,
            submit=run_now,
        )
        self._version = Version.new()
        self._layouts: dict[Hashable, tuple[CallLayout, PyTree]] = {}
        self._installed: CallLayout | None = None
        self.used: tuple[int, ...] = ()
        self.decoding_error: float | None = None

    def next_step(self, loop: int, after: int, steps: int) -> int | None:
        self._root.check()
        if after + 1 >= steps:
            return None
        self._root.announce(ProgramPosition(loop, after + 1))
        return after + 1

    def reduce(self, position: ProgramPosition, fn: WeightedSum, params: PyTree) -> PyTree:
        layout, structure = self._layout_of(fn, params)
        if layout is not self._installed and layout != self._installed:
            self._install(layout)
        sums, topology = self._sums.take(), self._setup.topology
        reduced = self._deadlines.await_round(
            self._coordinator.reduce,
            layout.pack(params, position),
            position.step,
            evaluation_only=True,
            out=sums,
        )
        self._root.announce(position._replace(call=position.call + 1))
        metrics = check_sums(
            topology,
            step=position.step,
            sums=sums,
            summary=reduced.summary,
            decodings=reduced.decodings,
            chunk_rows=layout.chunk_rows(self._setup.row_shapes),
            workers=topology.scheme.workers,
        )
        self.used, self.decoding_error = tuple(reduced.used), metrics.get("decoding_error")
        return structure.unflatten(layout.sum_leaves(sums))

    def end_loop(self, loop: int) -> None:
        self._root.announce(ProgramPosition(loop, PROGRAM_END))

    def leave(self, error: BaseException | None) -> None:
        self._root.announce(ProgramPosition(PROGRAM_END, PROGRAM_END))
        self._root.open(heal=False)  # which gives up a job that is being installed

    def serve_briefly(self) -> bool:
        self._root.serve()
        return False

    def finish(self) -> bool:
        with suppress(RunError):  # the worker itself has raised it
            if not (self._root.stop() or self._root.finish_uploads()):
                self._root.release_workers()
                return True
        return False

    def _layout_of(self, fn: WeightedSum, params: PyTree) -> tuple[CallLayout, PyTree]:
        """The layout of this call and the structure of its result. A new kind of call is tried."""
        leaves, structure = jax.tree.flatten(params)
        key = _identity(fn), structure, *map(_form_key, leaves)
        if key not in self._layouts:
            if len(self._layouts) >= MOST_LAYOUTS:
                del self._layouts[next(iter(self._layouts))]
            self._layouts[key] = try_function(fn, params, self._sample, self._check_function)
        return self._layouts[key]

    def _install(self, layout: CallLayout) -> None:
        setup, topology = self._setup, self._setup.topology
        if (
            setup.transport == "mpi4jax"
            and jax.dtypes.canonicalize_dtype(layout.dtype) != layout.dtype
        ):
            raise InputError(
                "fn returns float64, which mpi4jax would round to float32. Enable jax_enable_x64, "
                "or use transport=auto."
            )
        job = CollectiveJob(
            plan=plan_for(
                topology,
                model=layout.model,
                sum_layout=layout.sum_layout,
                networked=not machine.all_share_memory(),
            ),
            nodes=topology.scheme.nodes,
            sampler=topology.sampler,
            frozen_leaves=0,
            transport=setup.transport,
            delays=setup.delays,
            layout=layout,
        )
        spec = JobSpec(
            topology,
            version=self._version,
            data=[],
            frozen=[],
            job_for=lambda _: job,
            validate=lambda answers: None,
        )
        self._deadlines.await_start(self._coordinator.stop)
        self._coordinator.begin(spec)
        self._deadlines.await_start(self._coordinator.ready)
        self._installed, self._sums = layout, Pool(layout.sum_layout.size, layout.dtype)


def _form_key(leaf: Any) -> Hashable:
    """What decides a leaf's `LeafForm`, which takes much longer to make."""
    if isinstance(leaf, jax.Array | np.ndarray):
        return isinstance(leaf, jax.Array), leaf.shape, leaf.dtype
    return LeafForm.of_tree(leaf, "A leaf of params")


def _identity(fn: object) -> Hashable:
    """What a function is known by. A lambda or a partial may be created anew in every step."""
    if isinstance(fn, partial):
        return _identity(fn.func)
    if hasattr(fn, "__wrapped__"):
        return _identity(fn.__wrapped__)
    if not hasattr(fn, "__code__"):
        return type(fn).__qualname__
    cells = (cell.cell_contents for cell in getattr(fn, "__closure__", None) or ())
    with suppress(ValueError):  # a cell that has no value yet
        return fn.__code__, *(getattr(value, "__code__", None) for value in cells)
    return fn.__code__
