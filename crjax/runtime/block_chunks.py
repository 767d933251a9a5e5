"""A HedgedReduce worker's chunks for any of its blocks, and what their time says of its speed."""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from typing import NamedTuple

import jax
import numpy as np

from crjax.coding.minibatch import Sampler
from crjax.coding.placement import BLOCKS, empty_blocks, primary_blocks
from crjax.gradient.kernel import Chunk, Kernel
from crjax.gradient.row_supply import RowSupply

_SURE_SECONDS = 0.3


class BlockChunks(NamedTuple):
    chunks: Iterable[Chunk]
    rows: int  # with the padding
    blocks: float  # how many blocks of a good day take as long


class Costs(NamedTuple):
    chunks: dict[int, float]  # in seconds, by length
    usual: float  # of the first blocks, over what that says of them


class BlockChunker:
    """`ready` holds the chunks of the rank's first blocks, if they are the same in every step.

    A rank that holds no rows has no `supply`.
    """

    def __init__(
        self,
        kernel: Kernel,
        supply: RowSupply | None,
        sampler: Sampler,
        workers: int,
        seat: int,
        ready: Sequence[Chunk],
    ) -> None:
        self._kernel, self._sampler, self._workers, self._ready = kernel, sampler, workers, ready
        self._supply, self._first = supply, primary_blocks(seat)
        self._leaves = supply.sample if supply else []
        self._usual_rows = sampler.max_rows(sampler.shard_of_blocks(self._first, workers))
        self._for_rescues = [n for n in kernel.lengths if n <= max(1, -(-self._usual_rows // 4))]
        self._for_rescues = self._for_rescues or kernel.lengths[-1:]
        self._costs: dict[int, float] = {}  # of a chunk, by its length
        self._usual_cost = 0.0

    @property
    def calibrated(self) -> bool:
        return bool(self._costs) or not self._supply

    def calibrate(self, run: Callable[[Chunk], float]) -> None:
        """Short chunks cost more for each row. Unless that is known, less work looks slower.

        `run` computes a chunk, and returns the least time that it may be said to take.
        """
        examples = [self._kernel.example(self._leaves, n) for n in self._kernel.lengths]
        # The first blocks' chunks are a function of their own if all their rows have one weight.
        chunks = {chunk.kind: chunk for chunk in [*examples, *self._ready[:1]]}
        costs, pace = {}, 0.0
        for kind in sorted(chunks):
            costs[kind] = _cost_of(run, chunks[kind], at_most=pace * kind[0])
            pace = costs[kind] / kind[0]
        self._costs = {len(chunk.ids): costs[chunk.kind] for chunk in examples}
        if self._ready:
            self._usual_cost = (
                costs[self._ready[0].kind] * _rows(self._ready) / _rows(self._ready[:1])
            )
        else:
            self._usual_cost = self._plain_cost()

    @property
    def costs(self) -> Costs:
        plain = self._plain_cost() if self._costs else 0
        return Costs(self._costs, self._usual_cost / plain if plain else 1.0)

    def inherit(self, costs: Costs) -> None:
        """After a heal, in place of `calibrate`, which takes as long as several rounds."""
        if costs.chunks and self._supply:
            lengths, seconds = np.array(sorted(costs.chunks.items())).T
            self._costs = {
                n: float(np.interp(n, lengths, seconds) * max(1, n / lengths[-1]))
                for n in self._kernel.lengths
            }
            self._usual_cost = costs.usual * self._plain_cost()

    def prepare(self, blocks: tuple[int, ...], step: int, rescue: bool) -> BlockChunks:
        """With no blocks: one short chunk, whose sum is of no use.

        A rescue is often withdrawn, and a long chunk of it would then hold up the next round.
        """
        if not self._supply:
            return BlockChunks((), 0, 0.0)
        if not blocks:
            probe = self._kernel.example(self._leaves, length := self._kernel.lengths[-1])
            return BlockChunks([probe], length, self._in_blocks(self._costs[length]))
        sampler, ready = self._sampler, self._ready if set(self._first).issubset(blocks) else ()
        rest = [block for block in blocks if not (ready and block in self._first)]
        shard = sampler.shard_of_blocks(rest, self._workers)
        picked = self._supply.pick(step, shard)
        if not rescue:
            self._supply.expect(step + 1, shard)
        choices, short = (
            self._for_rescues if rescue else self._kernel.lengths,
            len(picked.ids) % self._kernel.group,
        )
        lengths = self._cheapest(len(picked.ids) - short, choices)
        chunks = self._kernel.chunks(picked, lengths)
        cost = self._cost(lengths) + self._usual_cost * bool(ready)
        cost += self._cost(choices[-1:]) * short / choices[-1]
        rows = _rows(ready) + sum(lengths) + short
        return BlockChunks(chain(ready, chunks), rows, self._in_blocks(cost))

    def _plain_cost(self) -> float:
        return self._cost(self._cheapest(self._usual_rows, self._kernel.lengths))

    def _cheapest(self, rows: int, lengths: Sequence[int]) -> list[int]:
        """Chunks for these rows. What the longest leave is padded to one more, or cut shorter."""
        longest, *shorter = lengths
        whole, rest = divmod(rows, longest)
        endings = [[longest], self._cheapest(rest, shorter)] if shorter and rest else [[longest]]
        return [longest] * whole + (min(endings, key=self._cost) if rest else [])

    def _cost(self, lengths: Iterable[int]) -> float:
        return sum(self._costs[length] for length in lengths)

    def _in_blocks(self, cost: float) -> float:
        if empty_blocks(self._workers, self._sampler.units):  # the others have one group each
            shortest = self._kernel.lengths[-1]
            return cost / self._costs[shortest] * shortest / self._kernel.group
        return BLOCKS * cost / self._usual_cost if self._usual_cost else 0.0


def _rows(chunks: Iterable[Chunk]) -> int:
    return sum(len(chunk.ids) for chunk in chunks)


def _cost_of(run: Callable[[Chunk], float], chunk: Chunk, at_most: float) -> float:
    """A first call is slower. That matters if the chunk is quick, or dearer than shorter ones."""
    first = _seconds(run, chunk)
    return first if _SURE_SECONDS < first <= at_most else min(first, _seconds(run, chunk))


def _seconds(run: Callable[[Chunk], float], chunk: Chunk) -> float:
    """Where ranks share a core, processor time leaves out the others' turns."""
    began, busy_before = time.perf_counter(), time.process_time()
    least = run(chunk)
    busy = time.process_time() - busy_before if jax.default_backend() == "cpu" else math.inf
    return max(least, min(time.perf_counter() - began, busy), 1e-9)
