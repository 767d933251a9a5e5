"""The tree of a scheme: its shape, the code at each parent, and the load of each worker."""

from collections.abc import Collection, Iterator, Sequence
from fractions import Fraction
from functools import cache
from itertools import accumulate, chain, groupby, repeat

from crjax.coding.codes import Group, ParentCode, even_parts

_LEAF = ParentCode([])


class Tree:
    """A tree whose ranks are numbered breadth first from the root, 0.

    `codes` has the code of each parent, in that order. A code's size is its number of children.
    """

    def __init__(self, codes: Sequence[ParentCode]) -> None:
        self.workers = sum(code.size for code in codes)
        self.codes = [*codes, *[_LEAF] * (self.workers + 1 - len(codes))]
        self.child_counts = [code.size for code in codes]  # the number of children of each parent
        self._first_child = list(accumulate(self.child_counts, initial=1))
        self._first_child += [self.workers + 1] * (self.workers + 1 - len(codes))
        self.parents = [-1, *chain.from_iterable(map(repeat, range(len(codes)), self.child_counts))]
        # The rows that a subtree can cover, in units of what one worker computes.
        self.capacities = [Fraction(1)] * len(self.codes)
        # Fractions are slow, and a tree has few distinct subtrees. So each is computed once, at a
        # representative rank.
        self._representative = [-1] * len(self.codes)
        kinds: dict[tuple[object, ...], int] = {}
        for rank in reversed(range(len(codes))):
            below = self._representative[self._first_child[rank] : self._first_child[rank + 1]]
            self._representative[rank] = example = kinds.setdefault((codes[rank], *below), rank)
            if example == rank:
                groups = self._distinct_groups(rank)
                self.capacities[rank] = sum((c * n for _, _, c, n in groups), Fraction(rank > 0))
            else:
                self.capacities[rank] = self.capacities[example]

    def children(self, rank: int) -> range:
        return range(self._first_child[rank], self._first_child[rank + 1])

    def subtree(self, rank: int) -> list[int]:
        """`rank`, and every rank below it."""
        ranks = [rank]
        for above in ranks:
            ranks += self.children(above)
        return ranks

    def groups(self, rank: int) -> Iterator[tuple[Group, range, Fraction]]:
        """Each group of `rank`'s children, with its ranks and its capacity.

        The member with the smallest capacity limits that of the group.
        """
        code = self.codes[rank]
        for group, span in zip(code.groups, code.spans, strict=True):
            members = self.children(rank)[span.start : span.stop]
            yield group, members, min(self.capacities[members.start : members.stop]) / group.share

    def _distinct_groups(self, rank: int) -> Iterator[tuple[Group, range, Fraction, int]]:
        """Like `groups`, but equal neighbours are given once, followed by their number."""
        code, first = self.codes[rank], self._first_child[rank]

        def kind(pair: tuple[Group, range]) -> tuple[Group, list[int]]:
            return pair[0], self._representative[first + pair[1].start : first + pair[1].stop]

        for _, run in groupby(zip(code.groups, code.spans, strict=True), kind):
            (group, span), *others = run
            members = self.children(rank)[span.start : span.stop]
            kinds = {self._representative[member]: self.capacities[member] for member in members}
            yield group, members, min(kinds.values()) / group.share, 1 + len(others)

    @property
    def depth(self) -> int:
        rank, depth = self.workers, 0
        while rank > 0:
            rank, depth = self.parents[rank], depth + 1
        return depth

    def shares(self) -> list[float]:
        """The share of all rows that each rank computes, before rounding to whole rows."""

        @cache
        def factors(rank: int) -> list[float]:
            """The used fraction of each child's capacity, as its group's smallest allows."""
            found: list[float] = []
            for group, members, capacity, count in self._distinct_groups(rank):
                weakest = float(capacity * group.share)
                found += [
                    weakest / size(self._representative[member]) for member in members
                ] * count
            return found

        size = cache(lambda rank: float(self.capacities[rank]) if rank >= 0 else 1.0)
        per_unit = [1 / float(self.capacities[0])]
        for rank in range(len(self.child_counts)):
            per_unit += [per_unit[rank] * factor for factor in factors(self._representative[rank])]
        return [0.0, *per_unit[1:]]

    @property
    def amplification(self) -> float:
        """The factor by which decoding can magnify rounding error, over all layers."""
        worst = [1.0] * len(self.codes)
        for rank in reversed(range(len(self.codes))):
            for group, members, _ in self.groups(rank):
                below = max(worst[members.start : members.stop])
                worst[rank] = max(worst[rank], group.amplification * below)
        return worst[0]

    def decodings(self, missing: Collection[int]) -> dict[int, dict[int, float]]:
        """The coefficients of its children, for each rank that can answer without `missing`."""
        rows: dict[int, dict[int, float]] = {}
        for rank in reversed(range(len(self.codes))):
            children = self.children(rank)
            ready = [index for index, child in enumerate(children) if child in rows]
            if rank not in missing and (row := self.codes[rank].decode(ready)) is not None:
                rows[rank] = {children[index]: value for index, value in row.items()}
        return rows


def tree_shapes(workers: int, fanout: int, min_children: int) -> Iterator[list[int]]:
    """Ways to arrange `workers` in a tree, each as the parents' numbers of children.

    Full layers come first. The remaining workers are packed under few parents, or spread under
    many. Every parent has at least `min_children`, and more than `fanout` only if there is no other
    way.
    """
    full: list[int] = []
    width, rest = 1, workers
    while rest >= width * fanout:
        full += [fanout] * width
        width *= fanout
        rest -= width
    packed, left_over = divmod(rest, fanout)
    max_parents = min(width, rest // min_children)
    if left_over == 0 or left_over >= min_children:
        yield full + [fanout] * packed + [left_over] * (left_over > 0)
    if max_parents:
        yield full + even_parts(rest, max_parents)
    elif rest:
        last_parents = width // fanout
        yield full[:-last_parents] + even_parts(width + rest, last_parents)
