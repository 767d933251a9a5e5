"""A worker's own gradient computation in one job, with the delays that the job injects."""

import hashlib
import math
import time
from collections.abc import Iterable, Iterator
from typing import Protocol

from crjax.gradient.kernel import Chunk, Kernel
from crjax.gradient.objective import Objective
from crjax.gradient.precompiled import Precompiled
from crjax.host import machine
from crjax.protocol.buffers import Segments, Vector
from crjax.protocol.messages import ComputeCost, ComputeTime
from crjax.protocol.node import RoundModel
from crjax.protocol.transport import Transport
from crjax.runtime.block_chunks import BlockChunker, Call
from crjax.runtime.job import Job
from crjax.runtime.shard_store import ShardStore


class Messages(Protocol):
    """A computation's access to its worker's messages."""

    def still_wanted(self, wait_seconds: float = 0.0) -> bool:
        """Handle messages for up to `wait_seconds`, and return whether the result is of use."""

    def ignore(self, seconds: float) -> None:
        """Sleep without handling any, as a frozen rank would."""


class KernelFactory(Protocol):
    """Makes the kernel of a worker that computes up to `most_rows` rows, in so many `blocks`."""

    def __call__(self, *, most_rows: int, blocks: int) -> Kernel: ...


class _NotWanted(Exception):
    """Ends a computation during an injected delay."""


class Computation:
    """Runs the kernel over a worker's rows. Creating it compiles all that it will need."""

    def __init__(
        self,
        job: Job,
        code: Objective | Precompiled | KernelFactory,
        *,
        store: ShardStore,
        transport: Transport,
    ) -> None:
        self._job, self._transport, self._shard = job, transport, store.shard
        sampler, workers = job.sampler, job.plan.tree.workers
        position = job.plan.ranks.index(transport.rank)
        blocks = job.nodes.usual_blocks(position)
        usual = sampler.shard_of_blocks(blocks, workers) if blocks else store.shard
        most_rows, parts = sampler.max_rows(usual), len(blocks) if blocks else 1
        if isinstance(code, Precompiled):
            kernel = code.load(store.frozen)
        elif isinstance(code, Objective):
            kernel = Kernel.of(code, most_rows, blocks=parts, frozen=store.frozen)
        else:
            kernel = code(most_rows=most_rows, blocks=parts)
        self._kernel, self._supply = kernel, job.row_supply(store)
        self._usual_chunks: list[Chunk] | None = None  # kept if they are the same in every step
        self._one_weight_lengths: set[int] = set()
        if sampler.full_batch and job.holds_rows:
            even = isinstance(code, Objective) and code.prefers_one_weight
            even &= len({rows.weight for rows in usual.ranges}) == 1
            cut = kernel.one_weight_chunks if even else kernel.chunks
            self._usual_chunks = kernel.place(list(cut(self._supply.pick(0, usual))))
            if even and blocks:
                self._one_weight_lengths = {len(self._usual_chunks[0].ids), *kernel.lengths[1:2]}
        self._chunker: BlockChunker | None = None  # for a scheme whose rounds ask for blocks
        if blocks:
            self._chunker = BlockChunker(
                kernel,
                self._supply,
                sampler,
                workers=workers,
                own_blocks=blocks,
                own_chunks=self._usual_chunks or [],
                one_weight_lengths=self._one_weight_lengths,
            )
        if isinstance(code, Objective):
            self._compile()
        self._round = -1
        per_core = machine.workers_per_core()
        self._workers_per_core = per_core if per_core > 1 else 0.0

    def trial_digest(self, model: Vector, group: Chunk) -> bytes:
        """A digest of the sum over a group of rows. Adding it twice also compiles the addition."""
        total = self._kernel.run(model, 0, [group, group])
        assert total
        digests = (hashlib.sha256(part.data).digest() for part in total.parts)
        return hashlib.sha256(b"".join(digests)).digest()

    def compute(
        self, model: RoundModel, messages: Messages
    ) -> tuple[Segments | None, ComputeCost | None]:
        """The sum that `model` asks for, and if that is over blocks, its cost.

        The sum is None if it ceased to be wanted.
        """
        began, is_first, self._round = time.monotonic(), self._round < model.round, model.round
        if is_first and self._chunker:
            self._chunker.begin_round(model.step, model.blocks or ())
        if is_first and (seconds := self._job.delays.pause(self._transport.rank, model.step)):
            messages.ignore(seconds)
            if not messages.still_wanted():
                return None, None
        if model.blocks is None:
            return self._compute_shard(model, messages, began), None
        assert self._chunker
        calls: list[Call] = []
        chunks = self._chunker.chunks(model.blocks, model.step)
        timed = self._timed_calls(chunks, model.step, messages, calls)
        try:
            gradient = self._kernel.run(
                model.payload.vector, model.step, timed, messages.still_wanted
            )
        except _NotWanted:
            return None, None
        return gradient, self._chunker.cost(calls, time.monotonic() - began)

    def _compute_shard(
        self, model: RoundModel, messages: Messages, began: float
    ) -> Segments | None:
        chunks: Iterable[Chunk]
        if self._usual_chunks is None:
            selected = self._supply.pick(model.step, self._shard)
            self._supply.expect(model.step + 1, self._shard)
            chunks, rows = self._kernel.chunks(selected), len(selected.ids)
        else:
            chunks, rows = self._usual_chunks, len(self._shard)
        running = time.monotonic()
        gradient = self._kernel.run(model.payload.vector, model.step, chunks, messages.still_wanted)
        if gradient is None or not self._add_delay(running, rows, model.step, messages):
            return None
        if self._job.timed:
            timing = ComputeTime(self._job.plan.job, model.round, rows, time.monotonic() - began)
            self._transport.send_message(0, timing)
        return gradient

    def _timed_calls(
        self, chunks: Iterable[Chunk], step: int, messages: Messages, calls: list[Call]
    ) -> Iterator[Chunk]:
        """Yield the chunks, and add to `calls` how long the kernel has taken for each.

        Injected delays are part of a call, so they are discovered like any other slowness.
        """
        for chunk in chunks:
            began, busy_before = time.monotonic(), time.process_time()
            yield chunk
            core_seconds = (time.process_time() - busy_before) * self._workers_per_core
            if not self._add_delay(began, len(chunk.ids), step, messages):
                raise _NotWanted
            calls.append(Call(len(chunk.ids), time.monotonic() - began, core_seconds))

    def _compile(self) -> None:
        """Compile the kernel for one chunk of each kind that a step may bring."""
        kernel, ranges = self._kernel, self._shard.ranges
        chunks = list(self._usual_chunks or [])
        if ranges and (self._chunker or self._usual_chunks is None):
            has_last_group = ranges[-1].stop == self._job.sampler.rows
            lengths = [*kernel.lengths, *(kernel.last_group_lengths if has_last_group else [])]
            chunks += [kernel.example(self._supply.sample, length) for length in lengths]
        for length in self._one_weight_lengths:
            chunk = kernel.example(self._supply.sample, length)
            chunks.append(chunk._replace(weights=chunk.weights[0, ...]))
        for chunk in {chunk.kind: chunk for chunk in chunks}.values():
            kernel.lower(chunk).compile()

    def _add_delay(self, began: float, rows: int, step: int, messages: Messages) -> bool:
        """Wait until these rows have taken as long as the injected slowness requires.

        Returns False if the result ceased to be wanted in the meantime.
        """
        slowdown, end = self._job.delays.slowdown(self._transport.rank, step), math.inf
        if slowdown < math.inf:
            slowed = slowdown * (time.monotonic() - began)
            end = began + max(self._injected_row_seconds(step) * rows, slowed)
        while (left := end - time.monotonic()) > 0:
            if not messages.still_wanted(left):
                return False
        return True

    def _injected_row_seconds(self, step: int) -> float:
        job, transport = self._job, self._transport
        if not job.delays.has_compute_time:
            return 0.0
        workers = job.scheme_workers or transport.size - 1
        return job.delays.seconds_per_row(job.sampler.seed, step, workers)[transport.rank]
