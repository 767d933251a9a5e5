"""Gradient codes: which of a parent's children suffice, and how their sums are combined."""

from collections.abc import Iterable, Sequence
from fractions import Fraction
from functools import cache, cached_property, lru_cache

import numpy as np

from crjax.coding import matrices

CODES = ("auto", "repetition", "cyclic")
MAX_AUTO_AMPLIFICATION = 300  # admits every cyclic group of up to 12 children


class Group:
    """`size` children that share some rows, of whom any `needed` suffice.

    This base class is the repetition code: all hold the same rows with weight 1, so `needed` is 1.
    A larger `needed` adds up that many children's sums, which is exact only if the scheme's own
    `allocate` gives them different rows.
    """

    def __init__(self, size: int, needed: int = 1) -> None:
        self.size, self.needed = size, needed

    @cached_property
    def matrix(self) -> np.ndarray:
        """The paper's B: a row for each child, a column for each part of the group's rows."""
        return np.ones((self.size, 1))

    @cached_property
    def share(self) -> Fraction:
        """The largest share of the group's rows that one child gets."""
        return Fraction(1)

    @cached_property
    def amplification(self) -> float:
        """The factor by which decoding can magnify rounding error."""
        return 1.0

    def coefficients(self, members: tuple[int, ...]) -> Sequence[float]:
        """The factors by which the sums of these `needed` members add up to the group's sum."""
        return [1.0] * len(members)


class CodedGroup(Group):
    """A group that is coded by a matrix: the cyclic one, unless another is given."""

    def __init__(self, size: int, stragglers: int, matrix: np.ndarray | None = None) -> None:
        super().__init__(size, size - stragglers)
        self.share = Fraction(stragglers + 1, size)
        if matrix is not None:
            self.matrix = matrix
            self.share = Fraction(int(np.count_nonzero(matrix, axis=1).max()), matrix.shape[1])

    @cached_property
    def matrix(self) -> np.ndarray:
        return matrices.cyclic_matrix(self.size, self.size - self.needed)

    @cached_property
    def amplification(self) -> float:
        return matrices.amplification(self.matrix, self.needed)

    def coefficients(self, members: tuple[int, ...]) -> Sequence[float]:
        return _solve(self, members)


@lru_cache(maxsize=4096)
def _solve(group: Group, members: tuple[int, ...]) -> tuple[float, ...]:
    return tuple(matrices.decoding_row(group.matrix, members).tolist())


class ParentCode:
    """The code of one parent: its children, numbered from 0, divided into consecutive groups."""

    def __init__(self, groups: Iterable[Group]) -> None:
        self.groups = tuple(groups)
        self.needed = sum(group.needed for group in self.groups)
        self.group_of: list[int] = []
        self.spans: list[range] = []
        for index, group in enumerate(self.groups):
            self.spans.append(range(len(self.group_of), len(self.group_of) + group.size))
            self.group_of += [index] * group.size
        self.size = len(self.group_of)

    def choose(self, ready: Iterable[int]) -> list[int]:
        """The children in `ready` that decoding would use: the first that each group needs."""
        still_needed = [group.needed for group in self.groups]
        chosen = []
        for child in ready:
            if still_needed[self.group_of[child]]:
                still_needed[self.group_of[child]] -= 1
                chosen.append(child)
        return chosen

    def decode(self, ready: Sequence[int]) -> dict[int, float] | None:
        """Coefficients for the first of `ready` that suffice, or None if they do not.

        The keys are sorted, so that a sum over them does not depend on who came first.
        """
        if len(ready) < self.needed or len(chosen := sorted(self.choose(ready))) < self.needed:
            return None
        by_child: dict[int, float] = {}
        for group, span in zip(self.groups, self.spans, strict=True):
            members = chosen[len(by_child) : len(by_child) + group.needed]
            coefficients = group.coefficients(tuple(child - span.start for child in members))
            by_child.update(zip(members, coefficients, strict=True))
        return by_child

    def lacking(self, ready: Sequence[int]) -> list[int]:
        """The children that are not ready, in the groups that cannot be decoded yet."""
        have = set(ready)
        return [
            child
            for group, span in zip(self.groups, self.spans, strict=True)
            if len(have.intersection(span)) < group.needed
            for child in span
            if child not in have
        ]

    def can_spare(self, child: int) -> bool:
        """Whether this child's group can be decoded without it."""
        group = self.groups[self.group_of[child]]
        return group.needed < group.size


@cache
def make_code(name: str, children: int, stragglers: int) -> ParentCode:
    """The code for a parent that can do without any `stragglers` (s) of its `children` (n)."""
    if children == 0:
        return ParentCode([])
    copies = stragglers + 1
    if name == "cyclic" and stragglers > 0:
        return ParentCode([CodedGroup(children, stragglers)])
    groups, left_over = divmod(children, copies)
    if name == "auto" and left_over:
        # One cyclic group takes in the left-over children, which keeps the load optimal.
        last = CodedGroup(copies + left_over, stragglers)
        if last.size <= matrices.MAX_SINE_SIZE and last.amplification <= MAX_AUTO_AMPLIFICATION:
            return ParentCode([*[Group(copies)] * (groups - 1), last])
    return ParentCode(map(cache(Group), even_parts(children, groups)))  # one object for each size


def even_parts(total: int, parts: int) -> list[int]:
    """`parts` whole numbers that add up to `total` and differ by at most 1, largest first."""
    size, larger = divmod(total, parts)
    return [size + 1] * larger + [size] * (parts - larger)
