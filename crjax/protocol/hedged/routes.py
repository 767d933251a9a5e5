"""The trees along which a model goes down and a sum goes up.

All of HedgedReduce's weights are 1, so its sums can be added in any order. A route therefore need
not follow the tree that places the rows, and the root forms it from the workers that take part.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from crjax.protocol.buffers import Pool
from crjax.protocol.messages import Neighbours
from crjax.protocol.node import Link
from crjax.protocol.payload import LABEL_ENTRIES
from crjax.protocol.plan import Plan
from crjax.protocol.transport import RENDEZVOUS_BYTES

SUM_LANES, MODEL_LANES = range(0, 2), range(2, 4)  # one for each tree
LEAST_FANOUT, MOST_FANOUT = 4, 32
# A parent in a single tree gets as many children as make up so many bytes.
SHARED_MEMORY_BYTES, NETWORK_BYTES = 1 << 20, 1 << 15

Route = dict[int, tuple[Neighbours, ...]]
"""For each position, the root's included, its neighbours in each tree."""


@dataclass(frozen=True)
class RouteShape:
    """How one kind of payload travels: whole over one tree, or in halves over two."""

    pieces: list[list[slice]]
    """The pieces that each tree carries."""
    lanes: range
    """The lane of each tree."""
    fanout: int
    dtype: np.dtype
    acknowledged: bool
    """Whether a sender learns when a piece has been taken."""

    @classmethod
    def for_sums(cls, plan: Plan) -> "RouteShape":
        return cls._make(plan, plan.sum_pieces, plan.sum_dtype, SUM_LANES)

    @classmethod
    def for_models(cls, plan: Plan) -> "RouteShape":
        return cls._make(plan, plan.model_pieces, plan.dtype, MODEL_LANES)

    @classmethod
    def _make(cls, plan: Plan, pieces: list[slice], dtype: np.dtype, lanes: range) -> "RouteShape":
        size = pieces[-1].stop
        if plan.networked and len(pieces) > 1:
            middle = bisect_left(pieces, size / 2, key=lambda piece: (piece.start + piece.stop) / 2)
            middle = min(max(middle, 1), len(pieces) - 1)
            halves = [pieces[:middle], pieces[middle:]]
            return cls(halves, lanes, 2, dtype, acknowledged=True)
        payload_bytes = size * dtype.itemsize
        fanout = (NETWORK_BYTES if plan.networked else SHARED_MEMORY_BYTES) // payload_bytes
        return cls(
            [pieces],
            lanes[:1],
            min(max(fanout, LEAST_FANOUT), MOST_FANOUT),
            dtype,
            acknowledged=payload_bytes > RENDEZVOUS_BYTES,
        )

    @property
    def has_two_trees(self) -> bool:
        return len(self.pieces) == 2

    def route(self, workers: Sequence[int]) -> Route:
        """The route over these workers.

        Two trees are those of Sanders, Speck and Träff, "Two-tree algorithms for full bandwidth
        broadcast, reduction and scan" (2009). A binary heap over the workers, and another over them
        in reverse, have no inner node in common. No link then carries more than one payload in
        each direction, and neither does the root's, which has one child in each tree.
        """
        if not self.has_two_trees:
            tree = _heap([0, *workers], self.fanout)
            return {position: (neighbours,) for position, neighbours in tree.items()}
        first, second = (
            {0: (0, order[:1]), **_heap(order, fanout=2)} for order in (workers, workers[::-1])
        )
        return {position: (first[position], second[position]) for position in first}


class Routing:
    """What a node needs in order to take part in a job's transfers."""

    def __init__(self, link: Link, plan: Plan) -> None:
        self.link, self.plan = link, plan
        self.models, self.sums = RouteShape.for_models(plan), RouteShape.for_sums(plan)
        self.model_buffers = Pool(plan.model_size + LABEL_ENTRIES, plan.dtype)
        self.sum_buffers = Pool(plan.sum_size + LABEL_ENTRIES, plan.sum_dtype)


def descendants(route: Route, tree: int, top: int) -> list[int]:
    """`top` and the positions below it in one tree of a route."""
    found = [top]
    for position in found:
        _, children = route[position][tree]
        found += children
    return found


def _heap(order: Sequence[int], fanout: int) -> dict[int, Neighbours]:
    """The tree that has these positions in breadth-first order, with the root above its top."""
    return {
        position: (
            order[(index - 1) // fanout] if index else 0,
            order[index * fanout + 1 : (index + 1) * fanout + 1],
        )
        for index, position in enumerate(order)
    }
