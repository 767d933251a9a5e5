"""What the protocol asks of a network, and the plan that all ranks share.

Control messages are small tuples, which arrive in order between two ranks:

    down   ("model", round, step, trusted)   its pieces follow; if trusted, do not await a grant
           ("grant", round)                  send your gradient
           ("stop",)                         no more rounds
    up     ("offer", round, sending)         my gradient is ready, and perhaps follows unasked
           ("used", round, ranks)            whose gradients are in mine, as a bit set
           ("stopped",)                      my subtree has nothing in flight

HedgedReduce has its own in place of grant, offer and used: see `hedged`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from crjax.coding.placement import empty_blocks
from crjax.coding.tree import Tree
from crjax.protocol.binned_sums import packed_dtype
from crjax.protocol.buffers import Terms, Vector
from crjax.schemes import Scheme

PIECE_BYTES = 1 << 17
MOST_PIECES = 64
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
    allreduce: bool = False
    hedged: bool = False
    binned: bool = False  # sums, as `reproducible` needs them
    seating: Sequence[int] | None = None
    """The rank in each of the tree's seats. By default, a rank's seat has its number."""
    absent: frozenset[int] = frozenset()
    """Ranks that have a seat but do not have this job. Their neighbours treat them as dead."""
    channel: int = 1
    """For models and sums. No earlier job has anything in flight on it."""
    last_step: int | None = None
    """With allreduce: the workers update the model themselves, up to this step."""
    units: int | None = None
    """The rows or groups that HedgedReduce cuts into blocks."""

    @classmethod
    def make(
        cls,
        scheme: Scheme,
        dtype: np.dtype,
        model: list[slice],
        message: list[slice],
        networked: bool,
        binned: bool = False,
    ) -> "Plan":
        """`model` and `message` are the segments of the two vectors, which no piece may cross."""
        entry = (packed_dtype(dtype) if binned else dtype).itemsize
        size, longest = message[-1].stop * entry, LARGEST_PIECE_BYTES
        if networked and scheme.tree.depth > 1:
            # A middle layer can then pass on one piece while it receives the next.
            longest = min(longest, max(PIECE_BYTES, size // MOST_PIECES))
        pieces = cut(model, longest // dtype.itemsize), cut(message, longest // entry)
        kinds = scheme.allreduce, scheme.hedged, binned
        return cls(scheme.tree, dtype, *pieces, size < SMALL_BYTES, *kinds)

    @property
    def empty(self) -> frozenset[int]:
        """The blocks that have no rows."""
        return empty_blocks(self.tree.workers, self.units)

    def load(self, blocks: Sequence[int]) -> int:
        """How many of these blocks have rows."""
        return (
            len(blocks) - len(empty.intersection(blocks)) if (empty := self.empty) else len(blocks)
        )

    @property
    def sum_dtype(self) -> np.dtype:
        """Of an entry of a message."""
        return packed_dtype(self.dtype) if self.binned else self.dtype

    @property
    def model_size(self) -> int:
        return self.model_pieces[-1].stop

    @property
    def message_size(self) -> int:
        return self.message_pieces[-1].stop

    @property
    def ranks(self) -> Sequence[int]:
        """The rank in each seat."""
        return self.seating or range(self.tree.workers + 1)

    def reaches(self, rank: int) -> bool:
        """Whether models get to `rank`: they do unless one of its ancestors is absent."""
        seat = self.ranks.index(rank)
        while seat and self.ranks[seat] not in self.absent:
            seat = self.tree.parents[seat]
        return seat == 0

    def needs_grant(self, child: int) -> bool:
        """False if `child` may always send its gradient with its offer."""
        parent = self.tree.parents[child]
        return not self.small and self.tree.codes[parent].can_spare(
            child - self.tree.children(parent).start
        )


def cut(spans: list[slice], longest: int) -> list[slice]:
    """Each span in nearly equal pieces, all but its last of a length that keeps them aligned."""
    pieces = []
    for span in spans:
        count = -(-(span.stop - span.start) // longest)
        length = 16 * -(-(span.stop - span.start) // (16 * count))
        starts = range(span.start, span.stop, length)
        pieces += [slice(start, min(start + length, span.stop)) for start in starts]
    return pieces


def parcel_pieces(size: int) -> list[slice]:
    return cut([slice(0, size)], LARGEST_PIECE_BYTES)


class Incoming:
    """A vector that arrives from `peer` piece by piece. `whole` counts the leading pieces in."""

    def __init__(self, vector: Vector, pieces: list[slice]) -> None:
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
