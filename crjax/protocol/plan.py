"""What all nodes of a job agree on: the tree, and how payloads are cut into pieces."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from crjax.coding.placement import empty_blocks
from crjax.coding.tree import Tree
from crjax.protocol.binned_sums import packed_dtype

PIECE_BYTES = 1 << 17
MOST_PIECES = 64
LARGEST_PIECE_BYTES = 1 << 30  # MPI counts are C ints
LAST_PIECE_BYTES = 1 << 18  # copying more than this costs more than sending one more piece
SMALL_BYTES = 4000  # such a sum costs less to send than to ask about
LARGE_SUM_BYTES = 1 << 24  # beyond this, a buffer for a sum costs more than a further message
_ALIGNED_ENTRIES = 16


@dataclass(frozen=True)
class Plan:
    """A job as the protocol sees it. Nodes are known by their positions in the tree."""

    tree: Tree
    dtype: np.dtype
    model_pieces: list[slice]
    sum_pieces: list[slice]
    small: bool
    """Whether children send their sums without asking first."""
    binned: bool = False
    """Whether sums are binned (`binned_sums.py`), as `reproducible` needs them."""
    networked: bool = False
    """Whether some ranks do not share memory."""
    job: int = 1
    channel: int = 1
    """The MPI tag of the job's models and sums. No earlier job has anything in flight on it."""
    ranks_by_position: Sequence[int] | None = None
    """The rank at each position. By default, a position is the rank of the same number."""
    absent: frozenset[int] = frozenset()
    """Ranks that have a position but do not have this job. Their neighbours treat them as dead."""
    units: int | None = None
    """The number of rows or groups that HedgedReduce cuts into blocks."""
    block_rows: float = 1.0
    """How many of a step's rows a block has, on average over those that have any."""
    chunk_lengths: Sequence[int] = (1,)
    """The numbers of rows that a worker can compute in one call, the longest first."""

    @classmethod
    def make(
        cls,
        tree: Tree,
        *,
        dtype: np.dtype,
        model_segments: list[slice],
        sum_segments: list[slice],
        networked: bool,
        binned: bool = False,
        labelled: bool = True,
        routed: bool = False,
    ) -> "Plan":
        """A plan whose pieces suit the sizes of the two vectors.

        Args:
            model_segments, sum_segments: parts of the vectors that no piece may cross.
            networked: whether some ranks do not share memory.
            labelled: whether the vectors travel as payloads, and not through a collective.
            routed: whether they travel along the routes of `hedged/routes.py`, which cut them.
        """
        entry_bytes = (packed_dtype(dtype) if binned else dtype).itemsize
        sum_bytes, longest = sum_segments[-1].stop * entry_bytes, LARGEST_PIECE_BYTES
        if networked and tree.depth > 1 and not routed:
            # A middle layer can then pass on one piece while it receives the next.
            longest = min(longest, max(PIECE_BYTES, sum_bytes // MOST_PIECES))
        model_pieces = cut(model_segments, longest // dtype.itemsize)
        sum_pieces = cut(sum_segments, longest // entry_bytes)
        if labelled:
            model_pieces = _with_short_end(model_pieces, dtype.itemsize)
            sum_pieces = _with_short_end(sum_pieces, entry_bytes)
        small = sum_bytes < SMALL_BYTES
        return cls(
            tree, dtype, model_pieces, sum_pieces, small=small, binned=binned, networked=networked
        )

    @property
    def ranks(self) -> Sequence[int]:
        """The rank at each position."""
        return self.ranks_by_position or range(self.tree.workers + 1)

    @property
    def sum_dtype(self) -> np.dtype:
        """The type of one entry of a sum."""
        return packed_dtype(self.dtype) if self.binned else self.dtype

    @property
    def model_size(self) -> int:
        return self.model_pieces[-1].stop

    @property
    def sum_size(self) -> int:
        return self.sum_pieces[-1].stop

    @property
    def has_large_sums(self) -> bool:
        """Whether nodes should hold as few sums as they can."""
        return self.sum_size * self.sum_dtype.itemsize > LARGE_SUM_BYTES

    @property
    def empty(self) -> frozenset[int]:
        """The blocks that have no rows."""
        return empty_blocks(self.tree.workers, self.units)

    def reaches(self, rank: int) -> bool:
        """Whether models get to `rank`: they do unless one of its ancestors is absent."""
        position = self.ranks.index(rank)
        while position and self.ranks[position] not in self.absent:
            position = self.tree.parents[position]
        return position == 0

    def needs_grant(self, child: int) -> bool:
        """False if `child` may always send its sum together with its offer."""
        parent = self.tree.parents[child]
        index = child - self.tree.children(parent).start
        return not self.small and self.tree.codes[parent].can_spare(index)


def cut(spans: list[slice], longest: int) -> list[slice]:
    """Each span in nearly equal pieces, all but its last of a length that keeps them aligned."""
    pieces = []
    for span in spans:
        size = span.stop - span.start
        count = -(-size // longest)
        length = _ALIGNED_ENTRIES * -(-size // (_ALIGNED_ENTRIES * count))
        starts = range(span.start, span.stop, length)
        pieces += [slice(start, min(start + length, span.stop)) for start in starts]
    return pieces


def upload_pieces(size: int) -> list[slice]:
    """The pieces of an upload of `size` bytes."""
    return _with_short_end(cut([slice(0, size)], LARGEST_PIECE_BYTES), entry_bytes=1)


def _with_short_end(pieces: list[slice], entry_bytes: int) -> list[slice]:
    """The same vector with a short last piece, since a sender copies that to append the label."""
    last = pieces[-1]
    if (last.stop - last.start) * entry_bytes <= LAST_PIECE_BYTES:
        return pieces
    edge = last.start + (last.stop - last.start - 1) // _ALIGNED_ENTRIES * _ALIGNED_ENTRIES
    return [*pieces[:-1], slice(last.start, edge), slice(edge, last.stop)]
