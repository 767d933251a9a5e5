"""Gradient codes: which of a parent's children suffice, and how their sums are combined."""

from collections.abc import Iterable, Sequence
from fractions import Fraction
from functools import cache, cached_property, lru_cache

import numpy as np

from crjax.coding import matrices
from crjax.coding.code_interface import Code

CODES = ("auto", "repetition", "cyclic")
MAX_AUTO_AMPLIFICATION = 300  # admits every cyclic group of up to 12 children


class Repetition(Code):
    """All children hold the same rows with weight 1, and their sums are simply added."""

    def matrix(self, children: int) -> np.ndarray:
        return np.ones((children, 1))

    def decode(self, matrix: np.ndarray, arrived: tuple[int, ...], timed_out: bool) -> np.ndarray:
        return np.bincount(arrived, minlength=len(matrix)).astype(float)


class AnyRows(Code):
    """Any n − s rows of the matrix combine to ones. It is the cyclic one, unless one is given."""

    def __init__(self, stragglers: int, matrix: np.ndarray | None = None) -> None:
        self._stragglers, self._matrix = stragglers, matrix

    def matrix(self, children: int) -> np.ndarray:
        if self._matrix is None:
            return matrices.cyclic_matrix(children, self._stragglers)
        return self._matrix

    def decode(self, matrix: np.ndarray, arrived: tuple[int, ...], timed_out: bool) -> np.ndarray:
        return np.bincount(arrived, matrices.decoding_row(matrix, arrived), len(matrix))


class Group:
    """`size` children that share some rows, of whom any `needed` suffice.

    Its `code` is asked only about that many children. This base class has the repetition code, so
    `needed` is 1. A larger `needed` adds up that many children's sums, which is exact only if the
    scheme's own `allocate` gives them different rows.
    """

    code: Code = Repetition()

    def __init__(self, size: int, needed: int = 1) -> None:
        self.size, self.needed = size, needed

    @cached_property
    def matrix(self) -> np.ndarray:
        """The paper's B: a row for each child, a column for each part of the group's rows."""
        return np.asarray(self.code.matrix(self.size))

    @cached_property
    def share(self) -> Fraction:
        """The largest share of the group's rows that one child gets."""
        return Fraction(1)

    @cached_property
    def amplification(self) -> float:
        """The factor by which decoding can magnify rounding error."""
        return 1.0


class CodedGroup(Group):
    """A group that is coded by a matrix: the cyclic one, unless another is given."""

    def __init__(self, size: int, stragglers: int, matrix: np.ndarray | None = None) -> None:
        super().__init__(size, size - stragglers)
        self.code = AnyRows(stragglers, matrix)
        self.share = Fraction(stragglers + 1, size) if matrix is None else largest_share(matrix)

    @cached_property
    def amplification(self) -> float:
        return matrices.amplification(self.matrix, self.needed)


def largest_share(matrix: np.ndarray) -> Fraction:
    """The largest share of the parts that one child holds."""
    return Fraction(int(np.count_nonzero(matrix, axis=1).max()), matrix.shape[1])


@lru_cache(maxsize=4096)
def _coefficients(group: Group, members: tuple[int, ...]) -> list[float]:
    """The factors by which the sums of these `needed` members add up to the group's sum."""
    return np.asarray(group.code.decode(group.matrix, members, False))[list(members)].tolist()


class ParentCode:
    """The code of one parent: its children, numbered from 0, divided into consecutive groups.

    `timed_out` says that the `deadline` has passed, and matters only to a custom code.
    """

    is_custom = False
    """Whether a user's `Code` decodes. The parent then tells the root its coefficients."""
    exact = True
    """False if the decoded sum depends on who has arrived, so that one decoding must serve for all
    of its pieces."""
    deadline: float | None = None

    def __init__(self, groups: Iterable[Group]) -> None:
        self.groups = tuple(groups)
        self.needed = sum(group.needed for group in self.groups)
        self.group_of: list[int] = []
        self.spans: list[range] = []
        for index, group in enumerate(self.groups):
            self.spans.append(range(len(self.group_of), len(self.group_of) + group.size))
            self.group_of += [index] * group.size
        self.size = len(self.group_of)

    def choose(self, ready: Iterable[int], timed_out: bool = False) -> list[int]:
        """The children in `ready` that decoding would use: the first that each group needs."""
        still_needed = [group.needed for group in self.groups]
        chosen = []
        for child in ready:
            if still_needed[self.group_of[child]]:
                still_needed[self.group_of[child]] -= 1
                chosen.append(child)
        return chosen

    def decode(self, ready: Sequence[int], timed_out: bool = False) -> dict[int, float] | None:
        """Coefficients for the first of `ready` that suffice, or None if they do not.

        The keys are sorted, so that a sum over them does not depend on who came first.
        """
        if len(ready) < self.needed or len(chosen := sorted(self.choose(ready))) < self.needed:
            return None
        by_child: dict[int, float] = {}
        for group, span in zip(self.groups, self.spans, strict=True):
            members = chosen[len(by_child) : len(by_child) + group.needed]
            coefficients = _coefficients(group, tuple(child - span.start for child in members))
            by_child.update(zip(members, coefficients, strict=True))
        return by_child

    def lacking(self, ready: Sequence[int], timed_out: bool = False) -> list[int]:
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
