"""What claims cost their workers, which the root learns from their reports."""

import math
from collections import deque
from functools import cache, partial
from statistics import median, median_low

from crjax.coding.chunk_lengths import cheapest_lengths
from crjax.coding.placement import BLOCKS
from crjax.protocol.messages import ComputeCost
from crjax.protocol.plan import Plan

BUSY_CORES = 0.6  # from this load on, the workers of a host count as waiting for its cores


class ClaimCosts:
    """Gives the work of claims, which includes their padding and the fixed cost of each call.

    The unit of work is a block of an even share that is computed as one claim. So a worker with
    small claims does not look slow.

    Attributes:
        share: the blocks with rows in an even share.
        call_blocks: how many blocks take as long as the fixed cost of a call.
        turn_seconds: if workers wait for cores, how long those take to give each its turn; else 0.
    """

    def __init__(self, plan: Plan) -> None:
        self._plan, self._workers = plan, plan.tree.workers
        self.share = max(1, round(BLOCKS - len(plan.empty) / self._workers))
        self._reports: list[ComputeCost] = []  # this round's
        self._core_loads: deque[float] = deque(maxlen=3)
        self.turn_seconds = 0.0
        # Calls are guessed to be free, unless each passes over a large sum. Only small claims can
        # correct too high an estimate, so it takes two rounds to outvote that guess.
        guess = self.share / 4 if plan.has_large_sums else 0.0
        self._call_blocks = deque([guess], maxlen=15)
        self._set_call_blocks(guess)

    @property
    def is_measured(self) -> bool:
        """Whether the cost of a call is no longer the guess."""
        return len(self._call_blocks) > 2

    def note(self, cost: ComputeCost) -> None:
        self._reports.append(cost)

    def work(self, blocks: int, claim_size: int | None = None) -> float:
        """The work of so many blocks, in claims of this size or in one."""
        if claim_size is None:
            return self._one_claim(blocks) / self._unit
        whole, rest = divmod(blocks, claim_size)
        return (whole * self._one_claim(claim_size) + self._one_claim(rest)) / self._unit

    def work_of(self, cost: ComputeCost) -> float:
        """The work of a claim that has been computed."""
        return (cost.blocks + self.call_blocks * cost.calls) / self._unit

    def end_round(self) -> None:
        reports, self._reports = self._reports, []
        if measured := [cost.call_blocks for cost in reports if cost.call_blocks is not None]:
            self._call_blocks.append(median(measured))
            self._set_call_blocks(median_low(self._call_blocks))
        if seconds := sum(cost.seconds for cost in reports):
            core_seconds = sum(cost.core_seconds for cost in reports)
            self._core_loads.append(core_seconds / seconds)
            is_busy = median(self._core_loads) > BUSY_CORES
            self.turn_seconds = core_seconds / self._workers * is_busy

    def _set_call_blocks(self, call_blocks: float) -> None:
        self.call_blocks = call_blocks
        self._one_claim = cache(partial(_blocks_of_time, self._plan, call_blocks))
        self._unit = self._one_claim(self.share) / self.share


def claim_lengths(plan: Plan, blocks: int, call_blocks: float) -> list[int]:
    """The lengths of the chunks in which a worker computes so many blocks of the mean size."""
    rows = math.ceil(round(blocks * plan.block_rows, 6))
    return cheapest_lengths(rows, plan.chunk_lengths, call_blocks * plan.block_rows)


def _blocks_of_time(plan: Plan, call_blocks: float, blocks: int) -> float:
    """How many blocks' rows take as long as one claim of so many blocks."""
    lengths = claim_lengths(plan, blocks, call_blocks)
    return sum(lengths) / plan.block_rows + call_blocks * len(lengths)
