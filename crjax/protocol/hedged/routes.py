"""The trees along which a model goes down and a sum goes up.

All of HedgedReduce's weights are 1, so its sums can be added in any order. A route therefore need
not follow the tree that places the rows, and the root forms it from the workers that take part.
"""

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from crjax.protocol.buffers import Allocate, Pool, aligned_empty
from crjax.protocol.hedged.window import Window
from crjax.protocol.messages import Neighbours
from crjax.protocol.node import Link
from crjax.protocol.payload import LABEL_ENTRIES
from crjax.protocol.plan import Plan, cut
from crjax.protocol.transport import RENDEZVOUS_BYTES
from crjax.protocol.tree_node import sum_buffers

SUM_LANES, MODEL_LANES = range(0, 2), range(2, 4)  # one for each tree
LEAST_FANOUT, MOST_FANOUT = 4, 32
# A parent in a single tree gets as many children as make up so many bytes.
SHARED_MEMORY_BYTES, NETWORK_BYTES = 1 << 20, 1 << 15
# Over a network, a piece should take about so long. Shorter pieces cost more processor time, and
# longer ones take more time to get down a deep tree.
PIECE_SECONDS = 0.0025
LEAST_PIECE_BYTES, MOST_PIECE_BYTES = 28 << 10, 1 << 24
# A small payload is cut into so many pieces all the same, unless they would be tiny.
LEAST_PIECES, TINY_PIECE_BYTES = 8, 1 << 13
# In a single tree, a parent holds a whole sum for each child. So a large sum takes two trees in
# shared memory as well, in pieces of so many bytes.
LARGE_SUM_PIECE_BYTES = 1 << 21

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
    def make(
        cls, plan: Plan, pieces: list[slice], dtype: np.dtype, lanes: range, piece_bytes: int
    ) -> "RouteShape":
        """The shape for a payload that the plan cuts into `pieces`, which may be cut further."""
        size = pieces[-1].stop
        payload_bytes = size * dtype.itemsize
        is_large_sum = lanes == SUM_LANES and plan.has_large_sums
        if plan.networked:
            longest = max(min(piece_bytes, payload_bytes // LEAST_PIECES), TINY_PIECE_BYTES)
            pieces = cut(pieces, longest // dtype.itemsize)
        elif is_large_sum:
            pieces = cut(pieces, LARGE_SUM_PIECE_BYTES // dtype.itemsize)
        if (plan.networked or is_large_sum) and len(pieces) > 1:
            middle = bisect_left(pieces, size / 2, key=lambda piece: (piece.start + piece.stop) / 2)
            middle = min(max(middle, 1), len(pieces) - 1)
            halves = [pieces[:middle], pieces[middle:]]
            return cls(halves, lanes, 2, dtype, acknowledged=True)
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

    def __init__(self, link: Link, plan: Plan, allocate: Allocate = aligned_empty) -> None:
        self.link, self.plan = link, plan
        self.windows: defaultdict[int, Window] = defaultdict(Window)
        """By peer."""
        self.piece_bytes = 0
        self.set_piece_bytes(LEAST_PIECE_BYTES)
        self.model_buffers = Pool(plan.model_size + LABEL_ENTRIES, plan.dtype)
        self.sum_buffers = sum_buffers(plan)
        self.total_buffers = sum_buffers(plan, allocate)
        """For the root's results."""

    def set_piece_bytes(self, piece_bytes: int) -> None:
        """Set the size of pieces for the next transfers. The root chooses it for each round."""
        if piece_bytes != self.piece_bytes:
            plan, self.piece_bytes = self.plan, piece_bytes
            self.models = RouteShape.make(
                plan, plan.model_pieces, plan.dtype, MODEL_LANES, piece_bytes
            )
            self.sums = RouteShape.make(
                plan, plan.sum_pieces, plan.sum_dtype, SUM_LANES, piece_bytes
            )
            self.windows.clear()

    def suit_pieces_to(self, byte_seconds: float) -> None:
        """Change the size of pieces if it is far from the best for edges of this speed."""
        best = min(max(PIECE_SECONDS / byte_seconds, LEAST_PIECE_BYTES), MOST_PIECE_BYTES)
        if not 0.6 < best / self.piece_bytes < 1.7:
            self.set_piece_bytes(LEAST_PIECE_BYTES << round(math.log2(best / LEAST_PIECE_BYTES)))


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
