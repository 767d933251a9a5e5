"""Choosing a healed tree's positions and shards so that few rows have to move.

The data is cut into cells, which a scheme may allocate in any order. That order, and which rank
takes which position, are each an assignment problem once the other is fixed. So they are solved in
turn.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from crjax.coding.allocation import Shard
from crjax.coding.cells import Cells, cell_edges
from crjax.rows.groups import GroupSampler
from crjax.rows.sampler import Sampler
from crjax.schemes import Scheme
from crjax.topology import Topology, place_on_hosts

CELLS_PER_WORKER, MOST_CELLS = 32, 2048
DRAWS_PER_CELL = 32  # a shard's chunks need one more row with every cell
ITERATIONS = 4


def reassign(
    scheme: Scheme,
    sampler: Sampler,
    ranks: Sequence[int],
    held: Mapping[int, Shard],
    last: Topology | None,
    hosts: Mapping[int, str],
) -> Topology:
    """The topology of `scheme` over `ranks`, which may be fewer than it was made for.

    Args:
        held: the shard that each rank holds now.
        last: the topology from which most of those shards come.
        hosts: by rank. Once each position has its host, only ranks of one host trade positions.
    """
    count, scheme = _count_cells(scheme, sampler), scheme.over(len(ranks))
    placed = _keeping_positions(ranks, last.ranks) if held and last else sorted(ranks)
    scheme, placed = place_on_hosts(scheme, placed, hosts)
    if not (held and last):
        return Topology.of(scheme, sampler, (0, *placed))
    # The job may draw other batches than the last tree's did, from the same shards.
    cells = last.sampler.cells if last.sampler.units == sampler.units else None
    best = Topology.of(scheme, replace(sampler, cells=cells), (0, *placed))
    if not (fewest := rows_to_move(best, held)):
        return best
    edges = cell_edges(count, sampler.units)
    needs = _shares(list(scheme.allocate(sampler.units).values()), edges)
    has = _shares([held.get(rank, Shard(())) for rank in placed], sampler.start_of(edges))
    order = cells.order if cells and len(cells.order) == count else np.arange(count)
    names = np.array([hosts.get(rank, "") for rank in placed])
    may_take = names[:, None] == names
    for permutation in (np.arange(len(placed)), _best_match(needs, has[:, order], may_take)):
        for _ in range(ITERATIONS):
            order = _best_match(needs.T, has[permutation].T)
            permutation = _best_match(needs, has[:, order], may_take)
        reordered = replace(sampler, cells=Cells(order, sampler.units))
        found = Topology.of(scheme, reordered, (0, *(placed[index] for index in permutation)))
        if (rows := rows_to_move(found, held)) < fewest:
            best, fewest = found, rows
    return best


def rows_to_move(topology: Topology, held: Mapping[int, Shard]) -> int:
    """How many rows of the topology's shards their ranks do not hold yet."""
    return sum(
        len(shard) - sum(length for _, _, length in shard.overlaps(held.get(rank, Shard(()))))
        for rank, shard in topology.shards.items()
    )


def _count_cells(scheme: Scheme, sampler: Sampler) -> int:
    strata = not (sampler.full_batch or isinstance(sampler, GroupSampler))
    most = max(1, sampler.size // DRAWS_PER_CELL) if strata else sampler.units
    return min(most, CELLS_PER_WORKER * scheme.workers, MOST_CELLS)


def _keeping_positions(ranks: Sequence[int], earlier: Sequence[int]) -> list[int]:
    """`ranks` by their new positions, each at its `earlier` one if that still exists."""
    staying = set(ranks).intersection(earlier[1 : len(ranks) + 1])
    others = iter(sorted(set(ranks) - staying))
    by_position = [*earlier[1:], *[0] * len(ranks)][: len(ranks)]
    return [rank if rank in staying else next(others) for rank in by_position]


def _shares(shards: list[Shard], edges: np.ndarray) -> np.ndarray:
    """The part of each cell that each shard holds."""
    return np.diff([shard.count_before(edges) for shard in shards]) / np.diff(edges)


def _best_match(
    needs: np.ndarray, has: np.ndarray, allowed: np.ndarray | bool = True
) -> np.ndarray:
    """For each row of `needs` an `allowed` row of `has`, so that the pairs overlap the most."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    return linear_sum_assignment(np.where(allowed, needs @ has.T, -np.inf), maximize=True)[1]
