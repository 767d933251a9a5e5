"""What the nodes of a tree share: passing models down, and stopping."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from crjax.protocol.buffers import Allocate, Pool, Terms, Vector, aligned_empty
from crjax.protocol.messages import ModelFollows, NodeMessage, Stopped, StopRounds
from crjax.protocol.node import Arithmetic, Link, Node, RootNode, RoundModel, WorkerNode
from crjax.protocol.payload import LABEL_ENTRIES, Payload, make_label
from crjax.protocol.plan import Plan
from crjax.protocol.transport import RENDEZVOUS_BYTES

# A child used this often in a row skips the grant, which on a slow link queues behind models.
PRE_GRANT_STREAK = 3


@dataclass
class _ModelInFlight:
    """One model on its way to one child, with the numbers of pieces sent and taken."""

    model: RoundModel
    sent: int = 0
    taken: int = 0

    def on_taken(self) -> None:
        self.taken += 1


class Downlink:
    """Sends models to a node's children.

    At most one model is in flight to each child, so a child that lags skips to the newest.
    """

    def __init__(self, link: Link, plan: Plan) -> None:
        self._link, self._job = link, plan.job
        # A pre-granted sum needs a buffer even if it is late.
        self._may_pre_grant = plan.networked or not plan.has_large_sums
        # The round that each child was last sent, in the order in which the children are served.
        self._latest = dict.fromkeys(plan.tree.children(link.position), -1)
        self._streaks: dict[int, int] = {}  # for how many rounds in a row each was used
        self._in_flight: dict[int, _ModelInFlight] = {}

    @property
    def idle(self) -> bool:
        return not self._in_flight

    def holders(self, round: int) -> list[int]:
        """The children that have taken the whole model of this round."""
        sent = (child for child, latest in self._latest.items() if latest == round)
        return [child for child in sent if child not in self._in_flight]

    def prefer(self, children: Iterable[int]) -> None:
        """Serve these first from now on, since a child that was in time is likely to be again."""
        self._streaks = {child: self._streaks.get(child, 0) + 1 for child in children}
        first = {child: self._latest[child] for child in self._streaks if child in self._latest}
        self._latest = first | self._latest

    def forget(self, child: int) -> None:
        """Send nothing more to a child that has died."""
        self._latest.pop(child, None)
        self._in_flight.pop(child, None)

    def send_filler(self) -> None:
        """No more pieces will come from the parent, but the children's receives have to end."""
        for transfer in self._in_flight.values():
            transfer.model.payload.fill_rest()

    def announce(self, model: RoundModel | None) -> None:
        """Announce `model` to each child that has taken its previous one."""
        for child, latest in self._latest.items():
            transfer = self._in_flight.get(child)
            if transfer and transfer.taken == len(transfer.model.payload.pieces):
                del self._in_flight[child]
                transfer = None
            if transfer is None and model and model.round > latest:
                is_usual = self._streaks.get(child, 0) >= PRE_GRANT_STREAK
                pre_granted = self._may_pre_grant and is_usual
                header = ModelFollows(self._job, model.round, model.step, pre_granted=pre_granted)
                self._link.send_message(child, header)
                self._latest[child] = model.round
                self._in_flight[child] = _ModelInFlight(model)

    def send_pieces(self) -> None:
        """Pass on the pieces that have arrived."""
        for child in self._latest:
            transfer = self._in_flight.get(child)
            while transfer and transfer.sent < transfer.model.payload.arrived:
                piece = transfer.model.payload.piece_to_send(transfer.sent)
                self._link.send(child, piece, transfer.on_taken)
                transfer.sent += 1


class SumCollector(Protocol):
    """Collects the sums of a node's children. Each scheme has its own way to do so."""

    deadline: float
    """When `advance` has to be called, even if no message comes."""

    def open(self, round: int | None) -> None:
        """Begin a round, or with None end it. What is still on its way arrives unread."""

    def on_message(self, peer: int, message: NodeMessage, now: float) -> None:
        """Take a child's message. If a late one announces a payload, receive that all the same."""

    def advance(self, now: float) -> None:
        """Send the children whatever can be sent now, such as grants or requests."""

    def forget(self, child: int) -> None:
        """Expect nothing more from a child that has died."""

    def awaited_children(self) -> list[int]:
        """The children for which the open round is waiting."""


def sum_buffers(plan: Plan, allocate: Allocate = aligned_empty) -> Pool:
    """Buffers that each have room for a sum and its label."""
    return Pool(plan.sum_size + LABEL_ENTRIES, plan.sum_dtype, allocate)


class SumReceiver:
    """Receives the children's sums into buffers that are reused."""

    def __init__(self, link: Link, plan: Plan) -> None:
        self._link, self._plan = link, plan
        self._buffers = sum_buffers(plan)

    def receive(self, child: int, round: int, buffers: Pool | None = None) -> Payload:
        """Start to receive a sum, into one of `buffers` if they are given."""
        return Payload.receive(
            partial(self._link.receive, child),
            buffer=(buffers or self._buffers).take(),
            pieces=self._plan.sum_pieces,
            label=make_label(self._plan.job, round),
        )


class TreeNode(Node):
    """A node as the parent of its children. A subclass sets `collector`."""

    collector: SumCollector

    def __init__(self, link: Link, plan: Plan) -> None:
        super().__init__(link, plan)
        self.downlink = Downlink(link, plan)

    def on_message(self, peer: int, message: NodeMessage, now: float) -> None:
        if isinstance(message, Stopped):
            self.running_children.discard(peer)
        else:
            self.collector.on_message(peer, message, now)

    def on_death(self, peer: int) -> None:
        if peer in self.children:
            self.downlink.forget(peer)
            self.collector.forget(peer)
            self.running_children.discard(peer)

    def advance(self, now: float) -> None:
        self.downlink.announce(self.model)
        self.collector.advance(now)
        self.downlink.send_pieces()  # last, or on a slow link a request would queue behind them

    def awaited_children(self) -> list[int]:
        return self.collector.awaited_children()

    def stop(self) -> None:
        if self.stopping:
            return
        self.stopping = True
        self._open(None)
        for child in self.running_children:
            self.link.send_message(child, StopRounds(self.plan.job))

    @property
    def stopped(self) -> bool:
        return self.stopping and not self.running_children and self.downlink.idle

    @property
    def deadline(self) -> float:
        return self.collector.deadline

    def _open(self, model: RoundModel | None) -> None:
        """End the open round, and begin that of `model` if there is one."""
        self.model = model
        self.collector.open(model.round if model else None)


class TreeRoot(TreeNode, RootNode):
    """The root of a tree, which gets its models from the caller."""

    def begin(self, round: int, step: int, model: Vector, last_step: int | None = None) -> None:
        payload = Payload(model, self.plan.model_pieces, make_label(self.plan.job, round))
        self._open(RoundModel(round, step, payload))


class TreeWorker(TreeNode, WorkerNode):
    """A worker in a tree, which takes models from its parent and sends it sums."""

    def __init__(
        self, link: Link, plan: Plan, arithmetic: Arithmetic, term_counts: Collection[int]
    ) -> None:
        super().__init__(link, plan)
        self._send_sum = arithmetic.sum_sender(link, plan, term_counts)
        self._models = Pool(plan.model_size + LABEL_ENTRIES, plan.dtype)
        is_large = plan.model_size * plan.dtype.itemsize > RENDEZVOUS_BYTES
        # MPI advances a large send only during MPI calls, so it would stall during a computation.
        self._forwards_before_computing = is_large and bool(self.children)

    def on_message(self, peer: int, message: NodeMessage, now: float) -> None:
        match message:
            case ModelFollows():
                payload = Payload.receive(
                    partial(self.link.receive, peer),
                    buffer=self._models.take(),
                    pieces=self.plan.model_pieces,
                    label=make_label(message.job, message.round),
                )
                self._open(RoundModel(message.round, message.step, payload))
            case StopRounds():
                self.stop()
            case _:
                super().on_message(peer, message, now)

    def on_death(self, peer: int) -> None:
        super().on_death(peer)
        if peer == self.parent:
            self.stop()
            self.downlink.send_filler()

    def _send_piece(self, index: int, terms: Terms) -> None:
        """Send the parent one piece of a sum of the open round."""
        assert self.model
        is_last = index == len(self.plan.sum_pieces) - 1
        self._send_sum(terms, make_label(self.plan.job, self.model.round) if is_last else None)

    def _send_filler(self, first_piece: int) -> None:
        """End the parent's receives of a sum that is no longer needed, with empty pieces."""
        for _ in self.plan.sum_pieces[first_piece:]:
            self.link.send(self.parent, np.empty(0, self.plan.sum_dtype), lambda: None)
