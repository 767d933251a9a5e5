"""Which workers hold each block of rows under HedgedReduce."""

from collections import Counter
from collections.abc import Collection, Iterable
from functools import cache, cached_property, lru_cache

import numpy as np

from crjax.coding.allocation import RowRange, Shard
from crjax.coding.tree import Tree
from crjax.errors import InputError

BLOCKS = 16  # for each worker, so that work moves in steps of about 6 %
MAX_COPIES = 50_000_000

Work = dict[int, tuple[int, ...]]
"""The blocks that each rank computes."""


def primary_blocks(rank: int) -> tuple[int, ...]:
    """The blocks that a worker computes when there are no stragglers."""
    return tuple(range(BLOCKS * (rank - 1), BLOCKS * rank))


def block_edges(workers: int, rows: int) -> np.ndarray:
    """The boundaries of the blocks: block b is the rows from edge b up to edge b + 1."""
    return np.arange(BLOCKS * workers + 1) * rows // (BLOCKS * workers)


@lru_cache(maxsize=4)
def empty_blocks(workers: int, units: int | None) -> frozenset[int]:
    """The blocks that have no rows, as happens when there are fewer units than blocks."""
    if units is None or units >= BLOCKS * workers:
        return frozenset()
    return frozenset(np.flatnonzero(np.diff(block_edges(workers, units)) == 0).tolist())


def mean_block_rows(workers: int, units: int | None, rows: float) -> float:
    """How many of a step's `rows` a block has, on average over those that have any."""
    return rows / (BLOCKS * workers - len(empty_blocks(workers, units)))


def rows_of(blocks: Iterable[int], workers: int, rows: int) -> Shard:
    """The rows of these blocks, which must be in ascending order."""
    ranges: list[RowRange] = []
    for block in blocks:
        start, stop = (edge * rows // (BLOCKS * workers) for edge in (block, block + 1))
        if ranges and ranges[-1].stop == start:
            start = ranges.pop().start
        if start < stop:
            ranges.append(RowRange(start, stop, 1.0))
    return Shard(tuple(ranges))


class Placement:
    """The blocks that each worker of a tree holds.

    At every parent on its way down, a block goes to s+1 children, unless the parent keeps it. The
    copies of one child's blocks are spread over all its siblings and the ranks below them, so that
    they can all take a part of its work. If the tree has hosts, the copies go to different ones
    wherever that is possible.
    """

    def __init__(self, tree: Tree) -> None:
        self._tree, self.blocks = tree, BLOCKS * tree.workers
        self.stragglers = tree.codes[0].size - tree.codes[0].needed
        if self.blocks * (self.stragglers + 1) ** tree.depth > MAX_COPIES:
            raise InputError(
                f"With {tree.workers:,} workers in {tree.depth} layers, hr would keep up to "
                f"{(self.stragglers + 1) ** tree.depth:,} copies of each row. Use a larger "
                "scheme.fanout or a smaller scheme.stragglers."
            )
        self.held: dict[int, np.ndarray] = {}
        # For each subtree: its blocks, and for each of those a rank in it that is sure to hold it.
        given = {0: (np.arange(self.blocks), 1 + np.arange(self.blocks) // BLOCKS)}
        for rank in range(tree.workers + 1):
            blocks, homes = given.pop(rank)
            if rank:
                self.held[rank] = np.sort(blocks[homes == rank])
            if tree.children(rank):
                given |= self._distribute(rank, blocks[homes != rank], homes[homes != rank])
        if tree.hosts and self.stragglers:
            self._copy_blocks_that_one_host_has_alone()

    @staticmethod
    @lru_cache(maxsize=4)
    def of(tree: Tree) -> "Placement":
        """The placement for a tree, from a cache."""
        return Placement(tree)

    @cached_property
    def holders(self) -> list[list[int]]:
        """The ranks that hold each block, with its primary holder first."""
        holders = [[1 + block // BLOCKS] for block in range(self.blocks)]
        for rank, blocks in self.held.items():
            for block in blocks[blocks // BLOCKS != rank - 1].tolist():
                holders[block].append(rank)
        return holders

    @cached_property
    def held_lists(self) -> dict[int, list[int]]:
        """`held` as lists, which Python goes through faster."""
        return {rank: blocks.tolist() for rank, blocks in self.held.items()}

    def covers(self, missing: Collection[int]) -> bool:
        """Whether every block has a holder that is not one of these."""
        return not any(all(rank in missing for rank in ranks) for ranks in self.holders)

    def allocate(self, rows: int) -> dict[int, Shard]:
        """The shard of each worker."""
        workers = self._tree.workers
        return {rank: rows_of(held.tolist(), workers, rows) for rank, held in self.held.items()}

    def _distribute(
        self, parent: int, blocks: np.ndarray, homes: np.ndarray
    ) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """Pass blocks down from `parent`. Returns each child's blocks, and a holder for each."""
        children = self._tree.children(parent)
        subtrees, count = [self._tree.subtree(child) for child in children], len(children)
        branch = np.zeros(self._tree.workers + 1, int)
        for index, ranks in enumerate(subtrees):
            branch[ranks] = index
        order = np.lexsort((blocks, homes, branch[homes]))
        blocks, homes, origins = blocks[order], homes[order], branch[homes[order]]
        nth = np.arange(len(blocks)) - np.searchsorted(origins, origins)
        turns = nth[:, None] * self.stragglers + np.arange(self.stragglers)
        targets = ((origins[:, None] + 1 + turns % max(1, count - 1)) % count).ravel()
        copy_homes = np.zeros_like(targets)
        for ranks, copies in zip(subtrees, _indices_by_value(targets, count), strict=True):
            copy_homes[copies] = np.resize(ranks, len(copies))
        if self._tree.hosts and self.stragglers:
            holders = np.c_[homes, copy_homes.reshape(len(blocks), self.stragglers)]
            copy_homes = self._on_different_hosts(holders, subtrees)[:, 1:].ravel()
        blocks, homes = np.r_[blocks, np.repeat(blocks, self.stragglers)], np.r_[homes, copy_homes]
        given = zip(children, _indices_by_value(branch[homes], count), strict=True)
        return {child: (blocks[indices], homes[indices]) for child, indices in given}

    def _copy_blocks_that_one_host_has_alone(self) -> None:
        """Give each of them one more holder, since the tree had no place for it on another host."""
        host = dict(enumerate(self._tree.hosts, start=1))
        hosts_of: list[set[str]] = [set() for _ in range(self.blocks)]
        for rank, blocks in self.held.items():
            for block in blocks.tolist():
                hosts_of[block].add(host[rank])
        for block, hosts in enumerate(hosts_of):
            if len(hosts) == 1 and (others := [x for x in host if host[x] not in hosts]):
                rank = min(others, key=lambda other: len(self.held[other]))
                self.held[rank] = np.union1d(self.held[rank], [block])

    def _on_different_hosts(self, holders: np.ndarray, subtrees: list[list[int]]) -> np.ndarray:
        """Replace each holder that shares a host with an earlier one of its block, if possible.

        `holders` has a row for each block. A row's ranks are in different subtrees, and stay so.
        """
        host = dict(enumerate(self._tree.hosts, start=1))
        branch = {rank: index for index, ranks in enumerate(subtrees) for rank in ranks}

        @cache
        def substitutes(hosts: frozenset[str], branches: frozenset[int]) -> list[int]:
            return [x for x in branch if host[x] not in hosts and branch[x] not in branches]

        rows, load = holders.tolist(), Counter(holders.ravel().tolist())
        for ranks in rows:
            for index, rank in enumerate(ranks):
                if host[rank] in (taken := frozenset(host[x] for x in ranks[:index])):
                    others = frozenset(branch[x] for x in ranks if x != rank)
                    ranks[index] = min(
                        substitutes(taken, others), key=load.__getitem__, default=rank
                    )
                    load[rank] -= 1
                    load[ranks[index]] += 1
        return np.array(rows, int).reshape(holders.shape)


def _indices_by_value(values: np.ndarray, count: int) -> list[np.ndarray]:
    """For each number below `count`, the indices at which `values` has it, in ascending order."""
    order = np.argsort(values, kind="stable")
    return np.split(order, np.searchsorted(values[order], np.arange(1, count)))
