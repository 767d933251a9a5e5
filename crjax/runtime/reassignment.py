"""Who takes which seat, and in which order the rows are dealt, so that few of them move.

Each of the two is an assignment problem once the other is fixed, so they are solved in turn.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from crjax.coding.allocation import Shard
from crjax.coding.cells import Cells, cell_edges
from crjax.coding.groups import GroupSampler
from crjax.coding.minibatch import Sampler
from crjax.schemes import Scheme
from crjax.topology import Topology

CELLS_A_WORKER, MOST_CELLS = 32, 2048
DRAWS_A_CELL = 32  # a shard's chunks need room for one row more with every cell
TURNS = 4


def reassign(
    scheme: Scheme,
    sampler: Sampler,
    ranks: Sequence[int],
    held: Mapping[int, Shard],
    last: Topology | None,
) -> Topology:
    """`scheme`, or what it becomes over fewer workers. They hold `held`, mostly from `last`."""
    count, scheme = _count_cells(scheme, sampler), scheme.over(len(ranks))
    if not (held and last):
        return Topology.of(scheme, sampler, (0, *sorted(ranks)))
    seated = _keeping_seats(ranks, last.ranks)
    # The job may draw other batches than the last tree's did, from the same shards.
    cells = last.sampler.cells if last.sampler.units == sampler.units else None
    best = Topology.of(scheme, replace(sampler, cells=cells), (0, *seated))
    if not (fewest := rows_to_move(best, held)):
        return best
    edges = cell_edges(count, sampler.units)
    needs = _shares(list(scheme.allocate(sampler.units).values()), edges)
    has = _shares([held.get(rank, Shard(())) for rank in seated], sampler.start_of(edges))
    order = cells.order if cells and len(cells.order) == count else np.arange(count)
    for seating in (np.arange(len(seated)), _best_match(needs, has[:, order])):
        for _ in range(TURNS):
            order = _best_match(needs.T, has[seating].T)
            seating = _best_match(needs, has[:, order])
        dealer = replace(sampler, cells=Cells(order, sampler.units))
        found = Topology.of(scheme, dealer, (0, *(seated[index] for index in seating)))
        if (rows := rows_to_move(found, held)) < fewest:
            best, fewest = found, rows
    return best


def rows_to_move(topology: Topology, held: Mapping[int, Shard]) -> int:
    return sum(
        len(shard) - sum(length for _, _, length in shard.overlaps(held.get(rank, Shard(()))))
        for rank, shard in topology.shards.items()
    )


def _count_cells(scheme: Scheme, sampler: Sampler) -> int:
    strata = not (sampler.full_batch or isinstance(sampler, GroupSampler))
    most = max(1, sampler.size // DRAWS_A_CELL) if strata else sampler.units
    return min(most, CELLS_A_WORKER * scheme.workers, MOST_CELLS)


def _keeping_seats(ranks: Sequence[int], earlier: Sequence[int]) -> list[int]:
    staying = set(ranks).intersection(earlier[1 : len(ranks) + 1])
    others = iter(sorted(set(ranks) - staying))
    seats = [*earlier[1:], *[0] * len(ranks)][: len(ranks)]
    return [rank if rank in staying else next(others) for rank in seats]


def _shares(shards: list[Shard], edges: np.ndarray) -> np.ndarray:
    """Of each cell, by shard."""
    return np.diff([shard.count_before(edges) for shard in shards]) / np.diff(edges)


def _best_match(needs: np.ndarray, has: np.ndarray) -> np.ndarray:
    """For each row of `needs`, a row of `has`."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    return linear_sum_assignment(needs @ has.T, maximize=True)[1]
