"""The root under HedgedReduce, which directs every worker itself."""

import math

from crjax.coding.placement import Work
from crjax.protocol import messages
from crjax.protocol.buffers import Allocate, Vector
from crjax.protocol.hedged.history import History
from crjax.protocol.hedged.liveness import Liveness
from crjax.protocol.hedged.open_round import OpenRound
from crjax.protocol.hedged.routes import Routing
from crjax.protocol.messages import NodeMessage
from crjax.protocol.node import Link, RootNode, RoundModel, RoundResult, Submit
from crjax.protocol.payload import Payload, make_label
from crjax.protocol.plan import Plan


class HedgedRoot(RootNode):
    """The root's state machine. Every worker is its child, whatever the placement's tree."""

    def __init__(
        self, link: Link, plan: Plan, first_work: Work, submit: Submit, allocate: Allocate
    ) -> None:
        super().__init__(link, plan, children=range(1, plan.tree.workers + 1))
        self._routing = Routing(link, plan, allocate)
        self._history = History(plan, first_work, submit)
        self._liveness = Liveness(link, plan)
        self._round: OpenRound | None = None  # it opens in `advance`, which knows the time
        self._now = 0.0

    def begin(self, round: int, step: int, model: Vector, last_step: int | None = None) -> None:
        self._close_round()
        payload = Payload(model, self.plan.model_pieces, make_label(self.plan.job, round))
        self.model = RoundModel(round, step, payload)

    def on_message(self, peer: int, message: NodeMessage, now: float) -> None:
        was_silent, round = self._liveness.on_heard(peer, now), self._round
        if round:
            round.on_heard(peer, was_silent, now)
        match message:
            case messages.ClaimDone() if round and message.round == round.number:
                round.on_claim_done(peer, message, now)
            case messages.ClaimDone():
                self._history.note_cost(peer, message.cost)
            case messages.Pong():
                self._liveness.on_answer(peer, now)
                self._history.note_unfinished(peer, message.claim_blocks, message.claim_seconds)
                if round:
                    round.on_pong(peer, message, now)
            case messages.LinkTimes():
                self._history.links.note(peer, message.byte_seconds)
            case messages.Stopped():
                self.running_children.discard(peer)
            case _:
                raise AssertionError(f"{message} from position {peer} is no part of the protocol")

    def on_death(self, peer: int) -> None:
        self.running_children.discard(peer)
        self._history.speeds.forget(peer)
        self._on_silence(peer)

    def advance(self, now: float) -> None:
        self._now = now
        if not self.model:
            return
        if self._round is None:
            self._history.begin_round(self.model.step, now)
            if byte_seconds := self._history.links.usual_byte_seconds:
                self._routing.suit_pieces_to(byte_seconds)
            self._liveness.begin_round(
                self._history.round_seconds.usual, self._history.costs.turn_seconds, now
            )
            self._round = OpenRound(self.model, self._routing, self._history, self._liveness, now)
            return  # the round times its own opening by the next call
        while position := self._liveness.timed_out(now):
            self._on_silence(position)
        self._round.advance(now)

    def finish(self) -> RoundResult | None:
        result = self._round.finish(self._now) if self._round else None
        if result:
            self._close_round()
        return result

    @property
    def deadline(self) -> float:
        return min(self._round.deadline, self._liveness.deadline) if self._round else math.inf

    def awaited_children(self) -> list[int]:
        return self._round.awaited() if self._round else []

    def stop(self) -> None:
        if self.stopping:
            return
        self.stopping = True
        self._close_round()
        for child in self.running_children:
            self.link.send_message(child, messages.StopRounds(self.plan.job))

    @property
    def stopped(self) -> bool:
        return self.stopping and not self.running_children

    def _on_silence(self, position: int) -> None:
        self._liveness.mark_silent(position)
        if self._round:
            self._round.on_silence(position, self._now)

    def _close_round(self) -> None:
        if self._round:
            self._round.close(self._now)
        self.model = self._round = None
