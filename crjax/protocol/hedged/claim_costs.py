"""What claims cost their workers, which the root learns from their reports."""

import math
from collections import deque
from collections.abc import Callable
from functools import cache, partial
from statistics import median
from typing import NamedTuple

from crjax.coding.chunk_lengths import cheapest_lengths
from crjax.coding.placement import BLOCKS
from crjax.protocol.messages import ComputeCost
from crjax.protocol.plan import Plan

BUSY_CORES = 0.6  # from this load on, the workers of a host count as waiting for its cores


class ClaimSizes(NamedTuple):
    """The sizes of a round's claims, in blocks. A worker's claims shrink as its queue does."""

    largest: int
    smallest: int

    def next_size(self, queued: int) -> int:
        """The size of the next claim: at most half of the `queued` blocks if it can be."""
        size = self.largest
        while size > max(queued / 2, self.smallest):
            size = max(size // 2, self.smallest)
        return size


class ClaimCosts:
    """Gives the work of claims, which includes their padding and the fixed cost of each call.

    The unit of work is a block of an even share that is computed as one claim. So a worker with
    small claims does not look slow.

    Attributes:
        share: the blocks with rows in an even share.
        call_blocks: how many blocks take as long as the fixed cost of a call.
        work: maps a number of blocks, and the `ClaimSizes` or None for one claim, to their work.
        turn_seconds: if workers wait for cores, how long those take to give each its turn; else 0.
    """

    work: Callable[[int, ClaimSizes | None], float]

    def __init__(self, plan: Plan) -> None:
        self._plan, self._workers = plan, plan.tree.workers
        self.share = max(1, round(BLOCKS - len(plan.empty) / self._workers))
        self._reports: list[ComputeCost] = []  # this round's
        self._call_blocks: deque[float] = deque(maxlen=15)
        self._core_loads: deque[float] = deque(maxlen=3)
        self.turn_seconds = 0.0
        # Calls count as free until short ones are timed, unless each passes over a large sum.
        self._set_call_blocks(self.share / 4 if plan.has_large_sums else 0.0)

    def note(self, cost: ComputeCost) -> None:
        self._reports.append(cost)

    def work_of(self, cost: ComputeCost) -> float:
        """The work of a claim that has been computed."""
        return (cost.blocks + self.call_blocks * cost.calls) / self._unit

    def end_round(self) -> None:
        reports, self._reports = self._reports, []
        if measured := [cost.call_blocks for cost in reports if cost.call_blocks is not None]:
            self._call_blocks.append(median(measured))
            self._set_call_blocks(median(self._call_blocks))
        if seconds := sum(cost.seconds for cost in reports):
            core_seconds = sum(cost.core_seconds for cost in reports)
            self._core_loads.append(core_seconds / seconds)
            is_busy = median(self._core_loads) > BUSY_CORES
            self.turn_seconds = core_seconds / self._workers * is_busy

    def _set_call_blocks(self, call_blocks: float) -> None:
        self.call_blocks = call_blocks
        one_claim = cache(partial(_blocks_of_time, self._plan, call_blocks))
        unit = self._unit = one_claim(self.share) / self.share

        @cache
        def work(blocks: int, sizes: ClaimSizes | None) -> float:
            total = 0.0
            while blocks:
                size = min(blocks, sizes.next_size(blocks)) if sizes else blocks
                total, blocks = total + one_claim(size), blocks - size
            return total / unit

        self.work = work


def claim_lengths(plan: Plan, blocks: int, call_blocks: float) -> list[int]:
    """The lengths of the chunks in which a worker computes so many blocks of the mean size."""
    rows = math.ceil(round(blocks * plan.block_rows, 6))
    return cheapest_lengths(rows, plan.chunk_lengths, call_blocks * plan.block_rows)


def _blocks_of_time(plan: Plan, call_blocks: float, blocks: int) -> float:
    """How many blocks' rows take as long as one claim of so many blocks."""
    lengths = claim_lengths(plan, blocks, call_blocks)
    return sum(lengths) / plan.block_rows + call_blocks * len(lengths)
