"""Cuts a HedgedReduce worker's claims into chunks, and measures what its calls cost."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from statistics import median
from typing import NamedTuple

from crjax.coding.placement import empty_blocks, mean_block_rows
from crjax.loss.chunks import Chunk, Chunker
from crjax.protocol.hedged.claim_costs import BUSY_CORES
from crjax.protocol.messages import ComputeCost
from crjax.rows.sampler import Sampler
from crjax.rows.supply import RowSupply


class Call(NamedTuple):
    """One call of the kernel."""

    rows: int  # with the padding
    seconds: float
    core_seconds: float  # as in `ComputeCost`


class CallOverhead:
    """Estimates how many rows take as long as a call's fixed cost.

    It compares a long and a short call of one round, so a change of speed does not mislead it.
    """

    def __init__(self, guess: float) -> None:
        self.rows = guess
        self._estimates: deque[float] = deque(maxlen=9)
        self._called: set[int] = set()
        self._calls: dict[int, Call] = {}  # this round's, by length

    def begin_round(self) -> None:
        self._calls = {}

    def note(self, calls: Iterable[Call]) -> float | None:
        """Take some of the round's calls, and return a new estimate if they give one."""
        known = len(self._calls)
        for call in calls:
            if call.rows in self._called:  # the very first call of each length is slower
                self._calls[call.rows] = call
            self._called.add(call.rows)
        if len(self._calls) == known or max(self._calls) < 2 * min(self._calls):
            return None
        long, short = self._calls[max(self._calls)], self._calls[min(self._calls)]
        slow, quick = long.seconds, short.seconds
        # On busy cores, the clock also counts other ranks' turns.
        if long.core_seconds > BUSY_CORES * long.seconds:
            slow, quick = long.core_seconds, short.core_seconds
        rows: float = long.rows
        if slow > quick:
            rows = (quick * long.rows - slow * short.rows) / (slow - quick)
        self._estimates.append(min(max(rows, 0.0), long.rows))
        self.rows = median(self._estimates)
        return self._estimates[-1]


class BlockChunker:
    """Gives the chunks for any of a worker's blocks.

    Args:
        own_blocks: those that the worker computes when there are no stragglers.
        own_chunks: theirs, if they are the same in every step.
    """

    def __init__(
        self,
        kernel: Chunker,
        supply: RowSupply,
        sampler: Sampler,
        *,
        workers: int,
        own_blocks: Sequence[int],
        own_chunks: Sequence[Chunk],
    ) -> None:
        self._kernel, self._supply, self._sampler, self._workers = kernel, supply, sampler, workers
        empty = empty_blocks(workers, sampler.units)
        self._own_blocks, self._own_chunks = set(own_blocks) - empty, own_chunks
        self._block_rows = mean_block_rows(workers, sampler.units, sampler.size)
        self._overhead = CallOverhead(guess=self._block_rows)

    def begin_round(self, step: int, first_claim: Sequence[int]) -> None:
        self._overhead.begin_round()
        if self._supply.reads_ahead:
            likely = sorted(self._own_blocks.union(first_claim))
            self._supply.expect(step + 1, self._sampler.shard_of_blocks(likely, self._workers))

    def chunks(self, blocks: tuple[int, ...], step: int) -> Iterator[Chunk]:
        """The chunks of these blocks; with none, one short chunk that only shows the speed."""
        kernel = self._kernel
        if not blocks:
            if self._supply.has_rows:
                shortest = kernel.shapes.kind(kernel.lengths[-1])
                yield kernel.example(self._supply.sample, shortest)
            return
        if self._own_chunks and self._own_blocks.issubset(blocks):
            yield from self._own_chunks
            if not (blocks := tuple(block for block in blocks if block not in self._own_blocks)):
                return
        selected = self._supply.pick(step, self._sampler.shard_of_blocks(blocks, self._workers))
        lengths = kernel.cheapest_lengths(len(selected.ids), call_rows=self._overhead.rows)
        yield from kernel.chunks(selected, lengths)

    def cost(self, calls: Sequence[Call], seconds: float) -> ComputeCost:
        """The cost of a claim that has taken so long, and these calls."""
        overhead = self._overhead.note(calls)
        return ComputeCost(
            seconds,
            blocks=sum(call.rows for call in calls) / self._block_rows,
            calls=len(calls),
            call_blocks=None if overhead is None else overhead / self._block_rows,
            core_seconds=sum(call.core_seconds for call in calls),
        )
