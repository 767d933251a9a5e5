"""A worker's own computation in one job, with the delays that the job injects."""

import hashlib
import time
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from crjax.coding.placement import BLOCKS, primary_blocks
from crjax.gradient.kernel import Chunk, Kernel
from crjax.gradient.objective import Objective
from crjax.gradient.precompiled import Precompiled
from crjax.protocol.buffers import Segments, Vector
from crjax.protocol.downlink import RoundModel
from crjax.runtime.block_chunks import BlockChunker
from crjax.runtime.job import Job
from crjax.runtime.shard_store import ShardStore

if TYPE_CHECKING:
    from crjax.runtime.mpi_transport import MPITransport

StillWanted = Callable[..., bool]
"""Takes the seconds for which it may wait, if any."""


def _always(patience: float = 0.0) -> bool:
    if patience:
        time.sleep(patience)
    return True


class Computation:
    """`earlier` did the same work in another seat."""

    def __init__(
        self,
        job: Job,
        code: Objective | Precompiled,
        shelf: ShardStore,
        wire: "MPITransport",
        earlier: "Computation | None",
    ) -> None:
        seat = job.plan.ranks.index(wire.rank)
        self._job, self._wire, self._shard = job, wire, shelf.shard
        sampler, workers, hedged = job.sampler, job.plan.tree.workers, job.plan.hedged
        usual = sampler.shard_of_blocks(primary_blocks(seat), workers) if hedged else shelf.shard
        if isinstance(code, Precompiled):
            kernel = self._kernel = code.load(shelf.frozen)
        else:
            sizes = sampler.max_rows(usual), BLOCKS if hedged else 1
            kernel = self._kernel = Kernel.of(code, *sizes, shelf.frozen)
        self._supply = job.supply(shelf)
        self._ready: list[Chunk] | None = None  # the usual chunks, if they never change
        if sampler.full_batch and job.source is None:
            even = isinstance(code, Objective) and code.prefers_even
            even &= len({run.weight for run in usual.ranges}) == 1
            cut = kernel.even_chunks if even else kernel.chunks
            self._ready = kernel.place(list(cut(self._supply.pick(0, usual))))
        if hedged:
            held = self._supply if len(shelf.shard) else None
            self.errands: BlockChunker = BlockChunker(
                kernel, held, sampler, workers, seat, self._ready or []
            )
            if earlier:
                self.errands.inherit(earlier.errands.costs)
        if isinstance(code, Objective):
            examples = self._examples() if hedged or self._ready is None else []
            for chunk in {
                chunk.kind: chunk for chunk in [*(self._ready or []), *examples]
            }.values():
                kernel.lower(chunk).compile()
        self._round = -1

    def prove(self, model: Vector, group: Chunk) -> bytes:
        """A digest of the group's sum. Taking it twice also compiles the addition."""
        total = self._kernel.run(model, 0, [group, group])
        assert total
        return hashlib.sha256(
            b"".join(hashlib.sha256(x.data).digest() for x in total.parts)
        ).digest()

    def answer(
        self, model: RoundModel, still_wanted: StillWanted
    ) -> tuple[Segments | None, float | None]:
        """The sum that `model` asks for; and with HedgedReduce, the seconds that a block took."""
        vector, step = model.data.vector, model.step
        if model.blocks is None:
            return self.gradient(vector, step, still_wanted), None

        def try_out(chunk: Chunk) -> float:
            self._kernel.run(vector, step, [chunk])
            still_wanted()  # so that messages are passed on
            return self._pace(step) * len(chunk.ids)

        if not self.errands.calibrated:
            self.errands.calibrate(try_out)
        began, first, self._round = time.monotonic(), self._round < model.round, model.round
        if first and not self._pause(step, still_wanted):
            return None, None
        chunks, rows, blocks = self.errands.prepare(model.blocks, step, rescue=not first)
        gradient = self._run(vector, step, chunks, rows, still_wanted)
        return gradient, (time.monotonic() - began) / blocks if blocks else None

    def gradient(
        self, model: Vector, step: int, still_wanted: StillWanted = _always
    ) -> Segments | None:
        """The whole shard's coded gradient, or None once it is no longer wanted."""
        job, began = self._job, time.monotonic()
        if not self._pause(step, still_wanted):
            return None
        chunks: Iterable[Chunk]
        if self._ready is None:
            picked = self._supply.pick(step, self._shard)
            self._supply.expect(step + 1, self._shard)
            chunks, rows = self._kernel.chunks(picked), len(picked.ids)
        else:
            chunks, rows = self._ready, len(self._shard)
        gradient = self._run(model, step, chunks, rows, still_wanted)
        if job.timed and gradient is not None:
            self._wire.tell(0, "timing", rows, time.monotonic() - began)
        return gradient

    def _examples(self) -> list[Chunk]:
        """One chunk of each length that a step may bring."""
        kernel, runs = self._kernel, self._shard.ranges
        shorts = kernel.shorts if runs and runs[-1].stop == self._job.sampler.rows else []
        lengths = [*kernel.lengths, *shorts] if runs else []
        return [kernel.example(self._supply.sample, length) for length in lengths]

    def _pause(self, step: int, still_wanted: StillWanted) -> bool:
        if not (pause := self._job.delays.pause(self._wire.rank, step)):
            return True
        time.sleep(pause)
        return still_wanted()

    def _run(
        self, model: Vector, step: int, chunks: Iterable[Chunk], rows: int, wanted: StillWanted
    ) -> Segments | None:
        began, slowdown = time.monotonic(), self._job.delays.slowdown(self._wire.rank, step)
        gradient = self._kernel.run(model, step, chunks, wanted)
        end = began + max(self._pace(step) * rows, slowdown * (time.monotonic() - began))
        while gradient is not None and (left := end - time.monotonic()) > 0:
            if not wanted(left):
                return None
        return gradient

    def _pace(self, step: int) -> float:
        job = self._job
        if not job.delays.has_compute_time:
            return 0.0
        paces = job.delays.seconds_per_row(job.sampler.seed, step, self._wire.size - 1)
        return paces[self._wire.rank]
