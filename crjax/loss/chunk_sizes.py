"""How many rows go through the loss in one call."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax

from crjax.coding.chunk_lengths import with_shorter_lengths
from crjax.host import machine
from crjax.host.gpus import ranks_per_gpu
from crjax.host.memory import free_memory

CACHE_BYTES = 6 << 20  # so that a chunk's activations are still in the cache in the backward pass
CPU_CHUNK_BYTES = 256 << 20  # more gains nothing on a CPU, unless the gradient is larger still
FEWEST_CHUNK_ROWS = 64  # below this, matrix products run far from their peak
SPARE_SHARE = 1 / 4  # of the spare memory, since the backward pass needs more than what it keeps


class DeviceMemory(NamedTuple):
    """The memory of a worker's devices together."""

    bytes: float = math.inf
    is_cpu: bool = True

    @classmethod
    def of(cls, devices: Sequence[jax.Device]) -> "DeviceMemory":
        """This process's share of these devices."""
        if devices[0].platform == "cpu":
            return cls(free_memory() / machine.host_rank().size)
        limits = ((device.memory_stats() or {}).get("bytes_limit", 0) for device in devices)
        sharing = ranks_per_gpu(machine.host_rank().size, len(devices))
        return cls(sum(limits) / sharing or math.inf, is_cpu=False)


class RowLimit(NamedTuple):
    """The rows that a call should take, and the most that it may."""

    usual: int
    most: float = math.inf


def row_limit(
    row_bytes: int,
    sum_bytes: int,
    *,
    memory: DeviceMemory = DeviceMemory(),  # noqa: B008
    resident_bytes: int = 0,
    fewest: int = FEWEST_CHUNK_ROWS,
) -> RowLimit:
    """The limit for rows that each keep `row_bytes` for the backward pass.

    Args:
        resident_bytes: what the devices hold besides, such as the model and the sums.
    """
    row_bytes = max(row_bytes, 64)
    most = max(1, SPARE_SHARE * (memory.bytes - resident_bytes) / row_bytes)
    # Each chunk also adds a whole sum, so large models want larger chunks.
    rows = max(max(CACHE_BYTES, 16 * sum_bytes) // row_bytes, fewest)
    rows = min(rows, max(CPU_CHUNK_BYTES, 2 * sum_bytes) // row_bytes)
    if not memory.is_cpu and most < math.inf:
        rows = int(most)
    return RowLimit(int(max(1, min(rows, most))), most)


def chunk_lengths(
    most_rows: int,
    limit: RowLimit,
    *,
    group_size: int | None = None,
    unit: int = 1,
    blocks: int | None = 1,
) -> list[int]:
    """The lengths of the chunks of a worker that computes up to `most_rows` rows in a round.

    If those are assigned in several `blocks`, it also gets shorter chunks that suit one block, and
    with None down to the shortest. Every length is a multiple of the group's size, or of `unit`.
    """
    unit = group_size or unit
    longest = _longest_chunk(most_rows, limit, unit, is_grouped=bool(group_size))
    shortest = unit if blocks is None else max(group_size or 2, unit, -(-most_rows // blocks))
    return [longest] if blocks == 1 else with_shorter_lengths(longest, shortest, unit)


def _longest_chunk(most_rows: int, limit: RowLimit, unit: int, is_grouped: bool) -> int:
    """The length of the equal chunks into which up to `most_rows` rows are divided."""
    units = max(1, most_rows // unit if is_grouped else -(-most_rows // unit))
    # A second chunk has to be worth its overhead.
    if not is_grouped and units * unit <= min(2 * limit.usual, limit.most):
        return units * unit
    chunks = -(-units // max(1, limit.usual // unit))
    rows = unit * -(-units // chunks)
    # A multiple of 16, so that every chunk starts on an aligned address.
    aligned = rows + -rows % math.lcm(16, unit)
    return aligned if not is_grouped and rows > 16 and aligned <= limit.most else rows
