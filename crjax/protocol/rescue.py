"""A parent's side of HedgedReduce: ask each child for its part, and its siblings if it is late."""

import math
from collections.abc import Callable
from itertools import count
from typing import Any

from crjax.coding.balance import balance
from crjax.coding.placement import Placement, Work
from crjax.protocol.buffers import Pool
from crjax.protocol.downlink import Downlink
from crjax.protocol.hedge_timeout import FIRST_SECONDS, HedgeTimeout
from crjax.protocol.link import Incoming, Link, Plan
from crjax.protocol.parts import Assignment, Part, with_replacements
from crjax.protocol.speed_estimator import Timing

DOUBT = 1000  # the slowdown that stands for a rank that is still at its own work


class Rescuer:
    """Takes the place of `Uplink`. `on_timing` hears the times that come up from below."""

    def __init__(
        self, link: Link, plan: Plan, rank: int, down: Downlink, on_timing: Callable[[Timing], None]
    ) -> None:
        self._link, self._plan, self._down, self._on_timing = link, plan, down, on_timing
        self._children = plan.tree.children(rank)
        self._branch = {r: child for child in self._children for r in plan.tree.subtree(child)}
        self.spare = plan.tree.codes[rank].size - plan.tree.codes[rank].needed
        self._holders = Placement.of(plan.tree).holders if self._children else []
        self._last_piece = len(plan.message_pieces) - 1
        self._buffers = Pool(plan.message_size, plan.sum_dtype)
        self._patience, self._tickets = HedgeTimeout(), count()
        self._dead: set[int] = set()
        self._round: int | None = None
        self._requests: list[list[Part]] = []  # this round's, while they are incomplete
        self._unasked: list[Part] = []
        self._asked: dict[int, Part] = {}
        self._order = Assignment({}, {})  # the latest round's own, and its split by child
        self._split: dict[int, Assignment] = {}
        self._sent: dict[int, Assignment] = {}
        self._first = True
        self._timed: dict[int, float | None] = {}  # this round's seconds for a block, by rank
        self.scale = 0.0
        """The usual worker's seconds for a block."""
        self.deadline = math.inf
        """When `advance` has to be called, even if no message comes."""

    def open(self, round: int | None) -> None:
        self._round, self._requests, self._unasked, self._asked = round, [], [], {}
        self.deadline, self._first, self._timed = math.inf, True, {}

    def request(self, order: Assignment, now: float) -> list[Part]:
        """Ask for the sum over this order's blocks below. A round's first is its own order."""
        main, self._first = self._first, False
        if main and order is not self._order:
            self._patience.forget_overruns()
            self._order, self._split = order, self._by_child(order.work, order.slowdowns)
        split = self._split if main else self._by_child(order.work, order.slowdowns)
        # A child with nothing to do hears so too, since it then shows what it could do.
        parts = [self._part(child, split[child], now, main) for child in self._children]
        self._unasked += [part for part in parts if main or part.order.work]
        self._requests.append([part for part in parts if part.order.work])
        return self._requests[-1]

    def withdraw(self, parts: list[Part]) -> None:
        """Nothing of these parts is read from now on: what is on its way may be mere filling."""
        self._requests = [request for request in self._requests if request is not parts]
        for part in with_replacements(parts):
            if part.ticket is None:
                self._unasked.remove(part)
            elif self._asked.pop(part.ticket, None) and not part.has(self._last_piece):
                self._link.tell(part.child, "withdraw", part.ticket)

    def on_message(self, peer: int, message: tuple[Any, ...], now: float) -> None:
        match message:
            case "offer", ticket:  # a late one too: a send cannot be cancelled
                stream = Incoming(self._buffers.take(), self._plan.message_pieces)
                stream.receive(self._link, peer)
                if part := self._asked.get(ticket):
                    part.stream = stream
            case "account", ticket, account, timings:
                for timing in timings:
                    self._on_timing(timing)
                    if timing.round == self._round:
                        self._timed[timing.rank] = timing.seconds
                if part := self._asked.get(ticket):
                    part.account = account
            case _:
                raise AssertionError(f"{message} from rank {peer} is no part of the protocol")

    def forget(self, rank: int) -> None:
        self._dead.add(rank)

    def advance(self, now: float) -> None:
        self.deadline = math.inf
        for parts in self._requests:
            awaited = self._awaited(parts, now)
            few = len({part.child for part in awaited} - self._dead) <= self.spare
            for part in awaited:
                if few and part.due is None:
                    self._set_due(part, now, alone=len(awaited) == len(parts))
                if part.rescued:
                    continue
                if part.child in self._dead or (part.due is not None and now >= part.due):
                    self._rescue(part, {other.child for other in awaited}, now)
                elif part.due is not None:
                    self.deadline = min(self.deadline, part.due)
        self._requests = [parts for parts in self._requests if not all(p.settled for p in parts)]
        self._ask()

    def lacking(self) -> list[int]:
        """The children that hold up this round."""
        parts = (part for request in self._requests for part in request if not part.settled)
        return sorted({p.child for p in with_replacements([*parts]) if not p.settled})

    def _awaited(self, parts: list[Part], now: float) -> list[Part]:
        """The parts on which the request now depends. Those that are through are settled."""
        awaited = []
        for part in parts:
            if part.settled:
                continue
            answered = part.has(self._last_piece)
            if answered and part.replacements:
                self.withdraw(part.replacements)
                part.replacements = []
            below = self._awaited(part.replacements, now) if part.replacements else [part]
            if answered or not below:
                part.settled = True
                if part.main:
                    self._learn(part, now, answered)
            else:
                awaited += below
        return awaited

    def _set_due(self, part: Part, now: float, alone: bool) -> None:
        assert self._round is not None
        lag = self._patience.lag(part.child)
        if lag is None:  # as long again as its siblings took
            lag = FIRST_SECONDS if alone else 2 * (now - part.created)
        least = self._patience.least(part.child, part.computing)
        part.expected = max(now, part.created + part.computing + lag)
        part.due = part.expected + self._patience.seconds(self._round, least)

    def _learn(self, part: Part, now: float, answered: bool) -> None:
        patience, child = self._patience, part.child
        if part.account and part.account.rescued:
            return  # late for a reason that the child has dealt with
        if part.expected is not None and part.due is not None and self._round is not None:
            least, late = patience.least(child, part.computing), now - part.expected
            eager = part.expected + least
            rescue = part.computing / max(1, len(self._children) - 1) + patience.least_lag(child)
            lost = part.rescued and part.due <= eager
            long = not answered or (not lost and now > eager + rescue)
            patience.note_overrun(self._round, late, least, long)
        if answered and self.scale:
            patience.note_lag(child, now - part.created - part.computing)

    def _rescue(self, part: Part, late: set[int], now: float) -> None:
        failed, branch = part.failed | {part.child}, self._branch
        allowed = {rank for rank in branch if branch[rank] not in failed | self._dead}
        blocks = (block for some in part.order.work.values() for block in some)
        choices = {
            block: [rank for rank in self._holders[block] if rank in allowed] for block in blocks
        }
        if not all(choices.values()):
            part.due = math.inf if part.child not in self._dead else None
            return
        # Who was slow a moment ago is likely to be still.
        timed = {rank: x / self.scale for rank, x in self._timed.items() if x and self.scale}
        slowdowns = self._order.slowdowns | timed
        busy = self._order.work.keys() - self._timed.keys()
        unsure = (rank for rank in allowed if branch[rank] in late or rank in busy)
        doubted = {rank: DOUBT * slowdowns.get(rank, 1.0) for rank in unsure}
        split = self._by_child(balance(choices, slowdowns | doubted, self._plan.empty), slowdowns)
        part.rescued = True
        part.replacements = [
            self._part(child, order, now, False, failed)
            for child, order in split.items()
            if order.work
        ]
        self._unasked += part.replacements
        self.deadline = now  # the replacements may need a time of their own

    def _ask(self) -> None:
        """A child is asked once its model is on the way, so nothing piles up for a frozen one."""
        assert self._round is not None or not self._unasked
        waiting, self._unasked = self._unasked, []
        for part in waiting:
            if not self._down.was_sent(part.child, self._round):
                self._unasked.append(part)
                continue
            part.ticket = next(self._tickets)
            self._asked[part.ticket] = part
            order = None if part.main and part.order is self._sent.get(part.child) else part.order
            self._link.tell(part.child, "ask", part.ticket, order, self.scale)
            if part.main:
                self._sent[part.child] = part.order

    def _part(
        self,
        child: int,
        order: Assignment,
        now: float,
        main: bool,
        failed: frozenset[int] = frozenset(),
    ) -> Part:
        # A silent rank is asked only as a last resort, and then gets the usual time.
        load, slowdowns = self._plan.load, order.slowdowns
        paces = ((load(work), slowdowns.get(rank, 1.0)) for rank, work in order.work.items())
        blocks = max((n * (pace if pace < math.inf else 1) for n, pace in paces), default=0)
        return Part(child, order, now, blocks * self.scale, main, failed)

    def _by_child(self, work: Work, slowdowns: dict[int, float]) -> dict[int, Assignment]:
        split = {child: Assignment({}, {}) for child in self._children}
        for rank in work.keys() & self._branch.keys():
            split[self._branch[rank]].work[rank] = work[rank]
        for rank in slowdowns.keys() & self._branch.keys():
            split[self._branch[rank]].slowdowns[rank] = slowdowns[rank]
        return split
