"""A loss's program: its kernel function, traced for each kind of chunk that a worker may need."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import jax

from crjax.loss.chunk_sizes import DeviceMemory, chunk_lengths
from crjax.loss.chunks import ChunkKind, KernelShapes
from crjax.loss.kernel import Kernel
from crjax.loss.objective import Objective
from crjax.loss.traced_function import TracedFunction
from crjax.pytrees import Array
from crjax.topology import Topology

UNEVEN_BLOCKS = 16  # the shortest chunks are about this part of a shard, if shards differ in size
MOST_LAST_LENGTHS = 3  # each costs a trace


class Program(NamedTuple):
    """All that a worker needs to know about the loss. It holds neither data nor parameters."""

    shapes: KernelShapes
    functions: dict[ChunkKind, TracedFunction]
    platforms: Sequence[str]

    @property
    def is_exported(self) -> bool:
        return all(function.is_exported for function in self.functions.values())

    def kernel(self, frozen: Sequence[Array]) -> Kernel:
        return Kernel(self.functions, self.shapes, frozen)


def trace_kernel(objective: Objective, kind: ChunkKind, platforms: Sequence[str]) -> TracedFunction:
    """The objective's `coded_gradient` for one kind of chunk."""
    weights = jax.ShapeDtypeStruct(() if kind.one_weight else (kind.rows,), objective.dtype)
    leaves, *others = objective.input_shapes(kind.rows)
    shapes = objective.loss.mesh.annotated(leaves, objective.specs), *others, weights
    with objective.loss.mesh.without_other_devices():
        return TracedFunction(objective.coded_gradient, shapes, platforms)


def shapes_for_rows(
    objective: Objective, most_rows: int, memory: DeviceMemory, blocks: int = 1
) -> KernelShapes:
    """The shapes for a worker that computes up to `most_rows` rows, in so many `blocks`."""
    group = objective.binned_rows or objective.loss.group_size or 1
    lengths = chunk_lengths(
        most_rows,
        objective.row_limit(memory),
        group_size=objective.loss.group_size,
        unit=objective.unit,
        blocks=None if objective.needs_one_weight else blocks,
    )
    return KernelShapes(
        objective.model,
        objective.sum_layout,
        lengths=[group] if objective.binned_rows else lengths,
        group=group,
        last_group_lengths=sorted({size % group for size in objective.batch_sizes} - {0}),
        binned=bool(objective.binned_rows),
        unpadded=objective.needs_one_weight,
        mesh=objective.loss.mesh,
        input_specs=objective.specs,
        sum_specs=objective.sum_specs,
    )


def shapes_for_tree(
    objective: Objective,
    topology: Topology,
    memory: DeviceMemory,
    *,
    may_change: bool = False,
    one_weight: bool = False,
) -> KernelShapes:
    """The shapes that suit every worker of a tree. They are correct for any other shard too.

    Args:
        may_change: whether the shards may later get other sizes, as after a heal.
        one_weight: whether to add chunks with a single weight, for shards whose rows are the same
            in every step.
    """
    usual, block_counts = zip(*topology.usual_shards(), strict=True)
    sizes, blocks = [*map(topology.sampler.max_rows, usual)], max(block_counts)
    if blocks == 1 and (may_change or min(sizes) < 0.8 * max(sizes) - 2):
        blocks = UNEVEN_BLOCKS
    shapes = shapes_for_rows(objective, max(sizes), memory, blocks)
    even = [len(shard) for shard in usual if len({rows.weight for rows in shard.ranges}) == 1]
    if shapes.unpadded or not (one_weight and objective.prefers_one_weight and even):
        return shapes
    longest = shapes.lengths[0]
    last_lengths = Counter(rows % longest or longest for rows in even)
    lengths = {length for length, _ in last_lengths.most_common(MOST_LAST_LENGTHS)}
    return shapes._replace(one_weight_lengths=frozenset(lengths.union(shapes.lengths[:2])))
