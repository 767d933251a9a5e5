"""One rank in several trees: the one that trains, its successor, and those that still drain.

Every job has a number, its generation, which goes before each of its control messages.
"""

import math
from collections.abc import Callable, Collection
from typing import Any, Protocol, TypeVar

import numpy as np

from crjax.protocol.link import Plan
from crjax.protocol.node import Child, Node

# In each channel, sends and receives pair up in order. Parcels have one, and each tree another.
PARCELS = 0
TREE_CHANNELS = 30_000  # MPI promises 32,767 tags
Done = Callable[[], None]
N = TypeVar("N", bound=Node[Any])


class Channels(Protocol):
    """A `Link` between ranks, where a node's is between seats."""

    rank: int

    @property
    def dead(self) -> Collection[int]: ...

    def listen(self, peer: int) -> None: ...

    def tell(self, peer: int, *message: Any) -> None: ...

    def send(self, peer: int, piece: np.ndarray, done: Done | None, channel: int) -> None: ...

    def receive(self, peer: int, piece: np.ndarray, done: Done, channel: int) -> None: ...

    def drained(self, channel: int) -> bool: ...


class TreeLink:
    """The `Link` of one generation's node."""

    def __init__(self, wire: Channels, plan: Plan, generation: int) -> None:
        self._wire, self._generation = wire, generation
        self.ranks = plan.ranks
        self.number = self.ranks.index(wire.rank)
        self.channel = plan.channel
        above = [plan.tree.parents[self.number]] if self.number else []
        self.neighbours = {self.ranks[x]: x for x in [*above, *plan.tree.children(self.number)]}

    def tell(self, peer: int, *message: Any) -> None:
        self._wire.tell(self.ranks[peer], self._generation, message)

    def send(self, peer: int, piece: np.ndarray, done: Done | None = None) -> None:
        self._wire.send(self.ranks[peer], piece, done, self.channel)

    def receive(self, peer: int, piece: np.ndarray, done: Done) -> None:
        self._wire.receive(self.ranks[peer], piece, done, self.channel)


class NodeTable:
    """A node stays until it has been stopped and has nothing in flight."""

    def __init__(self, wire: Channels) -> None:
        self._wire = wire
        self.taken: dict[int, tuple[TreeLink, Node[Any]]] = {}

    def take(self, generation: int, plan: Plan, make: Callable[[TreeLink], N]) -> N:
        node = make(seat := TreeLink(self._wire, plan, generation))
        self.taken[generation] = seat, node
        for rank, number in seat.neighbours.items():
            self._wire.listen(rank)
            if rank in self._wire.dead or rank in plan.absent:
                node.on_death(number)
        return node

    def on_message(self, rank: int, generation: int, message: tuple[Any, ...], now: float) -> None:
        if generation in self.taken:
            seat, node = self.taken[generation]
            node.on_message(seat.neighbours[rank], message, now)

    def on_death(self, rank: int) -> None:
        for seat, node in self.taken.values():
            if rank in seat.neighbours:
                node.on_death(seat.neighbours[rank])

    def advance(self, now: float) -> None:
        for generation, (seat, node) in [*self.taken.items()]:
            node.advance(now)
            if node.stopped and self._wire.drained(seat.channel):
                if isinstance(node, Child):
                    seat.tell(node.parent, "stopped")
                del self.taken[generation]

    @property
    def deadline(self) -> float:
        return min((node.deadline for _, node in self.taken.values()), default=math.inf)
