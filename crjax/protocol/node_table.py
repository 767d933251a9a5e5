"""A rank's nodes, by job: the one that trains, its successor, and those that still drain."""

import math
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from crjax.protocol.messages import NodeMessage, Stopped
from crjax.protocol.node import Link, Node, WorkerNode
from crjax.protocol.plan import Plan
from crjax.protocol.transport import LANES, TREE_CHANNELS, Done, Transport

NodeType = TypeVar("NodeType", bound=Node)


class TransportLink:
    """A node's `Link` over a transport: it turns positions into ranks, on the job's channel."""

    def __init__(self, transport: Transport, plan: Plan) -> None:
        self._transport, self._ranks, self._channels = transport, plan.ranks, _channels(plan)
        self.position = plan.ranks.index(transport.rank)
        self.collectives = transport.collectives

    def send_message(self, peer: int, message: NodeMessage) -> None:
        self._transport.send_message(self._ranks[peer], message)

    def send(self, peer: int, piece: np.ndarray, done: Done | None = None, lane: int = 0) -> None:
        self._transport.send(self._ranks[peer], piece, done, self._channels[lane])

    def receive(self, peer: int, piece: np.ndarray, done: Done, lane: int = 0) -> None:
        self._transport.receive(self._ranks[peer], piece, done, self._channels[lane])


class NodeTable(Generic[NodeType]):
    """Passes each message to the node of its job, and drops it if that node is gone.

    A node stays until it has been stopped and has nothing in flight.
    """

    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self.nodes: dict[int, NodeType] = {}
        self._neighbours: dict[int, dict[int, int]] = {}  # for each job, positions by rank

    def add(self, plan: Plan, make_node: Callable[[Link], NodeType]) -> NodeType:
        """Make this rank's node for a job, and listen to its parent and children."""
        node = self.nodes[plan.job] = make_node(TransportLink(self._transport, plan))
        above = [node.parent] if isinstance(node, WorkerNode) else []
        neighbours = {plan.ranks[position]: position for position in [*above, *node.children]}
        self._neighbours[plan.job] = neighbours
        for rank, position in neighbours.items():
            self._transport.listen(rank)
            if rank in self._transport.dead or rank in plan.absent:
                node.on_death(position)
        return node

    def remove(self, job: int) -> None:
        del self.nodes[job], self._neighbours[job]

    def on_message(self, rank: int, message: NodeMessage) -> None:
        if node := self.nodes.get(message.job):
            node.on_message(self._neighbours[message.job][rank], message, self._transport.now())

    def on_death(self, rank: int) -> None:
        for job, node in self.nodes.items():
            if rank in self._neighbours[job]:
                node.on_death(self._neighbours[job][rank])

    def advance(self, now: float) -> None:
        for job, node in [*self.nodes.items()]:
            node.advance(now)
            if node.stopped and all(map(self._transport.drained, _channels(node.plan))):
                if isinstance(node, WorkerNode):
                    node.link.send_message(node.parent, Stopped(job))
                self.remove(job)

    @property
    def deadline(self) -> float:
        """When `advance` has to be called, even if no message comes."""
        return min([math.inf, *[node.deadline for node in self.nodes.values()]])


def _channels(plan: Plan) -> list[int]:
    """The channel of each of a job's lanes."""
    return [plan.channel + lane * TREE_CHANNELS for lane in range(LANES)]
