"""The root's record of who computes which blocks in one round.

A worker's queue holds the blocks that it is expected to compute, and a claim is a part of that
queue which it has been told to compute in one go. A block is in at most one queue. It is in two
claims only when the first is overdue. The first claim to finish is then accepted, and any other
that shares a block with it is dropped whole, so no block is counted twice.

The ledger sends no message and reads no clock.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, KeysView
from dataclasses import dataclass, field
from functools import partial
from itertools import count, islice
from typing import NamedTuple

from crjax.coding.placement import Placement, Work
from crjax.protocol.hedged.claim_costs import ClaimCosts

# An overdue claim is assumed to need this share of its time so far once more.
OVERDUE_REMAINDER = 0.5


class ClaimTimes(NamedTuple):
    """When a worker began a claim, and how long that should take."""

    start: float
    seconds: float


@dataclass(eq=False, slots=True)
class Claim:
    """Blocks that one worker has been told to compute in one go."""

    number: int
    position: int
    blocks: tuple[int, ...]
    work: float = 0.0  # as `ClaimCosts` counts it


@dataclass(slots=True)
class Changes:
    """What a worker has not been told yet. Claims are named by their numbers."""

    accepted: list[int] = field(default_factory=list)
    dropped: list[int] = field(default_factory=list)
    new: list[Claim] = field(default_factory=list)


@dataclass(slots=True)
class _Account:
    """One worker's part of the ledger."""

    block_seconds: float
    started: float  # when it began its first open claim, or can begin one
    queue_work: Callable[[int], float]  # of so many blocks, in this round's claims
    available: bool = True
    queue: dict[int, None] = field(default_factory=dict)  # an ordered set
    claims: list[Claim] = field(default_factory=list)  # the open ones, in the order of computing
    accepted: list[Claim] = field(default_factory=list)
    held_back: Claim | None = None  # while it is unavailable: all its accepted blocks
    is_cautious: bool = False  # until it finishes a claim, it gets one block at a time

    def free_at(self, now: float) -> float:
        """When it should finish its open claims. The later it is, the slower it must be."""
        if not self.claims:
            return max(now, self.started)
        end = self.started + self.claims[0].work * self.block_seconds
        end = max(end, 2 * now - end)
        if len(self.claims) > 1:
            end += self.claims[1].work * self.pace(now)
        return end

    def pace(self, now: float) -> float:
        """Its seconds for a block, which are at least those of its first open claim so far."""
        if not self.claims:
            return self.block_seconds
        return max(self.block_seconds, (now - self.started) / self.claims[0].work)

    def finish_at(self, now: float, more: int = 0) -> float:
        """When it should finish its claims, its queue, and `more` blocks."""
        return self.free_at(now) + self.queue_work(len(self.queue) + more) * self.pace(now)

    def has_claimed(self, block: int) -> bool:
        return any(block in claim.blocks for claim in self.claims)


class Ledger:
    """Shares the blocks of one round among the workers that hold them.

    Args:
        claim_size: the most blocks in a claim. None gives every worker its whole queue at once.
        block_seconds: how long the usual worker takes for a block.
        workers_wait: whether a worker may need an acceptance before it begins its next claim.
    """

    def __init__(
        self,
        placement: Placement,
        costs: ClaimCosts,
        claim_size: int | None,
        block_seconds: float,
        workers_wait: bool = False,
    ) -> None:
        self._work, self._workers_wait = costs.work, workers_wait
        self._holders, self._held = placement.holders, placement.held_lists
        self._claim_size, self._block_seconds = claim_size, block_seconds
        self._accounts: dict[int, _Account] = {}
        self._numbers = count(1)
        self._queued_at: dict[int, int] = {}
        self._duplicated: set[int] = set()  # the blocks that may be in several claims or a queue
        self._to_serve: dict[int, None] = {}  # the workers that may be ready for another claim
        self._changes: defaultdict[int, Changes] = defaultdict(Changes)
        self._to_tell: dict[int, None] = {}
        self._planned_end = 0.0
        self.open_blocks = 0
        """How many blocks are in no accepted claim of an available worker."""
        self.stranded: set[int] = set()
        """The open blocks that no available worker holds."""
        self.rescued: set[int] = set()
        """The workers whose claims were given to others too."""
        self.overdue: set[int] = set()
        """The numbers of those claims, apart from the claims of silent workers."""

    def __contains__(self, position: int) -> bool:
        return position in self._accounts

    @property
    def positions(self) -> KeysView[int]:
        return self._accounts.keys()

    def to_tell(self) -> list[int]:
        """The workers with new or dropped claims. An acceptance can usually wait for those."""
        return list(self._to_tell)

    def take_changes(self, position: int) -> Changes:
        self._to_tell.pop(position, None)
        return self._changes.pop(position, None) or Changes()

    def add_worker(
        self, position: int, ready_at: float, block_seconds: float, is_cautious: bool, now: float
    ) -> None:
        """Add a worker that should have the model at `ready_at`.

        With `is_cautious` and small claims, its first claim is a single block.
        """
        queue_work = partial(self._work, claim_size=self._claim_size)
        self._accounts[position] = _Account(
            block_seconds, ready_at, queue_work, is_cautious=is_cautious
        )
        self._to_serve[position] = None
        self._place_stranded(now)

    def add_work(self, planned: Work, now: float) -> None:
        """Queue the round's blocks as planned. Those of missing workers go to other holders."""
        unplaced: list[int] = []
        for position, blocks in planned.items():
            self.open_blocks += len(blocks)
            if account := self._accounts.get(position):
                account.queue = dict.fromkeys(blocks)
                self._queued_at |= dict.fromkeys(blocks, position)
            else:
                unplaced += blocks
        share = self.open_blocks / max(1, len(self._accounts))
        self._planned_end = now + self._work(round(share), self._claim_size) * self._block_seconds
        self._place(unplaced, now)

    def scale_times(self, factor: float) -> None:
        """Correct all speeds, once the first timing of a job has replaced a guess."""
        self._block_seconds *= factor
        for account in self._accounts.values():
            account.block_seconds *= factor

    def set_speed(self, position: int, block_seconds: float) -> None:
        self._accounts[position].block_seconds = block_seconds
        self._to_serve[position] = None

    def first_claim(self, position: int) -> ClaimTimes | None:
        """The times of the claim that a worker should be computing, if there is one."""
        account = self._accounts[position]
        if not account.claims:
            return None
        return ClaimTimes(account.started, account.claims[0].work * account.block_seconds)

    def open_claim(self, position: int, number: int) -> Claim | None:
        """The worker's claim of this number, unless it has been dropped."""
        for claim in self._accounts[position].claims:
            if claim.number == number:
                return claim
        return None

    def claims_to_add_up(self) -> dict[int, list[Claim]]:
        """By worker: the accepted claims, and the open ones if some block is still open."""
        with_open = bool(self.open_blocks)
        return {
            position: claims
            for position, account in self._accounts.items()
            if (claims := account.accepted + (account.claims if with_open else []))
        }

    def accept(self, claim: Claim, now: float) -> None:
        """Count an open claim that its worker has computed."""
        position, account = claim.position, self._accounts[claim.position]
        account.claims.remove(claim)
        account.accepted.append(claim)
        account.started, account.is_cautious = now, False
        self._changes[position].accepted.append(claim.number)
        if self._workers_wait and account.claims:
            self._to_tell[position] = None
        self._to_serve[position] = None
        self._close_blocks(claim, now)
        if account.queue and account.finish_at(now) > self._planned_end + self._block_seconds:
            self._offload(position, now)

    def relieve(self, position: int, now: float) -> None:
        """Move the blocks that a late worker has not begun to others, as far as that saves time."""
        account = self._accounts[position]
        account.is_cautious = True
        self._offload(position, now)
        if len(account.claims) < 2:
            return
        # The worker may begin this claim before it hears of that, so it has to be worth the risk.
        claim, end = account.claims[1], account.free_at(now)
        helpers = (self._soonest_holder(block, now, besides=position) for block in claim.blocks)
        if any(helper and sooner < end for sooner, helper in helpers):
            self._remove(claim, now)
            for block in self._uncovered(claim.blocks):
                self._enqueue(block, position)
            self._offload(position, now)

    def rescue(self, position: int, now: float) -> None:
        """Queue the blocks of a worker's first claim with others too, if they would be sooner.

        It is all of the blocks or none, since the claim is lost with the first that others finish.
        """
        account = self._accounts[position]
        claim, expected_end = account.claims[0], now + OVERDUE_REMAINDER * (now - account.started)
        queued: list[int] = []
        for block in self._uncovered(claim.blocks, newer_than=claim.number):
            end, helper = self._soonest_holder(block, now)
            if not helper or end > expected_end:
                for earlier in queued:
                    self._dequeue(earlier)
                return
            self._enqueue(block, helper)
            queued.append(block)
        if queued:
            self._duplicated.update(queued)
            self.rescued.add(position)
            self.overdue.add(claim.number)

    def suspend_worker(self, position: int, now: float) -> None:
        """Give all blocks of a worker that does not answer to others, the accepted ones too.

        Its claims stay valid until another worker finishes one of their blocks, so a false alarm
        costs little.
        """
        account = self._accounts[position]
        if not account.available:
            return
        account.available = False
        if accepted := tuple(block for claim in account.accepted for block in claim.blocks):
            account.held_back = Claim(0, position, accepted)
            self.open_blocks += len(accepted)
        claimed = [*accepted, *(block for claim in account.claims for block in claim.blocks)]
        self._duplicated.update(claimed)
        if claimed:
            self.rescued.add(position)
        queued = list(account.queue)
        for block in queued:
            self._dequeue(block)
        self._place(self._uncovered([*queued, *claimed]), now)

    def resume_worker(self, position: int, now: float) -> None:
        """Take back a suspended worker, and its accepted claims if they are still valid."""
        account = self._accounts[position]
        if account.available:
            return
        account.available, self._to_serve[position] = True, None
        if held_back := account.held_back:
            account.held_back = None
            self._close_blocks(held_back, now)
        self._place_stranded(now)

    def hand_out(self, now: float) -> None:
        """Make new claims for the workers that are ready for them."""
        to_serve, self._to_serve = self._to_serve, {}
        for position in to_serve:
            account = self._accounts[position]
            # A second claim hides the round trip between finishing one and getting the next.
            most = 2 if self._claim_size and not account.is_cautious else 1
            while account.available and len(account.claims) < most and self.open_blocks:
                if not account.queue and self._claim_size:
                    self._steal(position, now)
                if not account.queue:
                    break
                self._claim(position, now)

    def _claim(self, position: int, now: float) -> None:
        account = self._accounts[position]
        size = 1 if self._claim_size and account.is_cautious else self._claim_size
        blocks = tuple(sorted(islice(account.queue, size)))
        for block in blocks:
            del account.queue[block], self._queued_at[block]
        if not account.claims:
            account.started = max(account.started, now)
        claim = Claim(next(self._numbers), position, blocks, self._work(len(blocks)))
        account.claims.append(claim)
        self._changes[position].new.append(claim)
        self._to_tell[position] = None

    def _steal(self, thief: int, now: float) -> None:
        """Fill an empty queue from that of the worker who would finish last."""
        account, queued_at = self._accounts[thief], self._queued_at
        by_owner = defaultdict(list)
        for block in filter(queued_at.__contains__, self._held[thief]):
            if block not in self._duplicated or not account.has_claimed(block):
                by_owner[queued_at[block]].append(block)
        if not by_owner:
            return
        owner = max(by_owner, key=lambda owner: self._accounts[owner].finish_at(now))
        for block in reversed(by_owner[owner]):
            if account.finish_at(now, more=1) >= self._accounts[owner].finish_at(now):
                break
            self._dequeue(block)
            self._enqueue(block, thief)

    def _offload(self, position: int, now: float) -> None:
        """Move blocks from the end of a queue to the holders that would finish them sooner."""
        account = self._accounts[position]
        for block in reversed(list(account.queue)):
            end, helper = self._soonest_holder(block, now, besides=position)
            if helper and end < account.finish_at(now):
                self._dequeue(block)
                self._enqueue(block, helper)

    def _close_blocks(self, claim: Claim, now: float) -> None:
        """Count a claim's blocks as done, and drop every other claim that has one of them."""
        self.open_blocks -= len(claim.blocks)
        if self._duplicated.isdisjoint(claim.blocks):
            return
        self.stranded.difference_update(claim.blocks)
        lost: list[int] = []
        for block in claim.blocks:
            if block in self._queued_at:
                self._dequeue(block)
            for rival in list(self._claims_with(block)):
                self._remove(rival, now)
                lost += rival.blocks
        closed = set(claim.blocks)
        self._place(self._uncovered(x for x in dict.fromkeys(lost) if x not in closed), now)

    def _remove(self, claim: Claim, now: float) -> None:
        """Drop a claim, and see that its worker is told."""
        account, dropped = self._accounts[claim.position], [claim]
        if claim is account.held_back:
            dropped, account.accepted, account.held_back = account.accepted, [], None
        else:
            if claim is account.claims[0]:
                account.block_seconds, account.started = account.pace(now), now
            account.claims.remove(claim)
        changes = self._changes[claim.position]
        for each in dropped:
            if each in changes.new:
                changes.new.remove(each)
                continue
            if each.number in changes.accepted:
                changes.accepted.remove(each.number)
            changes.dropped.append(each.number)
        self._to_serve[claim.position] = self._to_tell[claim.position] = None

    def _claims_with(self, block: int) -> Iterator[Claim]:
        """The open and the held-back claims that have this block."""
        for holder in self._holders[block]:
            if account := self._accounts.get(holder):
                for claim in [*account.claims, account.held_back]:
                    if claim and block in claim.blocks:
                        yield claim

    def _uncovered(self, blocks: Iterable[int], newer_than: int = 0) -> list[int]:
        """Those of these open blocks that no available worker has in its queue or in a claim."""
        return [
            block
            for block in blocks
            if block not in self._queued_at
            and not any(
                claim.number > newer_than and self._accounts[claim.position].available
                for claim in self._claims_with(block)
            )
        ]

    def _place(self, blocks: Collection[int], now: float) -> None:
        """Queue each block with the holder that would finish it soonest."""
        for block in sorted(blocks, key=lambda block: len(self._holders[block])):
            if helper := self._soonest_holder(block, now)[1]:
                self._enqueue(block, helper)
            else:
                self.stranded.add(block)

    def _place_stranded(self, now: float) -> None:
        if self.stranded:
            stranded, self.stranded = sorted(self.stranded), set()
            self._place(self._uncovered(stranded), now)

    def _soonest_holder(self, block: int, now: float, besides: int = 0) -> tuple[float, int]:
        """When the best available holder would finish this block, and who that is, or 0."""
        options = [
            (account.finish_at(now, more=1), holder)
            for holder in self._holders[block]
            if holder != besides
            and (account := self._accounts.get(holder))
            and account.available
            and not account.has_claimed(block)
        ]
        return min(options, default=(now, 0))

    def _enqueue(self, block: int, position: int) -> None:
        self._accounts[position].queue[block] = None
        self._queued_at[block], self._to_serve[position] = position, None
        self.stranded.discard(block)

    def _dequeue(self, block: int) -> None:
        del self._accounts[self._queued_at.pop(block)].queue[block]
