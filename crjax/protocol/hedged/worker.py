"""A worker under HedgedReduce, which computes its claims and relays as the root says."""

import math
from collections.abc import Collection, Sequence

from crjax.protocol import messages
from crjax.protocol.buffers import DeviceVector, Pool, Vector, combine, is_writable
from crjax.protocol.hedged.relays import ModelRelay, PieceSender, SumRelay, byte_seconds_by_peer
from crjax.protocol.hedged.routes import Routing
from crjax.protocol.messages import ComputeCost, Neighbours, NodeMessage
from crjax.protocol.node import Link, RoundModel, WorkerNode
from crjax.protocol.payload import Payload, make_label
from crjax.protocol.plan import Plan

# How long a worker puts off computing while its children are still taking the model. It relays
# while it computes too, but more slowly.
RELAY_FIRST_SECONDS = 0.02
_NO_CLAIM = (-1, 0.0)


class ClaimSums:
    """A worker's sums of one round. A claim's sum is kept apart until the root accepts it."""

    def __init__(self, plan: Plan) -> None:
        self._pieces, self._buffers = plan.sum_pieces, Pool(plan.sum_size, plan.sum_dtype)
        self.clear()

    def clear(self) -> None:
        self.undecided: dict[int, Vector] = {}
        self._accepted: set[int] = set()
        self._total: Vector | None = None

    @property
    def count(self) -> int:
        """The number of sums that it holds."""
        return len(self.undecided) + (self._total is not None)

    def accept(self, claim: int) -> None:
        term, total = self.undecided.pop(claim), self._total
        if total is None:
            self._total = term
        elif isinstance(total, DeviceVector) and isinstance(term, DeviceVector):
            self._total = total.plus(term)
        else:
            if not is_writable(total):  # JAX's own arrays are read-only
                total, term = term, total
            out = total if is_writable(total) else self._buffers.take()
            for piece in self._pieces:
                combine([(1, total[piece]), (1, term[piece])], out[piece])
            self._total = out
        self._accepted.add(claim)

    def drop(self, claim: int) -> None:
        """Discard a claim's sum. If it is in the total, discard all of that, as the root does."""
        self.undecided.pop(claim, None)
        if claim in self._accepted:
            self._accepted, self._total = set(), None

    def sum_of(self, claims: Collection[int]) -> Vector | None:
        """The sum of exactly these claims, or None if it is not at hand."""
        if self._accepted == set(claims):
            return self._total
        return self.undecided.get(min(claims)) if len(claims) == 1 else None


class HedgedWorker(WorkerNode):
    """A worker's state machine.

    It exchanges messages with the root alone, and payloads with the workers that the root names.
    """

    def __init__(self, link: Link, plan: Plan) -> None:
        super().__init__(link, plan, parent=0, children=range(0))
        self._routing = Routing(link, plan)
        self._round, self._step = -1, 0
        self._model_relay: ModelRelay | None = None
        self._relays_until: float | None = None  # if set, computing waits until then
        self._claims: dict[int, tuple[int, ...]] = {}  # those still to compute, in order
        self._computing: RoundModel | None = None
        self._first_claim_since = _NO_CLAIM  # its number, and since when it could be computed
        self._sums = ClaimSums(plan)
        self._sum_relay: SumRelay | None = None
        self._claims_in_sum: Collection[int] = ()
        self._timed_senders: list[PieceSender] = []

    def on_message(self, peer: int, message: NodeMessage, now: float) -> None:
        match message:
            case messages.Broadcast():
                self._join_broadcast(message)
            case messages.Claims():
                self._update_claims(message)
            case messages.Reduce():
                self._join_reduction(message)
            case messages.Ping():
                self._answer_ping(now)
            case messages.StopRounds():
                self.stop()
            case _:
                raise AssertionError(f"{message} is no part of the protocol")

    def on_death(self, peer: int) -> None:
        self.stop()

    def advance(self, now: float) -> None:
        if relay := self._model_relay:
            relay.advance(now)
            if not self.model and (vector := relay.model) is not None:
                label = make_label(self.plan.job, self._round)
                payload = Payload(vector, self.plan.model_pieces, label)
                self.model = RoundModel(self._round, self._step, payload)
                self._relays_until = now + RELAY_FIRST_SECONDS
            if self.model and relay.done:
                self._model_relay = None
        if self._relays_until is not None and (not self._model_relay or now >= self._relays_until):
            self._relays_until = None
        if self.model and self._claims and self._first_claim_since[0] not in self._claims:
            self._first_claim_since = next(iter(self._claims)), now
        if self._sum_relay:
            if self._sum_relay.own is None:
                self._sum_relay.own = self._sums.sum_of(self._claims_in_sum)
            self._sum_relay.advance(now)
            if self._sum_relay.done:
                self._sum_relay = None
                self._report_link_times()

    @property
    def deadline(self) -> float:
        return math.inf if self._relays_until is None else self._relays_until

    @property
    def is_transferring(self) -> bool:
        return bool(self._model_relay or (self._sum_relay and self._sum_relay.own is not None))

    @property
    def wanted(self) -> RoundModel | None:
        if not self.model or not self._claims or self._relays_until is not None:
            return None
        if self._computing is None:
            if self._sums.count > 1 and self.plan.has_large_sums:
                return None  # the root's answer will free one of them
            number, blocks = next(iter(self._claims.items()))
            self._computing = self.model._replace(blocks=blocks, claim=number)
        return self._computing

    def wants(self, model: RoundModel) -> bool:
        return model is self._computing

    def computed(
        self, model: RoundModel, gradient: Vector, cost: ComputeCost | None = None
    ) -> None:
        number = model.claim
        if self.wants(model):
            self._computing = None
            if self._claims.pop(number):  # a probe has no blocks
                self._sums.undecided[number] = gradient
        if not self.stopping:  # the cost of a dropped claim matters too
            self.link.send_message(0, messages.ClaimDone(self.plan.job, model.round, number, cost))

    def awaited_children(self) -> list[int]:
        return []

    def stop(self) -> None:
        self.stopping = True
        self._end_round()

    @property
    def stopped(self) -> bool:
        return self.stopping

    def _end_round(self) -> None:
        self._cancel_reduction()
        if self._model_relay:
            self._model_relay.cancel()
        self.model = self._model_relay = self._computing = None
        self._claims, self._first_claim_since = {}, _NO_CLAIM
        self._sums.clear()

    def _join_broadcast(self, message: messages.Broadcast) -> None:
        if message.round != self._round:
            self._report_link_times()
            self._end_round()
            self._round, self._step = message.round, message.step
            self._routing.set_piece_bytes(message.piece_bytes)
        elif self._model_relay:
            self._model_relay.cancel()
        label = make_label(message.job, message.round, message.attempt)
        own = self.model.payload.vector if self.model else None
        self._model_relay = ModelRelay(self._routing, message.neighbours, label, own)
        if self._routing.models.has_two_trees:
            self._timed_senders += self._model_relay.senders
        self._claims.update(message.claims)
        if message.sum_neighbours:
            self._begin_sum(list(self._claims), message.sum_neighbours, attempt=0)

    def _update_claims(self, message: messages.Claims) -> None:
        in_sum = set(self._claims_in_sum)
        if not in_sum.isdisjoint(message.dropped) or not in_sum.issuperset(message.accepted):
            self._cancel_reduction()  # the root has given it up too
        for number in message.dropped:
            self._claims.pop(number, None)
            self._sums.drop(number)
            if self._computing and self._computing.claim == number:
                self._computing = None
        for number in message.accepted:
            self._sums.accept(number)
        self._claims.update(message.new)

    def _join_reduction(self, message: messages.Reduce) -> None:
        self._cancel_reduction()
        for number in message.accepted:
            self._sums.accept(number)
        self._begin_sum(message.claims, message.neighbours, message.attempt)

    def _begin_sum(
        self, claims: Collection[int], neighbours: Sequence[Neighbours], attempt: int
    ) -> None:
        label = make_label(self.plan.job, self._round, attempt)
        self._sum_relay, self._claims_in_sum = SumRelay(self._routing, neighbours, label), claims
        # In shared memory, their times would only show how busy the cores are.
        if self._routing.sums.has_two_trees and self.plan.networked:
            self._timed_senders += self._sum_relay.senders

    def _answer_ping(self, now: float) -> None:
        number, since = self._first_claim_since
        pong = messages.Pong(
            self.plan.job,
            self._round,
            has_model=self.model is not None,
            claim_blocks=max(1, len(self._claims[number])) if number in self._claims else 0,
            claim_seconds=now - since,
        )
        self.link.send_message(0, pong)

    def _cancel_reduction(self) -> None:
        if self._sum_relay:
            self._sum_relay.cancel()
        self._sum_relay, self._claims_in_sum = None, ()

    def _report_link_times(self) -> None:
        if seconds := byte_seconds_by_peer(self._timed_senders):
            self.link.send_message(0, messages.LinkTimes(self.plan.job, seconds))
        self._timed_senders = []
