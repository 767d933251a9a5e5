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
    """The chunks of some blocks, and how much work they are."""

    chunks: Iterable[Chunk]
    rows: int  # with the padding
    blocks: float  # how many blocks of an undisturbed round take as long


class Costs(NamedTuple):
    """What calibration has measured."""

    chunks: dict[int, float]  # in seconds, by length
    usual: float  # of the first blocks, over what that says of them


class BlockChunker:
    """Cuts any of a worker's blocks into chunks, and knows what a chunk of each length costs.

    Args:
        supply: None for a worker that holds no rows.
        usual_chunks: those of the worker's own blocks, if they are the same in every step.
    """

    def __init__(
        self,
        kernel: Kernel,
        supply: RowSupply | None,
        sampler: Sampler,
        workers: int,
        position: int,
        usual_chunks: Sequence[Chunk],
    ) -> None:
        self._kernel, self._sampler, self._workers, self._usual_chunks = (
            kernel,
            sampler,
            workers,
            usual_chunks,
        )
        self._supply, self._first = supply, primary_blocks(position)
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
        """Time a chunk of each length. Short ones cost more per row, and would look like slowness.

        `run` computes a chunk, and returns the least time that it may be said to take.
        """
        examples = [self._kernel.example(self._leaves, n) for n in self._kernel.lengths]
        # The first blocks' chunks are a function of their own if all their rows have one weight.
        chunks = {chunk.kind: chunk for chunk in [*examples, *self._usual_chunks[:1]]}
        costs, row_seconds = {}, 0.0
        for kind in sorted(chunks):
            costs[kind] = _cost_of(run, chunks[kind], at_most=row_seconds * kind[0])
            row_seconds = costs[kind] / kind[0]
        self._costs = {len(chunk.ids): costs[chunk.kind] for chunk in examples}
        if self._usual_chunks:
            self._usual_cost = (
                costs[self._usual_chunks[0].kind]
                * _rows(self._usual_chunks)
                / _rows(self._usual_chunks[:1])
            )
        else:
            self._usual_cost = self._plain_cost()

    @property
    def costs(self) -> Costs:
        plain = self._plain_cost() if self._costs else 0
        return Costs(self._costs, self._usual_cost / plain if plain else 1.0)

    def inherit(self, costs: Costs) -> None:
        """Take over the costs from before a heal, since `calibrate` takes several rounds' time."""
        if costs.chunks and self._supply:
            lengths, seconds = np.array(sorted(costs.chunks.items())).T
            self._costs = {
                n: float(np.interp(n, lengths, seconds) * max(1, n / lengths[-1]))
                for n in self._kernel.lengths
            }
            self._usual_cost = costs.usual * self._plain_cost()

    def prepare(self, blocks: tuple[int, ...], step: int, rescue: bool) -> BlockChunks:
        """The chunks of these blocks; with none, one short chunk that only shows the speed.

        A rescue is often cancelled, and a long chunk of it would then hold up the next round.
        """
        if not self._supply:
            return BlockChunks((), 0, 0.0)
        if not blocks:
            probe = self._kernel.example(self._leaves, length := self._kernel.lengths[-1])
            return BlockChunks([probe], length, self._in_blocks(self._costs[length]))
        sampler, usual = (
            self._sampler,
            self._usual_chunks if set(self._first).issubset(blocks) else (),
        )
        rest = [block for block in blocks if not (usual and block in self._first)]
        shard = sampler.shard_of_blocks(rest, self._workers)
        selected = self._supply.pick(step, shard)
        if not rescue:
            self._supply.expect(step + 1, shard)
        choices, short = (
            self._for_rescues if rescue else self._kernel.lengths,
            len(selected.ids) % self._kernel.group,
        )
        lengths = self._cheapest(len(selected.ids) - short, choices)
        chunks = self._kernel.chunks(selected, lengths)
        cost = self._cost(lengths) + self._usual_cost * bool(usual)
        cost += self._cost(choices[-1:]) * short / choices[-1]
        rows = _rows(usual) + sum(lengths) + short
        return BlockChunks(chain(usual, chunks), rows, self._in_blocks(cost))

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
    """A first call is slower. That matters if the chunk is quick, or costlier than shorter ones."""
    first = _seconds(run, chunk)
    return first if _SURE_SECONDS < first <= at_most else min(first, _seconds(run, chunk))


def _seconds(run: Callable[[Chunk], float], chunk: Chunk) -> float:
    """Where ranks share a core, processor time leaves out the time of the others."""
    began, busy_before = time.perf_counter(), time.process_time()
    least = run(chunk)
    busy = time.process_time() - busy_before if jax.default_backend() == "cpu" else math.inf
    return max(least, min(time.perf_counter() - began, busy), 1e-9)
