"""A worker's own computation in one job, with the delays that the job injects."""

import time
from collections.abc import Callable, Iterable
from itertools import islice

import jax
import numpy as np

from crjax.buffers import Segments, Vector
from crjax.coding.minibatch import places_in
from crjax.coding.placement import BLOCKS, first_blocks, rows_of
from crjax.collective.errands import Errands
from crjax.collective.job import Job, Shelf
from crjax.collective.wire import Wire
from crjax.gradient.kernel import Chunk, Kernel
from crjax.gradient.objective import Objective
from crjax.gradient.precompiled import Precompiled
from crjax.protocol.downlink import Model

StillWanted = Callable[..., bool]
"""Takes the seconds for which it may wait, if any."""


def _always(patience: float = 0.0) -> bool:
    if patience:
        time.sleep(patience)
    return True


class Computation:
    def __init__(self, job: Job, code: Objective | Precompiled, shelf: Shelf, wire: Wire) -> None:
        self._job, self._wire, self._shelf = job, wire, shelf
        sampler, workers, hedged = job.sampler, job.plan.tree.workers, job.plan.hedged
        usual = rows_of(first_blocks(wire.rank), workers, sampler.rows) if hedged else shelf.shard
        ids, weights, even = usual.rows, usual.weights, False
        if isinstance(code, Precompiled):
            self._kernel = code.load()
        else:
            self._kernel = Kernel.of(code, sampler.most_rows(usual), BLOCKS if hedged else 1)
            even = sampler.whole and not all(code.per_row) and len(np.unique(weights)) == 1
        first = int(np.searchsorted(shelf.shard.rows, ids[0])) if hedged and len(ids) else 0
        leaves = [leaf[first : first + len(ids)] for leaf in shelf.leaves]
        if even:
            chunks = self._kernel.even_chunks(leaves, ids, weights[0])
        else:
            chunks = self._kernel.chunks(leaves, np.arange(len(ids)), ids, weights)
        self._chunks = jax.device_put(list(chunks)) if sampler.whole else []
        examples = [*self._chunks, *islice(chunks, 1)]
        if hedged:
            self._errands = Errands(self._kernel, shelf, sampler, workers, wire.rank, self._chunks)
            examples += self._errands.examples()
        if isinstance(code, Objective):
            for chunk in {(len(x.ids), x.weights.ndim): x for x in examples}.values():
                self._kernel.compile(chunk)
        self._round = -1

    def answer(
        self, model: Model, still_wanted: StillWanted
    ) -> tuple[Segments | None, float | None]:
        """The sum that `model` asks for; and with HedgedReduce, the seconds that a block took."""
        vector, step = model.data.vector, model.step
        if model.blocks is None:
            return self.gradient(vector, step, still_wanted), None

        def try_out(chunk: Chunk) -> float:
            self._kernel.run(vector, step, [chunk])
            still_wanted()  # so that messages are passed on
            return self._pace(step) * len(chunk.ids)

        if not self._errands.calibrated:
            self._errands.calibrate(try_out)
        began, first, self._round = time.monotonic(), self._round < model.round, model.round
        if first and not self._pause(step, still_wanted):
            return None, None
        chunks, rows, blocks = self._errands.prepare(model.blocks, step, rescue=not first)
        gradient = self._run(vector, step, chunks, rows, still_wanted)
        return gradient, (time.monotonic() - began) / blocks if blocks else None

    def gradient(
        self, model: Vector, step: int, still_wanted: StillWanted = _always
    ) -> Segments | None:
        """The whole shard's coded gradient, or None once it is no longer wanted."""
        job, began = self._job, time.monotonic()
        if not self._pause(step, still_wanted):
            return None
        chunks, rows = self._chunks, len(self._shelf.shard)
        if not job.sampler.whole:
            drawn = places_in(self._shelf.shard, job.sampler.draw(step))
            chunks, rows = self._kernel.chunks(self._shelf.leaves, *drawn), len(drawn[0])
        gradient = self._run(model, step, chunks, rows, still_wanted)
        if job.timed and gradient is not None:
            self._wire.tell(0, "timing", rows, time.monotonic() - began)
        return gradient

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
        if not job.delays.slow:
            return 0.0
        paces = job.delays.seconds_per_row(job.sampler.seed, step, job.plan.tree.workers)
        return paces[self._wire.rank]
