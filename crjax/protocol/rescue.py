"""A parent's side of HedgedReduce: ask each child for its part, and its siblings if it is late."""

import math
from collections.abc import Callable
from itertools import count

from crjax.coding.balance import balance
from crjax.coding.placement import Placement, Work
from crjax.protocol.hedge_timeout import FIRST_SECONDS, HedgeTimeout
from crjax.protocol.messages import (
    Assignment,
    Cancel,
    NodeMessage,
    Report,
    Request,
    SumFollows,
    Timing,
)
from crjax.protocol.node import Link
from crjax.protocol.parts import Part, with_replacements
from crjax.protocol.plan import Plan
from crjax.protocol.tree_node import Downlink, SumReceiver

BUSY_SLOWDOWN = 1000  # stands for a worker that is still computing its own blocks


class Rescuer:
    """HedgedReduce's `SumCollector`. It passes its subtree's timings to `on_timing`."""

    def __init__(
        self, link: Link, plan: Plan, downlink: Downlink, on_timing: Callable[[Timing], None]
    ) -> None:
        self._link, self._plan, self._downlink, self._on_timing = link, plan, downlink, on_timing
        self._children, code = plan.tree.children(link.position), plan.tree.codes[link.position]
        self._branch = {r: child for child in self._children for r in plan.tree.subtree(child)}
        self.spare = code.size - code.needed
        self._holders = Placement.of(plan.tree).holders if self._children else []
        self._last_piece = len(plan.sum_pieces) - 1
        self._receiver = SumReceiver(link, plan)
        self._timeout, self._request_ids = HedgeTimeout(), count()
        self._dead: set[int] = set()
        self._round: int | None = None
        self._requests: list[list[Part]] = []  # this round's, while they are incomplete
        self._unasked: list[Part] = []
        self._asked: dict[int, Part] = {}
        self._assignment = Assignment({}, {})  # the latest round's own, and its split by child
        self._split: dict[int, Assignment] = {}
        self._sent: dict[int, Assignment] = {}
        self._first = True
        self._timed: dict[int, float | None] = {}  # this round's seconds for a block, by rank
        self.block_seconds = 0.0
        """The usual worker's seconds for a block."""
        self.deadline = math.inf
        """When `advance` has to be called, even if no message comes."""

    def open(self, round: int | None) -> None:
        self._round, self._requests, self._unasked, self._asked = round, [], [], {}
        self.deadline, self._first, self._timed = math.inf, True, {}

    def request(self, assignment: Assignment, now: float) -> list[Part]:
        """Request the assignment's sum from the children. All but a round's first are rescues."""
        main, self._first = self._first, False
        if main and assignment is not self._assignment:
            self._timeout.forget_overruns()
            self._assignment, self._split = (
                assignment,
                self._by_child(assignment.work, assignment.slowdowns),
            )
        split = self._split if main else self._by_child(assignment.work, assignment.slowdowns)
        # A child with nothing to do hears so too, since it then shows what it could do.
        parts = [self._part(child, split[child], now, main) for child in self._children]
        self._unasked += [part for part in parts if main or part.assignment.work]
        self._requests.append([part for part in parts if part.assignment.work])
        return self._requests[-1]

    def cancel(self, parts: list[Part]) -> None:
        """Nothing of these parts is read from now on: what is on its way may be filler."""
        self._requests = [request for request in self._requests if request is not parts]
        for part in with_replacements(parts):
            if part.request_id is None:
                self._unasked.remove(part)
            elif self._asked.pop(part.request_id, None) and not part.has(self._last_piece):
                assert self._round is not None
                cancel = Cancel(self._plan.job, self._round, part.request_id)
                self._link.send_message(part.child, cancel)

    def on_message(self, peer: int, message: NodeMessage, now: float) -> None:
        match message:
            case SumFollows():
                # A late sum is received too, because the child cannot cancel its send.
                payload = self._receiver.receive(peer, message.round)
                if part := self._asked.get(message.request_id):
                    part.payload = payload
            case Report():
                for timing in message.timings:
                    self._on_timing(timing)
                    if timing.round == self._round:
                        self._timed[timing.position] = timing.seconds
                if message.request_id in self._asked:
                    self._asked[message.request_id].report = message.report
            case _:
                raise AssertionError(f"{message} from position {peer} is no part of the protocol")

    def forget(self, child: int) -> None:
        self._dead.add(child)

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

    def awaited_children(self) -> list[int]:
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
                self.cancel(part.replacements)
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
        lag = self._timeout.lag(part.child)
        if lag is None:  # as long again as its siblings took
            lag = FIRST_SECONDS if alone else 2 * (now - part.created)
        least = self._timeout.least(part.child, part.computing)
        part.expected = max(now, part.created + part.computing + lag)
        part.due = part.expected + self._timeout.seconds(self._round, least)

    def _learn(self, part: Part, now: float, answered: bool) -> None:
        timeout, child = self._timeout, part.child
        if part.report and part.report.rescued:
            return  # late for a reason that the child has handled
        if part.expected is not None and part.due is not None and self._round is not None:
            least, late = timeout.least(child, part.computing), now - part.expected
            eager = part.expected + least
            rescue = part.computing / max(1, len(self._children) - 1) + timeout.least_lag(child)
            lost = part.rescued and part.due <= eager
            long = not answered or (not lost and now > eager + rescue)
            timeout.note_overrun(self._round, late, least, long)
        if answered and self.block_seconds:
            timeout.note_lag(child, now - part.created - part.computing)

    def _rescue(self, part: Part, late: set[int], now: float) -> None:
        failed, branch = part.failed | {part.child}, self._branch
        allowed = {rank for rank in branch if branch[rank] not in failed | self._dead}
        blocks = (block for some in part.assignment.work.values() for block in some)
        choices = {
            block: [rank for rank in self._holders[block] if rank in allowed] for block in blocks
        }
        if not all(choices.values()):
            part.due = math.inf if part.child not in self._dead else None
            return
        # Who was slow a moment ago is likely to be still.
        timed = {
            rank: x / self.block_seconds
            for rank, x in self._timed.items()
            if x and self.block_seconds
        }
        slowdowns = self._assignment.slowdowns | timed
        busy = self._assignment.work.keys() - self._timed.keys()
        unsure = (rank for rank in allowed if branch[rank] in late or rank in busy)
        penalties = {rank: BUSY_SLOWDOWN * slowdowns.get(rank, 1.0) for rank in unsure}
        split = self._by_child(balance(choices, slowdowns | penalties, self._plan.empty), slowdowns)
        part.rescued = True
        part.replacements = [
            self._part(child, assignment, now, False, failed)
            for child, assignment in split.items()
            if assignment.work
        ]
        self._unasked += part.replacements
        self.deadline = now  # the replacements may need a time of their own

    def _ask(self) -> None:
        """A child is asked once its model is on the way, so nothing piles up for a frozen one."""
        if self._round is None:
            return
        waiting, self._unasked = self._unasked, []
        for part in waiting:
            if not self._downlink.was_sent(part.child, self._round):
                self._unasked.append(part)
                continue
            part.request_id = next(self._request_ids)
            self._asked[part.request_id] = part
            assignment = (
                None
                if part.main and part.assignment is self._sent.get(part.child)
                else part.assignment
            )
            request = Request(
                self._plan.job,
                self._round,
                request_id=part.request_id,
                assignment=assignment,
                block_seconds=self.block_seconds,
            )
            self._link.send_message(part.child, request)
            if part.main:
                self._sent[part.child] = part.assignment

    def _part(
        self,
        child: int,
        assignment: Assignment,
        now: float,
        main: bool,
        failed: frozenset[int] = frozenset(),
    ) -> Part:
        # A silent rank is asked only as a last resort, and then gets the usual time.
        load, slowdowns = self._plan.count_nonempty, assignment.slowdowns
        loads = ((load(work), slowdowns.get(rank, 1.0)) for rank, work in assignment.work.items())
        blocks = max(
            (n * (slowdown if slowdown < math.inf else 1) for n, slowdown in loads), default=0
        )
        return Part(child, assignment, now, blocks * self.block_seconds, main, failed)

    def _by_child(self, work: Work, slowdowns: dict[int, float]) -> dict[int, Assignment]:
        split = {child: Assignment({}, {}) for child in self._children}
        for rank in work.keys() & self._branch.keys():
            split[self._branch[rank]].work[rank] = work[rank]
        for rank in slowdowns.keys() & self._branch.keys():
            split[self._branch[rank]].slowdowns[rank] = slowdowns[rank]
        return split
