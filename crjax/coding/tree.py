"""A tree of ranks with a code at every parent, and what each subtree can take on."""

from collections.abc import Collection, Iterator, Sequence
from fractions import Fraction
from itertools import accumulate

from crjax.coding.codes import Code, Group

_LEAF = Code([])


class Tree:
    """Ranks numbered breadth first from the root, 0. `codes` are the parents', in that order."""

    def __init__(self, codes: Sequence[Code]) -> None:
        self.workers = sum(code.size for code in codes)
        self.codes = [*codes, *[_LEAF] * (self.workers + 1 - len(codes))]
        self._first_child = list(accumulate((code.size for code in self.codes), initial=1))
        self.parents = [-1] + [rank for rank, code in enumerate(codes) for _ in range(code.size)]
        # The rows that a subtree can cover, in units of what one worker computes.
        self.capacities = [Fraction(1)] * len(self.codes)
        for rank in reversed(range(len(codes))):
            below = (capacity for _, _, capacity in self.groups(rank))
            self.capacities[rank] = sum(below, Fraction(rank > 0))

    def children(self, rank: int) -> range:
        return range(self._first_child[rank], self._first_child[rank + 1])

    def groups(self, rank: int) -> Iterator[tuple[Group, range, Fraction]]:
        """Each group under `rank`, with its ranks and the capacity that its weakest allows."""
        code = self.codes[rank]
        for group, span in zip(code.groups, code.spans, strict=True):
            members = self.children(rank)[span.start : span.stop]
            yield group, members, min(self.capacities[members.start : members.stop]) / group.share

    @property
    def depth(self) -> int:
        rank, depth = self.workers, 0
        while rank > 0:
            rank, depth = self.parents[rank], depth + 1
        return depth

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
        """For each rank that can answer without `missing`: its children's coefficients."""
        rows: dict[int, dict[int, float]] = {}
        for rank in reversed(range(len(self.codes))):
            children = self.children(rank)
            ready = [index for index, child in enumerate(children) if child in rows]
            if rank not in missing and (row := self.codes[rank].decode(ready)) is not None:
                rows[rank] = {children[index]: value for index, value in row.items()}
        return rows
