"""A worker's own gradient computation in one job, with the delays that the job injects."""

import hashlib
import time
from collections.abc import Iterable
from typing import Protocol

from crjax.gradient.kernel import Chunk, Kernel
from crjax.gradient.objective import Objective
from crjax.gradient.precompiled import Precompiled
from crjax.protocol.buffers import Segments, Vector
from crjax.protocol.messages import ComputeTime
from crjax.protocol.node import RoundModel
from crjax.protocol.transport import Transport
from crjax.runtime.block_chunks import BlockChunker
from crjax.runtime.job import Job
from crjax.runtime.shard_store import ShardStore


class StillWanted(Protocol):
    """Handles messages for up to `wait_seconds`, and returns whether the computation is of use."""

    def __call__(self, wait_seconds: float = 0.0) -> bool: ...


class Computation:
    """Runs the kernel over a worker's rows. Creating it compiles all that it will need.

    Args:
        previous: the computation of the same job at another position, before a heal.
    """

    def __init__(
        self,
        job: Job,
        code: Objective | Precompiled,
        *,
        store: ShardStore,
        transport: Transport,
        previous: "Computation | None",
    ) -> None:
        self._job, self._transport, self._shard = job, transport, store.shard
        sampler, workers = job.sampler, job.plan.tree.workers
        position = job.plan.ranks.index(transport.rank)
        blocks = job.nodes.usual_blocks(position)
        usual = sampler.shard_of_blocks(blocks, workers) if blocks else store.shard
        if isinstance(code, Precompiled):
            kernel = code.load(store.frozen)
        else:
            parts = len(blocks) if blocks else 1
            kernel = Kernel.of(code, sampler.max_rows(usual), blocks=parts, frozen=store.frozen)
        self._kernel, self._supply = kernel, job.row_supply(store)
        self._usual_chunks: list[Chunk] | None = None  # kept if they are the same in every step
        if sampler.full_batch and job.source is None:
            even = isinstance(code, Objective) and code.prefers_one_weight
            even &= len({rows.weight for rows in usual.ranges}) == 1
            cut = kernel.one_weight_chunks if even else kernel.chunks
            self._usual_chunks = kernel.place(list(cut(self._supply.pick(0, usual))))
        self.chunker: BlockChunker | None = None
        """For a scheme whose rounds ask for blocks."""
        if blocks:
            self.chunker = BlockChunker(
                kernel,
                self._supply if len(store.shard) else None,
                sampler,
                workers=workers,
                position=position,
                usual_chunks=self._usual_chunks or [],
            )
            if previous and previous.chunker:
                self.chunker.inherit(previous.chunker.costs)
        if isinstance(code, Objective):
            self._compile()
        self._round = -1

    def trial_digest(self, model: Vector, group: Chunk) -> bytes:
        """A digest of the sum over a group of rows. Adding it twice also compiles the addition."""
        total = self._kernel.run(model, 0, [group, group])
        assert total
        digests = (hashlib.sha256(part.data).digest() for part in total.parts)
        return hashlib.sha256(b"".join(digests)).digest()

    def compute(
        self, model: RoundModel, still_wanted: StillWanted
    ) -> tuple[Segments | None, float | None]:
        """The sum that `model` asks for, and if that is over blocks, the seconds that one took.

        The sum is None if it ceased to be wanted.
        """
        if model.blocks is None:
            return self._compute_shard(model, still_wanted), None
        return self._compute_blocks(model, model.blocks, still_wanted)

    def _compute_shard(self, model: RoundModel, still_wanted: StillWanted) -> Segments | None:
        began = time.monotonic()
        if not self._pause(model.step, still_wanted):
            return None
        chunks: Iterable[Chunk]
        if self._usual_chunks is None:
            selected = self._supply.pick(model.step, self._shard)
            self._supply.expect(model.step + 1, self._shard)
            chunks, rows = self._kernel.chunks(selected), len(selected.ids)
        else:
            chunks, rows = self._usual_chunks, len(self._shard)
        gradient = self._run(model, chunks, rows, still_wanted)
        if self._job.timed and gradient is not None:
            timing = ComputeTime(self._job.plan.job, model.round, rows, time.monotonic() - began)
            self._transport.send_message(0, timing)
        return gradient

    def _compute_blocks(
        self, model: RoundModel, blocks: tuple[int, ...], still_wanted: StillWanted
    ) -> tuple[Segments | None, float | None]:
        def run_chunk(chunk: Chunk) -> float:
            self._kernel.run(model.payload.vector, model.step, [chunk])
            still_wanted()  # so that messages are passed on
            return self._injected_row_seconds(model.step) * len(chunk.ids)

        assert self.chunker
        if not self.chunker.calibrated:
            self.chunker.calibrate(run_chunk)
        began, is_first, self._round = time.monotonic(), self._round < model.round, model.round
        if is_first and not self._pause(model.step, still_wanted):
            return None, None
        work = self.chunker.prepare(blocks, model.step, rescue=not is_first)
        gradient = self._run(model, work.chunks, work.rows, still_wanted)
        return gradient, (time.monotonic() - began) / work.blocks if work.blocks else None

    def _compile(self) -> None:
        """Compile the kernel for one chunk of each kind that a step may bring."""
        kernel, ranges = self._kernel, self._shard.ranges
        chunks = list(self._usual_chunks or [])
        if ranges and (self.chunker or self._usual_chunks is None):
            has_last_group = ranges[-1].stop == self._job.sampler.rows
            lengths = [*kernel.lengths, *(kernel.last_group_lengths if has_last_group else [])]
            chunks += [kernel.example(self._supply.sample, length) for length in lengths]
        for chunk in {chunk.kind: chunk for chunk in chunks}.values():
            kernel.lower(chunk).compile()

    def _pause(self, step: int, still_wanted: StillWanted) -> bool:
        """Sleep for an injected pause, if there is one, without answering any message."""
        if not (seconds := self._job.delays.pause(self._transport.rank, step)):
            return True
        time.sleep(seconds)
        return still_wanted()

    def _run(
        self, model: RoundModel, chunks: Iterable[Chunk], rows: int, still_wanted: StillWanted
    ) -> Segments | None:
        """Run the kernel, and then wait for as long as the injected slowness requires."""
        began, step = time.monotonic(), model.step
        slowdown = self._job.delays.slowdown(self._transport.rank, step)
        gradient = self._kernel.run(model.payload.vector, step, chunks, still_wanted)
        slowed = slowdown * (time.monotonic() - began)
        end = began + max(self._injected_row_seconds(step) * rows, slowed)
        while gradient is not None and (left := end - time.monotonic()) > 0:
            if not still_wanted(left):
                return None
        return gradient

    def _injected_row_seconds(self, step: int) -> float:
        job, transport = self._job, self._transport
        if not job.delays.has_compute_time:
            return 0.0
        return job.delays.seconds_per_row(job.sampler.seed, step, transport.size - 1)[
            transport.rank
        ]
