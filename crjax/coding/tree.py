"""A tree of ranks with a code at every parent, and what each subtree can take on."""

from collections.abc import Collection, Iterator, Sequence
from fractions import Fraction
from functools import cache
from itertools import accumulate, chain, groupby, repeat

from crjax.coding.codes import Group, ParentCode, even_parts

_LEAF = ParentCode([])


class Tree:
    """Ranks numbered breadth first from the root, 0. `codes` are the parents', in that order."""

    def __init__(self, codes: Sequence[ParentCode]) -> None:
        self.workers = sum(code.size for code in codes)
        self.codes = [*codes, *[_LEAF] * (self.workers + 1 - len(codes))]
        self.child_counts = [code.size for code in codes]  # the number of children of each parent
        self._first_child = list(accumulate(self.child_counts, initial=1))
        self._first_child += [self.workers + 1] * (self.workers + 1 - len(codes))
        self.parents = [-1, *chain.from_iterable(map(repeat, range(len(codes)), self.child_counts))]
        # The rows that a subtree can cover, in units of what one worker computes.
        self.capacities = [Fraction(1)] * len(self.codes)
        # Fractions are slow, and a tree has few kinds of subtree: each is worked out once, at the
        # rank that `_alike` names.
        self._alike = [-1] * len(self.codes)
        kinds: dict[tuple[object, ...], int] = {}
        for rank in reversed(range(len(codes))):
            below = self._alike[self._first_child[rank] : self._first_child[rank + 1]]
            self._alike[rank] = example = kinds.setdefault((codes[rank], *below), rank)
            if example == rank:
                runs = self._runs(rank)
                self.capacities[rank] = sum((c * n for _, _, c, n in runs), Fraction(rank > 0))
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
        """Each group under `rank`, with its ranks and the capacity that its weakest allows."""
        code = self.codes[rank]
        for group, span in zip(code.groups, code.spans, strict=True):
            members = self.children(rank)[span.start : span.stop]
            yield group, members, min(self.capacities[members.start : members.stop]) / group.share

    def _runs(self, rank: int) -> Iterator[tuple[Group, range, Fraction, int]]:
        """`groups`, with neighbours that are alike given once, with their number."""
        code, first = self.codes[rank], self._first_child[rank]

        def kind(pair: tuple[Group, range]) -> tuple[Group, list[int]]:
            return pair[0], self._alike[first + pair[1].start : first + pair[1].stop]

        for _, run in groupby(zip(code.groups, code.spans, strict=True), kind):
            (group, span), *others = run
            members = self.children(rank)[span.start : span.stop]
            kinds = {self._alike[member]: self.capacities[member] for member in members}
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
            """How much of each child's capacity is used, as the weakest of its group allows."""
            found: list[float] = []
            for group, members, capacity, count in self._runs(rank):
                weakest = float(capacity * group.share)
                found += [weakest / size(self._alike[member]) for member in members] * count
            return found

        size = cache(lambda rank: float(self.capacities[rank]) if rank >= 0 else 1.0)
        per_unit = [1 / float(self.capacities[0])]
        for rank in range(len(self.child_counts)):
            per_unit += [per_unit[rank] * factor for factor in factors(self._alike[rank])]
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
        """For each rank that can answer without `missing`: its children's coefficients."""
        rows: dict[int, dict[int, float]] = {}
        for rank in reversed(range(len(self.codes))):
            children = self.children(rank)
            ready = [index for index, child in enumerate(children) if child in rows]
            if rank not in missing and (row := self.codes[rank].decode(ready)) is not None:
                rows[rank] = {children[index]: value for index, value in row.items()}
        return rows


def tree_shapes(workers: int, fanout: int, least: int) -> Iterator[list[int]]:
    """Ways to seat `workers` breadth first, as the number of children of each parent in turn.

    Full layers come first. The rest are packed under few parents, or spread under many. Every
    parent has `least` children or more, and more than `fanout` only if there is no other way.
    """
    full: list[int] = []
    width, rest = 1, workers
    while rest >= width * fanout:
        full += [fanout] * width
        width *= fanout
        rest -= width
    packed, left_over = divmod(rest, fanout)
    most_parents = min(width, rest // least)
    if left_over == 0 or left_over >= least:
        yield full + [fanout] * packed + [left_over] * (left_over > 0)
    if most_parents:
        yield full + even_parts(rest, most_parents)
    elif rest:
        last_parents = width // fanout
        yield full[:-last_parents] + even_parts(width + rest, last_parents)
