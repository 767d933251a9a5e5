"""What the protocol asks of a network, and the plan that all ranks share.

Control messages are small tuples, which arrive in order between two ranks:

    down   ("model", round, step)    the pieces of this round's model follow
           ("grant", round)          send your gradient
           ("stop",)                 no more rounds
    up     ("offer", round)          my gradient is ready
           ("used", round, ranks)    whose gradients are in mine, as a bit set
           ("stopped",)              my subtree has nothing in flight
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from crjax.buffers import Terms
from crjax.coding.tree import Tree

PIECE_BYTES = 1 << 20
MOST_PIECES = 16
LARGEST_PIECE_BYTES = 1 << 30  # MPI counts are C ints
SMALL_BYTES = 4000  # such a gradient costs less to send than to ask about


class Link(Protocol):
    def tell(self, peer: int, *message: Any) -> None:
        """Send a control message."""

    def send(self, peer: int, piece: np.ndarray, done: Callable[[], None]) -> None:
        """Start a send, and call `done` once the peer has taken it."""

    def receive(self, peer: int, piece: np.ndarray, done: Callable[[], None]) -> None:
        """Start receiving the next piece that `peer` sends, and call `done` once it is whole."""


SendSum = Callable[[Terms], None]
"""Sends Σ coefficient · piece to the parent. It may block until the parent takes it."""


@dataclass(frozen=True)
class Plan:
    """The tree, and how models and gradients are cut into the pieces that travel."""

    tree: Tree
    dtype: np.dtype
    model_pieces: list[slice]
    message_pieces: list[slice]
    small: bool
    survive_crashes: bool = False
    allreduce: bool = False
    last_step: int | None = None
    """With allreduce: the workers update the model themselves, up to this step."""

    @classmethod
    def make(cls, tree: Tree, dtype: np.dtype, model_size: int, message_size: int) -> "Plan":
        size = message_size * dtype.itemsize
        # Pieces let a middle layer pass on the first while it receives the second.
        pipelined = min(size // PIECE_BYTES, MOST_PIECES) if tree.depth > 1 else 1
        count = max(pipelined, -(-size // LARGEST_PIECE_BYTES))
        return cls(
            tree, dtype, cut(model_size, count), cut(message_size, count), size < SMALL_BYTES
        )

    def needs_grant(self, child: int) -> bool:
        """Whether `child` waits to be asked for its gradient, or sends it with its offer."""
        parent = self.tree.parents[child]
        return not self.small and self.tree.codes[parent].can_spare(
            child - self.tree.children(parent).start
        )


def cut(size: int, count: int) -> list[slice]:
    """About `count` pieces, all but the last of one length, which keeps them aligned."""
    length = 16 * -(-size // (16 * count))
    return [slice(start, min(start + length, size)) for start in range(0, size, length)]


def parcel_pieces(size: int) -> list[slice]:
    return cut(size, -(-size // LARGEST_PIECE_BYTES))


class Incoming:
    """A vector that arrives from `peer` piece by piece. `whole` counts the leading pieces in."""

    def __init__(self, vector: np.ndarray, pieces: list[slice]) -> None:
        self.vector, self.pieces = vector, pieces
        self.whole = len(pieces)
        self._early: set[int] = set()

    def receive(self, link: Link, peer: int) -> "Incoming":
        self.whole = 0
        for index, piece in enumerate(self.pieces):
            link.receive(peer, self.vector[piece], partial(self._arrived, index))
        return self

    @property
    def complete(self) -> bool:
        return self.whole == len(self.pieces)

    def piece(self, index: int) -> np.ndarray:
        return self.vector[self.pieces[index]]

    def _arrived(self, index: int) -> None:
        self._early.add(index)
        while self.whole in self._early:
            self.whole += 1
