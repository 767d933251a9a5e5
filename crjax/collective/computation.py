"""A worker's own computation in one job, with the delays that the job injects."""

import time
from collections.abc import Callable
from itertools import islice

import jax
import numpy as np

from crjax.buffers import Segments, Vector
from crjax.coding.minibatch import places_in
from crjax.collective.job import Job, Shelf
from crjax.collective.wire import Wire
from crjax.gradient.kernel import Kernel
from crjax.gradient.objective import Objective
from crjax.gradient.precompiled import Precompiled


def _always(patience: float = 0.0) -> bool:
    if patience:
        time.sleep(patience)
    return True


class Computation:
    def __init__(self, job: Job, code: Objective | Precompiled, shelf: Shelf, wire: Wire) -> None:
        self._job, self._wire, self._shelf = job, wire, shelf
        ids, weights = shelf.shard.rows, shelf.shard.weights
        even = False
        if isinstance(code, Precompiled):
            self._kernel = code.load()
        else:
            self._kernel = Kernel.of(code, job.sampler.most_rows(shelf.shard))
            even = job.sampler.whole and not all(code.per_row) and len(np.unique(weights)) == 1
        if even:
            chunks = self._kernel.even_chunks(shelf.leaves, ids, weights[0])
        else:
            chunks = self._kernel.chunks(shelf.leaves, np.arange(len(ids)), ids, weights)
        self._chunks = jax.device_put(list(chunks)) if job.sampler.whole else [*islice(chunks, 1)]
        if isinstance(code, Objective):
            for chunk in {len(chunk.ids): chunk for chunk in self._chunks}.values():
                self._kernel.compile(chunk)

    def gradient(
        self, model: Vector, step: int, still_wanted: Callable[..., bool] = _always
    ) -> Segments | None:
        """The coded gradient, or None once `still_wanted(seconds it may wait)` says no."""
        job, rank, began = self._job, self._wire.rank, time.monotonic()
        if pause := job.delays.pause(rank):
            time.sleep(pause)
            if not still_wanted():
                return None
        chunks, rows = self._chunks, len(self._shelf.shard)
        if not job.sampler.whole:
            drawn = places_in(self._shelf.shard, job.sampler.draw(step))
            chunks, rows = self._kernel.chunks(self._shelf.leaves, *drawn), len(drawn[0])
        gradient = self._kernel.run(model, step, chunks, still_wanted)
        if job.delays.slow and gradient is not None:
            pace = job.delays.seconds_per_row(job.sampler.seed, step, job.plan.tree.workers)[rank]
            while (left := began + pace * rows - time.monotonic()) > 0:
                if not still_wanted(left):
                    return None
        if job.timed:
            self._wire.tell(0, "timing", rows, time.monotonic() - began)
        return gradient
