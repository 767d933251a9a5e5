"""CR.Execute for one rank, as a state machine that makes no MPI call and reads no clock.

Its owner feeds it messages, calls `advance` after each batch of them, and computes the rank's
own gradient when `wanted` asks for one. `link` lists the messages.
"""

from typing import Any, Generic, TypeVar

import numpy as np

from crjax.protocol.buffers import Pool, Vector, combine
from crjax.protocol.downlink import Downlink, RoundModel
from crjax.protocol.link import Incoming, Link, Plan, SendSum
from crjax.protocol.rescue import Rescuer
from crjax.protocol.uplink import Uplink

BULKY_BYTES = 60_000  # over TCP, a longer message moves only while its sender is inside MPI


Up = TypeVar("Up", Uplink, Rescuer)


class Node(Generic[Up]):
    """What the root and the workers share: being a parent."""

    def __init__(self, link: Link, plan: Plan, rank: int, down: Downlink, up: Up) -> None:
        self.link, self.plan, self.rank, self.down = link, plan, rank, down
        self.up: Up = up
        self.children = plan.tree.children(rank)
        self.model: RoundModel | None = None
        """The model of the open round, if there is one."""
        self.stopping = False
        self.running_children = set(self.children)

    def on_message(self, peer: int, message: tuple[Any, ...], now: float) -> None:
        if message == ("stopped",):
            self.running_children.discard(peer)
        else:
            self.up.on_message(peer, message, now)

    @property
    def deadline(self) -> float:
        """When `advance` has to be called, even if no message comes."""
        return self.up.deadline

    def on_death(self, peer: int) -> None:
        if peer in self.children:
            self.down.forget(peer)
            self.up.forget(peer)
            self.running_children.discard(peer)

    def advance(self, now: float) -> None:
        self.down.announce(self.model)
        self.up.advance(now)
        self.down.feed()  # last, or on a slow link a request would queue behind every model

    def lacking(self) -> list[int]:
        """The children that hold up the open round."""
        return self.up.lacking()

    def stop(self) -> None:
        if self.stopping:
            return
        self.stopping = True
        self._open(None)
        for child in self.running_children:
            self.link.tell(child, "stop")

    @property
    def stopped(self) -> bool:
        return self.stopping and not self.running_children and self.down.idle

    def _open(self, model: RoundModel | None) -> None:
        self.model = model
        self.up.open(model.round if model else None)


class Child(Node[Up]):
    """What the workers share: taking models from a parent, and sending it sums."""

    def __init__(
        self, link: Link, plan: Plan, rank: int, down: Downlink, up: Up, send_sum: SendSum
    ) -> None:
        super().__init__(link, plan, rank, down, up)  # type: ignore[arg-type]
        self.parent = plan.tree.parents[rank]
        self._send_sum = send_sum
        self._models = Pool(plan.model_size, plan.dtype)
        bulky = plan.model_size * plan.dtype.itemsize > BULKY_BYTES
        self._passes_on_bulk = bulky and bool(self.children)

    def on_message(self, peer: int, message: tuple[Any, ...], now: float) -> None:
        match message:
            case "model", round, step, _:
                data = Incoming(self._models.take(), self.plan.model_pieces)
                self._open(RoundModel(round, step, data.receive(self.link, peer)))
            case ("stop",):
                self.stop()
            case _:
                super().on_message(peer, message, now)

    def on_death(self, peer: int) -> None:
        super().on_death(peer)
        if peer == self.parent:
            self.stop()
            self.down.fill_up()

    def _fill_from(self, piece: int) -> None:
        """The parent has moved on, but its receives stay posted: fill them with nothing."""
        for _ in self.plan.message_pieces[piece:]:
            self.link.send(self.parent, np.empty(0, self.plan.sum_dtype), lambda: None)


class RootNode(Node[Uplink]):
    def __init__(self, link: Link, plan: Plan) -> None:
        super().__init__(
            link, plan, 0, Downlink(link, plan.tree.children(0)), Uplink(link, plan, 0)
        )

    def begin(self, round: int, step: int, model: Vector, aside: bool = False) -> None:
        self._open(RoundModel(round, step, Incoming(model, self.plan.model_pieces)))

    def finish(self, out: np.ndarray) -> list[int] | None:
        """If enough children have answered, put the sum in `out`, and return the workers used."""
        row = self.up.decode(len(self.plan.message_pieces) - 1)
        if row is None:
            return None
        for index, piece in enumerate(self.plan.message_pieces):
            combine(self.up.terms(row, index), out[piece])
        self.down.prefer(row)
        self._open(None)
        return [rank for rank, bit in enumerate(bin(self.up.used)[:1:-1]) if bit == "1"]


class WorkerNode(Child[Uplink]):
    def __init__(self, link: Link, plan: Plan, rank: int, send_sum: SendSum) -> None:
        down, up = Downlink(link, plan.tree.children(rank)), Uplink(link, plan, rank)
        super().__init__(link, plan, rank, down, up, send_sum)
        self._own: Vector | None = None
        self._unasked = self._offered = self._granted = False
        self._sent = 0

    def on_message(self, peer: int, message: tuple[Any, ...], now: float) -> None:
        match message:
            case "grant", round:
                # A parent grants before it sends a newer model, and messages keep their order.
                assert self.model and self.model.round == round
                self._granted = True
                return
            case "model", _, _, trusted:
                self._unasked = trusted or not self.plan.needs_grant(self.rank)
        super().on_message(peer, message, now)

    @property
    def wanted(self) -> RoundModel | None:
        """The model at which this rank should now compute its own gradient, if any."""
        model = self.model
        if model is None or self._own is not None or not model.data.complete:
            return None
        if self._passes_on_bulk:
            holders = [child - self.children.start for child in self.down.holders(model.round)]
            if self.plan.tree.codes[self.rank].lacking(holders):
                return None
        return model

    def wants(self, model: RoundModel) -> bool:
        return model is self.model

    def computed(self, model: RoundModel, gradient: Vector, seconds: float | None = None) -> None:
        if model is self.model:
            self._own = gradient

    def advance(self, now: float) -> None:
        super().advance(now)
        pieces = self.plan.message_pieces
        while self.model and self._own is not None:
            row = self.up.decode(self._sent)
            if row is None:
                return
            if not self._offered:
                self.link.tell(self.parent, "offer", self.model.round, self._unasked)
                self._offered, self._granted = True, self._unasked
            if not self._granted:
                return
            terms = [(1.0, self._own[pieces[self._sent]]), *self.up.terms(row, self._sent)]
            self._sent += 1
            if self._sent == len(pieces) and self.children:
                self.link.tell(self.parent, "used", self.model.round, self.up.used | 1 << self.rank)
                self.down.prefer(row)
            self._send_sum(terms)
            if self._sent == len(pieces):
                self._open(None)

    def _open(self, model: RoundModel | None) -> None:
        if self._granted:
            self._fill_from(self._sent)
        self._own, self._offered, self._granted, self._sent = None, False, False, 0
        super()._open(model)
