"""The tree of a scheme: its shape, the code at each parent, and the load of each worker."""

import copy
from collections.abc import Collection, Iterator, Mapping, Sequence
from fractions import Fraction
from functools import cache
from itertools import accumulate, chain, groupby, repeat

from crjax.coding.custom_code import KnownDecoding
from crjax.coding.parent_codes import Group, ParentCode, even_parts

_LEAF = ParentCode([])
Decodings = dict[int, dict[int, float]]
"""{parent: {child: coefficient}}, by position."""


class Tree:
    """A tree whose positions are numbered breadth first from the root, 0.

    `codes` has the code of each parent, in that order. A code's size is its number of children.
    """

    hosts: Sequence[str] = ()
    """Under HedgedReduce on several hosts: the host of each position from 1 on."""

    def __init__(self, codes: Sequence[ParentCode]) -> None:
        self.workers = sum(code.size for code in codes)
        self.codes = [*codes, *[_LEAF] * (self.workers + 1 - len(codes))]
        self.child_counts = [code.size for code in codes]
        self._first_child = list(accumulate(self.child_counts, initial=1))
        self._first_child += [self.workers + 1] * (self.workers + 1 - len(codes))
        self.parents = [-1, *chain.from_iterable(map(repeat, range(len(codes)), self.child_counts))]
        # The rows that a subtree can cover, in units of what one worker computes.
        self.capacities = [Fraction(1)] * len(self.codes)
        # Fractions are slow, and a tree has few distinct subtrees. So each is computed once, at a
        # representative position.
        self._representative = [-1] * len(self.codes)
        kinds: dict[tuple[object, ...], int] = {}
        for position in reversed(range(len(codes))):
            below = self._representative[
                self._first_child[position] : self._first_child[position + 1]
            ]
            self._representative[position] = example = kinds.setdefault(
                (codes[position], *below), position
            )
            if example == position:
                groups = self._distinct_groups(position)
                self.capacities[position] = sum(
                    (c * n for _, _, c, n in groups), Fraction(position > 0)
                )
            else:
                self.capacities[position] = self.capacities[example]

    def children(self, position: int) -> range:
        return range(self._first_child[position], self._first_child[position + 1])

    def subtree(self, position: int) -> list[int]:
        """`position`, and every position below it."""
        positions = [position]
        for above in positions:
            positions += self.children(above)
        return positions

    def groups(self, position: int) -> Iterator[tuple[Group, range, Fraction]]:
        """Each group of `position`'s children, with its positions and its capacity.

        The member with the smallest capacity limits that of the group.
        """
        code = self.codes[position]
        for group, span in zip(code.groups, code.spans, strict=True):
            members = self.children(position)[span.start : span.stop]
            yield group, members, min(self.capacities[members.start : members.stop]) / group.share

    def _distinct_groups(self, position: int) -> Iterator[tuple[Group, range, Fraction, int]]:
        """Like `groups`, but equal neighbours are given once, followed by their number."""
        code, first = self.codes[position], self._first_child[position]

        def kind(pair: tuple[Group, range]) -> tuple[Group, list[int]]:
            return pair[0], self._representative[first + pair[1].start : first + pair[1].stop]

        for _, run in groupby(zip(code.groups, code.spans, strict=True), kind):
            (group, span), *others = run
            members = self.children(position)[span.start : span.stop]
            kinds = {self._representative[member]: self.capacities[member] for member in members}
            yield group, members, min(kinds.values()) / group.share, 1 + len(others)

    @property
    def depth(self) -> int:
        position, depth = self.workers, 0
        while position > 0:
            position, depth = self.parents[position], depth + 1
        return depth

    def shares(self) -> list[float]:
        """The share of all rows that each position computes, before rounding to whole rows."""

        @cache
        def factors(position: int) -> list[float]:
            """The used fraction of each child's capacity, as its group's smallest allows."""
            found: list[float] = []
            for group, members, capacity, count in self._distinct_groups(position):
                weakest = float(capacity * group.share)
                found += [
                    weakest / size(self._representative[member]) for member in members
                ] * count
            return found

        size = cache(lambda position: float(self.capacities[position]) if position >= 0 else 1.0)
        per_unit = [1 / float(self.capacities[0])]
        for position in range(len(self.child_counts)):
            per_unit += [
                per_unit[position] * factor for factor in factors(self._representative[position])
            ]
        return [0.0, *per_unit[1:]]

    @property
    def amplification(self) -> float:
        """The factor by which decoding can magnify rounding error, over all layers."""
        worst = [1.0] * len(self.codes)
        for position in reversed(range(len(self.codes))):
            for group, members, _ in self.groups(position):
                below = max(worst[members.start : members.stop])
                worst[position] = max(worst[position], group.amplification * below)
        return worst[0]

    def decodings(self, missing: Collection[int]) -> Decodings:
        """The decodings of the positions that can answer without `missing`, after any deadline."""
        found: Decodings = {}
        for position in reversed(range(len(self.codes))):
            children = self.children(position)
            ready = [index for index, child in enumerate(children) if child in found]
            code = self.codes[position]
            by_child = None if position in missing else code.decode(ready, timed_out=True)
            if by_child is not None:
                found[position] = {children[index]: value for index, value in by_child.items()}
        return found

    def on_hosts(self, hosts: Sequence[str]) -> "Tree":
        """This tree, with these `hosts`."""
        tree = copy.copy(self)
        tree.hosts = tuple(hosts)
        return tree

    def decoding_as(self, decodings: Mapping[int, Mapping[int, float]]) -> "Tree":
        """This tree, with parents that wait for just these children and use these coefficients."""
        tree = copy.copy(self)
        tree.codes = list(self.codes)
        for parent, coefficients in decodings.items():
            first = self._first_child[parent]
            by_child = {child - first: value for child, value in coefficients.items()}
            tree.codes[parent] = KnownDecoding(self.codes[parent], by_child)
        return tree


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
