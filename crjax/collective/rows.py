"""Copies the rows that each rank has brought to the workers that the scheme places them on."""

from itertools import accumulate, pairwise

import numpy as np

from crjax.coding.allocation import RowRange, Shard
from crjax.collective.agreement import Setup
from crjax.collective.function import SAMPLE_ROWS
from crjax.errors import RunError, name_ranks
from crjax.host.awake_clock import AwakeClock
from crjax.protocol.buffers import aligned_empty
from crjax.protocol.plan import LARGEST_PIECE_BYTES
from crjax.protocol.transport import UPLOAD_CHANNEL, Transport
from crjax.pytrees import Leaves
from crjax.rows.store import spread_rows


def distribute_rows(transport: Transport, setup: Setup, own_leaves: Leaves) -> list[np.ndarray]:
    """The leaves of this worker's shard, or on rank 0 those of a few rows from all over the data.

    With a source nothing is sent, and a worker gets no leaves.
    """
    rows = spread_rows(sum(setup.row_counts), blocks=SAMPLE_ROWS, block_rows=1).tolist()
    sample = Shard(tuple(RowRange(row, row + 1, 1.0) for row in rows))
    if setup.source:
        return [] if transport.rank else setup.source.read(sample.rows)
    shards = {0: sample, **setup.topology.shards}
    edges = pairwise(accumulate(setup.row_counts, initial=0))
    brought = [Shard((RowRange(start, stop, 1.0),)) for start, stop in edges]
    shard = shards[transport.rank]
    leaves = [aligned_empty((len(shard), *like.shape), like.dtype) for like in setup.row_shapes]
    pending: list[int] = []  # a peer for each unfinished piece

    def transfer(peer: int, rows: np.ndarray, is_sent: bool) -> None:
        flat, post = (
            rows.reshape(-1).view(np.uint8),
            transport.send if is_sent else transport.receive,
        )
        for start in range(0, len(flat), LARGEST_PIECE_BYTES):
            pending.append(peer)
            piece = flat[start : start + LARGEST_PIECE_BYTES]
            post(peer, piece, lambda: pending.remove(peer), UPLOAD_CHANNEL)

    for peer, theirs in enumerate(brought):
        for start, _, length in shard.overlaps(theirs):
            for leaf in leaves:
                transfer(peer, leaf[start : start + length], is_sent=False)
    own_leaves = [*map(np.ascontiguousarray, own_leaves, (like.dtype for like in setup.row_shapes))]
    for peer, theirs in shards.items():
        for _, start, length in theirs.overlaps(brought[transport.rank]):
            for leaf in own_leaves:
                transfer(peer, leaf[start : start + length], is_sent=True)
    seconds = setup.policy.start_seconds
    clock = AwakeClock(transport.now)
    while pending:
        if clock.seconds() > seconds:
            raise RunError(
                f"The rows have not gone to or come from {name_ranks(set(pending))} in "
                f"{seconds:.0f} s. timeout_seconds allows for longer."
            )
        transport.wait(seconds)
    return leaves
