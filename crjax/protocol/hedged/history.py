"""What the root carries over from one round to the next."""

import math
from collections import deque
from collections.abc import Collection, Mapping
from concurrent.futures import Future
from functools import partial
from statistics import median

from crjax.coding.balance import UNRESPONSIVE_SLOWDOWN, balance
from crjax.coding.placement import Placement, Work
from crjax.protocol.hedged.claim_costs import ClaimCosts
from crjax.protocol.hedged.claim_sizing import ClaimSizer
from crjax.protocol.hedged.ledger import Claim
from crjax.protocol.hedged.slow_links import SlowLinkDetector
from crjax.protocol.hedged.speed_estimator import SpeedEstimator
from crjax.protocol.messages import ComputeCost
from crjax.protocol.node import SlowWorker, Submit
from crjax.protocol.plan import Plan

GRACE_SHARE = 0.1  # of its expected duration: how late something may be before it is overdue


class RecentSeconds:
    """The median of a duration over the last few rounds, or 0 before the first."""

    def __init__(self) -> None:
        self._recent: deque[float] = deque(maxlen=5)
        self.usual = 0.0

    def note(self, seconds: float) -> None:
        self._recent.append(seconds)
        self.usual = median(self._recent)


class History:
    """The speeds, costs and durations of earlier rounds, and the queues with which one begins.

    New queues are computed through `submit`, and rounds begin with the old ones until that is done.
    """

    def __init__(self, plan: Plan, first_work: Work, submit: Submit) -> None:
        workers, empty = plan.tree.workers, plan.empty
        self._submit, self._workers = submit, workers
        self.costs = ClaimCosts(plan)
        self._share = self.costs.share
        holders = enumerate(Placement.of(plan.tree).holders)
        self._choices = {block: some for block, some in holders if block not in empty}
        self.speeds = SpeedEstimator(workers, self._share)
        self.sizer = ClaimSizer(self.costs)
        model_bytes = plan.model_size * plan.dtype.itemsize
        self.links = SlowLinkDetector((model_bytes + plan.sum_size * plan.sum_dtype.itemsize) / 2)
        self.round_seconds = RecentSeconds()
        self.opening_seconds = RecentSeconds()
        """How long the root takes to send every worker its first claims."""
        self.computing_seconds = RecentSeconds()
        """From the beginning of a round until the last of its first claims was done."""
        self.reduction_seconds = RecentSeconds()
        """From when the last block was done until the sum had arrived."""
        self.model_seconds: dict[int, float] = {}
        """By worker: how long after the beginning of a round it can begin to compute."""
        with_rows = {x: tuple(b for b in first_work[x] if b in self._choices) for x in first_work}
        self.work: Work = {position: blocks for position, blocks in with_rows.items() if blocks}
        """The queues with which a round begins."""
        self._first_work = self.work
        self.patience = GRACE_SHARE
        """Of its expected duration: how late a whole queue has to be before it is rescued."""
        self.late: set[int] = set()
        """The workers that were too slow to finish any claim in the last round."""
        self._computed: dict[int, tuple[float, float]] = {}  # this round's seconds and work
        self._fastest: dict[int, float] = {}  # this round's least seconds for a block
        self._unfinished: dict[int, float] = {}
        self._planned_for: object = None
        self._planning: Future[Work] | None = None

    def slowdown(self, position: int) -> float:
        return min(self.speeds.slowdowns.get(position, 1.0), UNRESPONSIVE_SLOWDOWN)

    def slow_workers(self) -> list[SlowWorker]:
        by_position = {slow.position: slow for slow in self.speeds.slow()} | self.links.excluded
        return sorted(by_position.values())

    def begin_round(self, step: int, now: float) -> None:
        share_seconds = self._share * self.speeds.block_seconds
        self.links.update(step, worker_seconds=share_seconds / self._workers, now=now)
        slowdowns = self.speeds.slowdowns | dict.fromkeys(self.links.excluded, math.inf)
        basis = (slowdowns, round(self.costs.call_blocks)) if slowdowns else None
        if basis != self._planned_for and not self._planning:
            self._planned_for = basis
            self._planning = self._submit(partial(self._queues_for, slowdowns))
        if self._planning and self._planning.done():
            self.work, self._planning = self._planning.result(), None

    def _queues_for(self, slowdowns: Mapping[int, float]) -> Work:
        """Balanced queues, unless padding and further calls leave them no faster than the first."""

        def longest(work: Work) -> float:
            return max(self.costs.work(len(work[x])) * slowdowns.get(x, 1.0) for x in work)

        balanced = balance(self._choices, slowdowns, self.costs.work)
        is_faster = longest(balanced) < longest(self._first_work) or math.inf in slowdowns.values()
        return balanced if is_faster else self._first_work

    def note_cost(
        self, position: int, cost: ComputeCost | None, claim: Claim | None = None
    ) -> float | None:
        """Take the cost of a claim, and return the worker's seconds for a block if it shows them.

        `claim` is None for a probe, and for a claim that was dropped or outlasted its round.
        """
        if cost is None or not cost.blocks:
            return None
        if claim:
            self.costs.note(cost)
        work = self.costs.work_of(cost)
        self._fastest[position] = min(cost.seconds / work, self._fastest.get(position, math.inf))
        earlier_seconds, earlier_work = self._computed.get(position, (0.0, 0.0))
        self._computed[position] = earlier_seconds + cost.seconds, earlier_work + work
        # A short claim is a noisy measure, so up to an eighth of a share of earlier work counts.
        weight = min(1.0, self._share / 8 / earlier_work) if earlier_work else 0.0
        return (weight * earlier_seconds + cost.seconds) / (weight * earlier_work + work)

    def note_unfinished(self, position: int, blocks: int, seconds: float) -> None:
        """Take how long a worker has needed so far for a claim of so many blocks."""
        if blocks:
            block_seconds = seconds / self.costs.work(blocks)
            self._unfinished[position] = max(block_seconds, self._unfinished.get(position, 0.0))

    def note_rescues(self, in_vain: bool) -> None:
        """Take the outcome of rescuing whole queues, which can delay the next round."""
        self.patience = 2 * self.patience if in_vain else max(GRACE_SHARE, self.patience / 2)

    def end_round(
        self, round: int, step: int, silent: Collection[int], model_seconds: dict[int, float]
    ) -> None:
        """Update the estimates. `silent` are the workers that did not answer at the round's end."""
        timed = {position: seconds / work for position, (seconds, work) in self._computed.items()}
        # Small claims add noise of their own, which must not count as a reason for them.
        fastest, self.late = self._fastest, set()
        for position, seconds in self._unfinished.items():
            # That is a lower bound, so it says something only if it exceeds the estimate.
            slowdown = self.speeds.slowdowns.get(position, 1.0)
            estimate = self.speeds.block_seconds * (slowdown if slowdown < math.inf else 1)
            if position not in timed and seconds > estimate > 0:
                timed[position] = seconds
                fastest[position] = math.inf
                self.late.add(position)
        self._computed, self._fastest, self._unfinished = {}, {}, {}
        if usual := self.speeds.block_seconds:  # a job's first round has costs that no other has
            planned = {x: usual * self.slowdown(x) for x in fastest.keys() & self.work}
            self.sizer.end_round([fastest[x] / planned[x] for x in planned])
        self.costs.end_round()
        self.speeds.end_round(round, step, timed, silent)
        if model_seconds:
            # A worker that was late for another reason must not get more time in the next round.
            most = 2 * median(model_seconds.values())
            self.model_seconds |= {x: min(seconds, most) for x, seconds in model_seconds.items()}
