"""A worker's own gradient computation in one job, with the delays that the job injects."""

import math
import pickle
import time
from collections import deque
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Protocol
from weakref import WeakKeyDictionary

from crjax.coding.allocation import Shard
from crjax.host import compile_cache, machine
from crjax.loss.checks.comparison import Schedule
from crjax.loss.chunks import Chunk, ChunkKind
from crjax.loss.kernel import Kernel
from crjax.protocol.buffers import Segments
from crjax.protocol.messages import Compiled, ComputeCost, ComputeTime, JobMessage, RowsRead
from crjax.protocol.node import RoundModel
from crjax.protocol.payload import Payload
from crjax.pytrees import Leaves
from crjax.rows.identity import summarize
from crjax.rows.supply import RowSupply
from crjax.runtime.block_chunks import BlockChunker, Call
from crjax.runtime.job import Job
from crjax.topology import usual_shard

REPORTED_ROWS = 8


class Messages(Protocol):
    """A computation's access to its worker's messages."""

    def still_wanted(self, wait_seconds: float = 0.0) -> bool:
        """Handle messages for up to `wait_seconds`, and return whether the result is of use."""

    def ignore(self, seconds: float) -> None:
        """Sleep without handling any, as a frozen rank would."""

    def report(self, message: JobMessage) -> None:
        """Send a message to the root."""


class _NotWanted(Exception):
    """Ends a computation during an injected delay."""


class Computation:
    """Runs the kernel over a worker's rows."""

    def __init__(
        self, job: Job, kernel: Kernel, supply: RowSupply, *, shard: Shard, rank: int
    ) -> None:
        self._job, self._kernel, self._supply = job, kernel, supply
        self._shard, self._rank = shard, rank
        sampler, workers = job.sampler, job.plan.tree.workers
        blocks = job.nodes.usual_blocks(job.plan.ranks.index(rank))
        usual, _ = usual_shard(shard, blocks, sampler, workers)
        self._lengths = kernel.cheapest_lengths(sampler.max_rows(usual))
        self._usual_chunks: list[Chunk] | None = None  # kept if they are the same in every step
        if sampler.full_batch and not supply.reads_ahead:
            selected = self._supply.pick(0, usual)
            chunks = kernel.chunks(selected, kernel.unpadded_lengths(selected))
            self._usual_chunks = kernel.place(list(chunks))
        self._chunker: BlockChunker | None = None  # for a scheme whose rounds ask for blocks
        if blocks:
            self._chunker = BlockChunker(
                kernel,
                self._supply,
                sampler,
                workers=workers,
                own_blocks=blocks,
                own_chunks=self._usual_chunks or [],
            )
        self._loaded: WeakKeyDictionary[Payload, Leaves] = WeakKeyDictionary()
        self._round, self._reports = -1, Schedule()
        per_core = machine.workers_per_core()
        self._workers_per_core = per_core if per_core > 1 else 0.0

    def compile(self) -> None:
        """Compile the kernel for each kind of chunk that a step may bring."""
        kernel, shapes, ranges = self._kernel, self._kernel.shapes, self._shard.ranges
        chunks = {chunk.kind: chunk for chunk in self._usual_chunks or []}
        if ranges and (self._chunker or self._usual_chunks is None):
            lengths = shapes.lengths if self._chunker or shapes.unpadded else self._lengths
            if ranges[-1].stop == self._job.sampler.rows:
                lengths = [*lengths, *shapes.last_group_lengths]
            kinds = [*map(shapes.kind, lengths)]
            kinds += [ChunkKind(rows, True) for rows in shapes.one_weight_lengths & set(lengths)]
            chunks |= {kind: kernel.example(self._supply.sample, kind) for kind in set(kinds)}
        in_a_round = self._lengths if self._usual_chunks is None else self._usual_chunks
        is_alone = len(in_a_round) == len(chunks) == 1 and not (self._chunker or shapes.unpadded)
        in_order = deque(sorted(chunks))
        in_order.rotate(self._rank)  # so that workers which take turns begin with different kinds
        for kind in in_order:
            with compile_cache.in_turn(f"{kind.rows}-{kind.one_weight}"):
                kernel.compile(chunks[kind], is_alone)
        kernel.compile_sums(adds_sums=bool(self._chunker))

    def compute(
        self, model: RoundModel, messages: Messages
    ) -> tuple[Segments | None, ComputeCost | None]:
        """The sum that `model` asks for, and if that is over blocks, its cost.

        The sum is None if it ceased to be wanted.
        """
        if self._round < 0 and self._job.reports_compiled and (kept := compile_cache.entries()):
            messages.report(Compiled(self._job.plan.job, kept))
        began, is_first, self._round = time.monotonic(), self._round < model.round, model.round
        if is_first and self._supply.reads_ahead:
            self._reports.run_if_due(partial(self._report_rows, model.step, messages))
        if is_first and self._chunker:
            self._chunker.begin_round(model.step, model.blocks or ())
        if is_first and (seconds := self._job.delays.pause(self._rank, model.step)):
            messages.ignore(seconds)
            if not messages.still_wanted():
                return None, None
        if model.blocks is None:
            return self._compute_shard(model, messages, began), None
        assert self._chunker
        calls: list[Call] = []
        chunks = self._chunker.chunks(model.blocks, model.step)
        timed = self._timed_calls(chunks, model.step, messages, time.monotonic(), calls)
        try:
            gradient = self._kernel.run(
                self._leaves(model), model.step, timed, messages.still_wanted
            )
        except _NotWanted:
            return None, None
        return gradient, self._chunker.cost(calls, time.monotonic() - began)

    def _leaves(self, model: RoundModel) -> Leaves:
        """The round's model on the devices, where it stays for as long as the node holds it."""
        if model.payload not in self._loaded:
            self._loaded.clear()
            self._loaded[model.payload] = self._kernel.load(model.payload.vector)
        return self._loaded[model.payload]

    def _compute_shard(
        self, model: RoundModel, messages: Messages, began: float
    ) -> Segments | None:
        chunks: Iterable[Chunk]
        if self._usual_chunks is None:
            selected = self._supply.pick(model.step, self._shard)
            self._supply.expect(model.step + 1, self._shard)
            chunks, rows = self._kernel.chunks(selected, self._lengths), len(selected.ids)
        else:
            chunks, rows = self._usual_chunks, len(self._shard)
        running = time.monotonic()
        gradient = self._kernel.run(self._leaves(model), model.step, chunks, messages.still_wanted)
        if gradient is None or not self._add_delay(running, rows, model.step, messages):
            return None
        if self._job.timed:
            timing = ComputeTime(self._job.plan.job, model.round, rows, time.monotonic() - began)
            messages.report(timing)
        return gradient

    def _timed_calls(
        self,
        chunks: Iterable[Chunk],
        step: int,
        messages: Messages,
        began: float,
        calls: list[Call],
    ) -> Iterator[Chunk]:
        """Yield the chunks, and add to `calls` how long the kernel has taken for each.

        A call includes making its chunk. It also includes injected delays, so they are discovered
        like any other slowness.
        """
        busy_before = time.process_time()
        for chunk in chunks:
            yield chunk
            core_seconds = (time.process_time() - busy_before) * self._workers_per_core
            if not self._add_delay(began, len(chunk.ids), step, messages):
                raise _NotWanted
            ended, busy_before = time.monotonic(), time.process_time()
            calls.append(Call(len(chunk.ids), ended - began, core_seconds))
            began = ended

    def _report_rows(self, step: int, messages: Messages) -> bool:
        """Tell the root what a few of the step's rows are in this worker's source."""
        found = summarize(self._supply.leaves, self._job.sampler.some_rows(step, REPORTED_ROWS))
        messages.report(RowsRead(self._job.plan.job, pickle.dumps(found)))
        return True

    def _add_delay(self, began: float, rows: int, step: int, messages: Messages) -> bool:
        """Wait until these rows have taken as long as the injected slowness requires.

        Returns False if the result ceased to be wanted in the meantime.
        """
        delays, rank, end = self._job.delays, self._rank, math.inf
        draw = self._job.sampler.seed, step, self._job.scheme_workers
        slowdown = delays.slowdowns(*draw)[rank] if delays.is_scripted else 1.0
        if slowdown < math.inf:
            least = rows * delays.seconds_per_row(*draw)[rank] if delays.has_compute_time else 0.0
            end = began + max(delays.call_seconds + least, slowdown * (time.monotonic() - began))
        while (left := end - time.monotonic()) > 0:
            if not messages.still_wanted(left):
                return False
        return True
