"""The paper's CR.Execute: each parent decodes from the first of its children that suffice.

A child offers its sum when it can send the first piece. The parent grants the first offers that
together decode, so a late child uses no bandwidth. The schemes of one layer run the same way.
"""

import math
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from crjax.coding.custom_code import CustomCode
from crjax.coding.tree import Decodings, Tree
from crjax.errors import CodeError
from crjax.protocol.buffers import Allocate, Pool, Vector, aligned_empty, combine
from crjax.protocol.messages import (
    ComputeCost,
    Contributors,
    Grant,
    ModelFollows,
    NodeMessage,
    Offer,
)
from crjax.protocol.node import (
    Arithmetic,
    Link,
    Nodes,
    RootNode,
    RoundModel,
    RoundResult,
    Submit,
    WorkerNode,
    run_now,
)
from crjax.protocol.payload import Payload
from crjax.protocol.plan import Plan
from crjax.protocol.tree_node import SumReceiver, TreeRoot, TreeWorker, sum_buffers

FIRST_STALL_SECONDS = 1.0  # for which a granted child may be silent, until transfers were timed
LEAST_STALL_SECONDS = 0.05


class CodedNodes(Nodes):
    """The nodes of every scheme whose workers compute their whole shard in each round."""

    def root(
        self, link: Link, plan: Plan, submit: Submit = run_now, allocate: Allocate = aligned_empty
    ) -> RootNode:
        return CodedRoot(link, plan, allocate)

    def worker(self, link: Link, plan: Plan, arithmetic: Arithmetic) -> WorkerNode:
        return CodedWorker(link, plan, arithmetic)

    def workers_used(
        self, tree: Tree, missing: Collection[int], decodings: Mapping[int, Mapping[int, float]]
    ) -> list[int]:
        used = [0]
        for parent in used:
            used += decodings.get(parent, ())
        return used[1:]


@dataclass
class _IncomingSum:
    """One child's sum on its way up."""

    payload: Payload
    contributors: int | None  # a bit set of positions; None until the child has named them
    last_progress: float  # when a piece last arrived
    is_in_total: bool  # whether it arrives in one of the decoder's `totals`
    pieces_seen: int = 0
    decodings: Decodings = field(default_factory=dict)

    def has(self, piece: int) -> bool:
        is_last = piece == len(self.payload.pieces) - 1
        return piece < self.payload.usable and not (is_last and self.contributors is None)


class Decoder:
    """The `SumCollector` that grants offers and decodes.

    Its own lists number the children from 0, as `ParentCode` does.

    Args:
        totals: on the root, the buffers for decoded sums. A round's first sum arrives in one.
    """

    def __init__(self, link: Link, plan: Plan, totals: Pool | None = None) -> None:
        self._link, self._plan, self._totals = link, plan, totals
        self._children = plan.tree.children(link.position)
        self._code = plan.tree.codes[link.position]
        self._receiver = SumReceiver(link, plan)
        self._piece_seconds = FIRST_STALL_SECONDS / 4  # the longest recent wait for a piece
        self._round: int | None = None
        self._offers: list[int] = []
        self._sums: dict[int, _IncomingSum] = {}
        self.contributors = 0
        """The positions, as a bit set, whose own sums went into this round's terms."""
        self.decodings: Decodings = {}
        """Under a custom code: the coefficients that this parent and those below it have used."""
        self.deadline = math.inf
        """When the code's deadline passes. A stalled child needs none: `advance` runs often."""
        self.timed_out = False
        self._dead: set[int] = set()
        self._decided: dict[int, float] | None = None  # if the code is not exact
        if isinstance(self._code, CustomCode):
            _ = self._code.code  # loaded now, so that no round has to wait for its imports

    def open(self, round: int | None) -> None:
        self._round, self._offers, self._sums = round, [], {}
        self.deadline, self.timed_out, self._decided = math.inf, False, None
        if round is not None:
            self.contributors, self.decodings = 0, {}
            self._piece_seconds *= 0.8

    def watch_deadline(self, model: RoundModel | None, now: float) -> None:
        """Start the code's deadline once the model is here, and note when it has passed."""
        if self._code.deadline is None or self.timed_out or not (model and model.payload.complete):
            return
        self.deadline = min(self.deadline, now + self._code.deadline)
        if now >= self.deadline:
            self.deadline, self.timed_out = math.inf, True

    def on_message(self, peer: int, message: NodeMessage, now: float) -> None:
        child = peer - self._children.start
        match message:
            case Offer(follows=False):
                if message.round == self._round:
                    self._offers.append(child)
            case Offer(follows=True):
                # A late sum is received too, because the child cannot cancel its send.
                incoming = self._receive(child, message.round, now)
                if message.round == self._round:
                    self._sums[child] = incoming
            case Contributors():
                if message.round == self._round and child in self._sums:
                    self._sums[child].contributors = message.positions
                    self._sums[child].decodings = message.decodings
            case _:
                raise AssertionError(f"{message} from position {peer} is no part of the protocol")

    def forget(self, child: int) -> None:
        self._dead.add(index := child - self._children.start)
        if index not in (self._decided or ()):  # a sum that the decoding uses has to stay
            self._sums.pop(index, None)
        self._offers = [other for other in self._offers if other != index]

    def advance(self, now: float) -> None:
        """Grant as many offers as decoding needs, not counting on children that have stalled."""
        if self._plan.small or self._code.needed == self._code.size:
            return
        for incoming in self._sums.values():
            if incoming.pieces_seen < incoming.payload.usable:
                waited = min(now - incoming.last_progress, 2 * self._stall_seconds)
                self._piece_seconds = max(self._piece_seconds, waited)
                incoming.pieces_seen, incoming.last_progress = incoming.payload.usable, now
        if not self._offers or self._round is None or self._decided is not None:
            return
        last = len(self._plan.sum_pieces) - 1
        moving = [
            child
            for child, incoming in self._sums.items()
            if incoming.has(last) or now - incoming.last_progress < self._stall_seconds
        ]
        for child in self._code.choose(moving + self._offers, self.timed_out):
            if child not in self._sums:
                self._offers.remove(child)
                self._sums[child] = self._receive(child, self._round, now)
                self._link.send_message(self._children[child], Grant(self._plan.job, self._round))

    def decode(self, piece: int) -> dict[int, float] | None:
        """Coefficients, by position, of the first children whose pieces up to `piece` suffice."""
        if len(self._sums) < self._code.needed:
            return None
        if self._code.exact:
            by_child = self._decode_from(self._having(piece))
        elif (by_child := self._decided) is None:
            complete = self._having(len(self._plan.sum_pieces) - 1)
            by_child = self._decided = self._decode_from(complete)
        if by_child is None:
            return None
        return {self._children[child]: value for child, value in by_child.items()}

    def terms(self, coefficients: dict[int, float], piece: int) -> list[tuple[float, np.ndarray]]:
        """One piece from each of these children, with its coefficient. They now count as used."""
        terms = []
        for position, coefficient in coefficients.items():
            incoming = self._sums[position - self._children.start]
            self.contributors |= incoming.contributors or 1 << position
            self.decodings |= incoming.decodings
            terms.append((coefficient, incoming.payload.piece(piece)))
        if self._code.is_custom:
            self.decodings[self._link.position] = coefficients
        return terms

    def buffer_for_total(self, positions: Collection[int]) -> np.ndarray:
        """Where to decode the sums of these children: if possible, in the place of one of them."""
        for position in positions:
            incoming = self._sums[position - self._children.start]
            if incoming.is_in_total:
                return incoming.payload.vector[: self._plan.sum_size]
        assert self._totals
        return self._totals.take()[: self._plan.sum_size]

    def awaited_children(self) -> list[int]:
        ready = self._having(len(self._plan.sum_pieces) - 1) + self._offers
        with suppress(CodeError):  # `decode` raises it, once those children have arrived
            return [self._children[child] for child in self._code.lacking(ready, self.timed_out)]
        return []

    @property
    def _stall_seconds(self) -> float:
        return max(LEAST_STALL_SECONDS, 4 * self._piece_seconds)

    def _decode_from(self, ready: list[int]) -> dict[int, float] | None:
        found = self._code.decode(ready, self.timed_out)
        if found is None and self._dead and self._code.is_custom and self._code.deadline is None:
            only_dead_are_missing = len(self._dead.union(ready)) == self._code.size
            return self._code.decode(ready, timed_out=only_dead_are_missing)
        return found

    def _having(self, piece: int) -> list[int]:
        return [child for child, incoming in self._sums.items() if incoming.has(piece)]

    def _receive(self, child: int, round: int, now: float) -> _IncomingSum:
        position = self._children[child]
        is_leaf = not self._plan.tree.children(position)
        buffers = self._totals if round == self._round and not self._sums else None
        payload = self._receiver.receive(position, round, buffers)
        return _IncomingSum(payload, 1 << position if is_leaf else None, now, bool(buffers))


class CodedRoot(TreeRoot):
    """The root, whose decoded sum is the round's result."""

    def __init__(self, link: Link, plan: Plan, allocate: Allocate) -> None:
        super().__init__(link, plan)
        self.collector: Decoder = Decoder(link, plan, sum_buffers(plan, allocate))

    def advance(self, now: float) -> None:
        self.collector.watch_deadline(self.model, now)
        super().advance(now)

    def finish(self) -> RoundResult | None:
        coefficients = self.collector.decode(len(self.plan.sum_pieces) - 1)
        if coefficients is None:
            return None
        out = self.collector.buffer_for_total(coefficients)
        for index, piece in enumerate(self.plan.sum_pieces):
            if terms := self.collector.terms(coefficients, index):
                combine(terms, out[piece])
            else:
                out[piece] = 0
        self.downlink.prefer(coefficients)
        self._open(None)
        bits = bin(self.collector.contributors)[:1:-1]
        used = [position for position, bit in enumerate(bits) if bit == "1"]
        return RoundResult(out, used, decodings=self.collector.decodings or None)


class CodedWorker(TreeWorker):
    """A worker, which adds the sum of its own rows to what it decodes from its children."""

    def __init__(self, link: Link, plan: Plan, arithmetic: Arithmetic) -> None:
        self._code = plan.tree.codes[link.position]
        super().__init__(link, plan, arithmetic, term_counts={self._code.needed})
        self.collector: Decoder = Decoder(link, plan)
        self._own_sum: Vector | None = None
        self._pre_granted = self._offered = self._granted = False
        self._pieces_sent = 0

    def on_message(self, peer: int, message: NodeMessage, now: float) -> None:
        match message:
            case Grant():
                # A parent grants before it sends a newer model, and messages keep their order.
                assert self.model and self.model.round == message.round
                self._granted = True
                return
            case ModelFollows():
                self._pre_granted = message.pre_granted or not self.plan.needs_grant(self.position)
        super().on_message(peer, message, now)

    @property
    def wanted(self) -> RoundModel | None:
        model = self.model
        if model is None or self._own_sum is not None or not model.payload.complete:
            return None
        if self._forwards_before_computing:
            holders = self.downlink.holders(model.round)
            children = [child - self.children.start for child in holders]
            with suppress(CodeError):  # `advance` raises it, if those children do arrive
                if self._code.lacking(children, self.collector.timed_out):
                    return None
        return model

    def computed(
        self, model: RoundModel, gradient: Vector, cost: ComputeCost | None = None
    ) -> None:
        if model is self.model:
            self._own_sum = gradient

    def advance(self, now: float) -> None:
        self.collector.watch_deadline(self.model, now)
        try:
            super().advance(now)
            self._send_decoded_pieces()
        except CodeError:
            self._open(None)  # so that it is raised only once
            raise

    def _send_decoded_pieces(self) -> None:
        """Offer the sum once its first piece decodes. After a grant, send each that does."""
        job, pieces = self.plan.job, self.plan.sum_pieces
        while self.model and self._own_sum is not None:
            round, index = self.model.round, self._pieces_sent
            coefficients = self.collector.decode(index)
            if coefficients is None:
                return
            if not self._offered:
                self.link.send_message(self.parent, Offer(job, round, follows=self._pre_granted))
                self._offered, self._granted = True, self._pre_granted
            if not self._granted:
                return
            terms = [
                (1.0, self._own_sum[pieces[index]]),
                *self.collector.terms(coefficients, index),
            ]
            self._pieces_sent += 1
            is_last = self._pieces_sent == len(pieces)
            if is_last and self.children:
                positions = self.collector.contributors | 1 << self.position
                message = Contributors(job, round, positions, self.collector.decodings)
                self.link.send_message(self.parent, message)
                self.downlink.prefer(coefficients)
            self._send_piece(index, terms)
            if is_last:
                self._open(None)

    def _open(self, model: RoundModel | None) -> None:
        if self._granted:
            self._send_filler(self._pieces_sent)
        self._own_sum, self._pieces_sent = None, 0
        self._offered = self._granted = False
        super()._open(model)
