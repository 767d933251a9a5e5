"""One node's part in a broadcast or a reduction, which it can give up at any time.

Nothing announces these payloads. The root tells both ends of every edge about the same transfers
in the same order, so their sends and receives pair up. A sender that gives up sends filler for the
remaining pieces, because MPI cannot cancel the receives. Filler has no label, so neither that
payload nor any that is made from it ever counts as complete.
"""

from collections import deque
from collections.abc import Collection, Iterable, Sequence
from functools import partial

import numpy as np

from crjax.protocol.buffers import Vector, combine
from crjax.protocol.hedged.routes import RouteShape, Routing
from crjax.protocol.messages import Neighbours
from crjax.protocol.node import Link
from crjax.protocol.payload import LABEL_ENTRIES, Label, Payload, write_label


class PieceSender:
    """Sends one tree's pieces of a payload to one peer, and times them."""

    def __init__(self, routing: Routing, shape: RouteShape, tree: int, peer: int) -> None:
        self._link, self._shape, self.tree, self.peer = routing.link, shape, tree, peer
        self._count, self._lane = len(shape.pieces[tree]), shape.lanes[tree]
        self._window = routing.windows[peer]
        self.sent = self._taken = 0
        self._in_flight: deque[tuple[float, bool]] = (
            deque()
        )  # when sent, and if it filled the window
        self._busy_seconds = self._noted_at = 0.0
        self._was_cancelled = False

    @property
    def done(self) -> bool:
        return self._was_cancelled or self._taken == self._count

    @property
    def has_room(self) -> bool:
        """Whether there is another piece to send, and the window allows it."""
        return self.sent < min(self._count, self._taken + self._window.size)

    def send(self, piece: np.ndarray, now: float) -> None:
        self.sent += 1
        if self._shape.acknowledged:
            self._link.send(self.peer, piece, self._on_taken, self._lane)
            self._in_flight.append((now, self.sent - self._taken >= self._window.size))
        else:
            self._link.send(self.peer, piece, None, self._lane)
            self._taken += 1

    def cancel(self) -> None:
        for _ in range(self.sent, self._count):
            self._link.send(self.peer, np.empty(0, self._shape.dtype), None, self._lane)
        self.sent, self._was_cancelled = self._count, True

    def note_time(self, now: float) -> None:
        """Time the pieces that have been taken. Call it before each batch of sends."""
        if self._in_flight:
            self._busy_seconds += now - self._noted_at
        self._noted_at = now
        while len(self._in_flight) > self.sent - self._taken:
            sent_at, was_full = self._in_flight.popleft()
            self._window.note(now - sent_at, was_full)

    def byte_seconds(self) -> float | None:
        """How long a piece has been in flight on this edge, for each byte that was taken."""
        if not self._taken or not self._busy_seconds:
            return None
        pieces = self._shape.pieces[self.tree]
        entries = pieces[self._taken - 1].stop - pieces[0].start
        return self._busy_seconds / (entries * self._shape.dtype.itemsize)

    def _on_taken(self) -> None:
        self._taken += 1


def byte_seconds_by_peer(senders: Iterable[PieceSender]) -> dict[int, float]:
    """The seconds for a byte to each peer, at the best rate that any of these has had."""
    found: dict[int, float] = {}
    for sender in senders:
        if (seconds := sender.byte_seconds()) is not None:
            found[sender.peer] = min(seconds, found.get(sender.peer, seconds))
    return found


class ModelRelay:
    """Receives a model from this node's parents, and passes its pieces on to the children.

    Args:
        own: the model, if this node has it already. A worker then receives it again all the same.
    """

    def __init__(
        self,
        routing: Routing,
        neighbours: Sequence[Neighbours],
        label: Label,
        own: Vector | None,
    ) -> None:
        link, shape = routing.link, routing.models
        if link.position:
            buffer = routing.model_buffers.take()
            self._halves = [
                _receive(link, shape, tree, parent, buffer, label)
                for tree, (parent, _) in enumerate(neighbours)
            ]
        if own is not None:
            self._halves = [Payload(own, pieces, label) for pieces in shape.pieces]
        self.senders = [
            PieceSender(routing, shape, tree, child)
            for tree, (_, children) in enumerate(neighbours)
            for child in children
        ]
        self._sending = self.senders

    @property
    def model(self) -> Vector | None:
        """The model, once all of it is here."""
        return self._halves[0].vector if all(half.complete for half in self._halves) else None

    @property
    def done(self) -> bool:
        """Whether the children have taken all of it."""
        return not self._sending

    def advance(self, now: float) -> None:
        for sender in self._sending:
            half = self._halves[sender.tree]
            sender.note_time(now)
            while sender.has_room and sender.sent < half.arrived:
                sender.send(half.piece_to_send(sender.sent), now)
        self._sending = [sender for sender in self._sending if not sender.done]

    def cancel(self, children: Collection[int] | None = None) -> None:
        """Give up the transfers to these children, or to all."""
        for sender in self._sending:
            if children is None or sender.peer in children:
                sender.cancel()


class IncomingSums:
    """The sums that a node's children send it in one reduction.

    Args:
        first_buffer: if given, the first child in each tree sends its part into this.
    """

    def __init__(
        self,
        routing: Routing,
        neighbours: Sequence[Neighbours],
        label: Label,
        first_buffer: np.ndarray | None = None,
    ) -> None:
        self.by_tree: list[dict[int, Payload]] = [{} for _ in neighbours]
        for tree, (_, children) in enumerate(neighbours):
            for index, child in enumerate(children):
                buffer = (
                    routing.sum_buffers.take() if index or first_buffer is None else first_buffer
                )
                payload = _receive(routing.link, routing.sums, tree, child, buffer, label)
                self.by_tree[tree][child] = payload

    @property
    def complete(self) -> bool:
        return all(payload.complete for sums in self.by_tree for payload in sums.values())


class SumRelay:
    """Adds a worker's own sum to its children's, piece by piece, and sends that to its parents."""

    def __init__(self, routing: Routing, neighbours: Sequence[Neighbours], label: Label) -> None:
        self._shape, self._label = routing.sums, label
        self._incoming = IncomingSums(routing, neighbours, label)
        self.senders = [
            PieceSender(routing, self._shape, tree, parent)
            for tree, (parent, _) in enumerate(neighbours)
        ]
        self.own: Vector | None = None
        """The worker's own sum. Nothing is sent until this is set."""

    @property
    def done(self) -> bool:
        return all(sender.done for sender in self.senders)

    def advance(self, now: float) -> None:
        if self.own is None:
            return
        for sender in self.senders:
            children = self._incoming.by_tree[sender.tree].values()
            sender.note_time(now)
            while sender.has_room and all(sender.sent < child.usable for child in children):
                sender.send(self._piece(self.own, children, sender.tree, sender.sent), now)

    def cancel(self) -> None:
        for sender in self.senders:
            sender.cancel()

    def _piece(
        self, own: Vector, children: Collection[Payload], tree: int, index: int
    ) -> np.ndarray:
        pieces = self._shape.pieces[tree]
        terms = [(1.0, child.piece(index)) for child in children] + [(1.0, own[pieces[index]])]
        first = terms[0][1]
        if index == len(pieces) - 1:
            labelled = np.empty(len(first) + LABEL_ENTRIES, self._shape.dtype)
            combine(terms, labelled[: len(first)])
            return write_label(labelled, self._label)
        # A child's piece is needed for nothing else, so the total may overwrite it.
        return combine(terms, first) if children else first


def _receive(
    link: Link, shape: RouteShape, tree: int, peer: int, buffer: np.ndarray, label: Label
) -> Payload:
    """Start to receive one tree's pieces of a payload."""
    post = partial(link.receive, peer, lane=shape.lanes[tree])
    return Payload.receive(post, buffer, shape.pieces[tree], label)
