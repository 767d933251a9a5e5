"""A request for the sum over some blocks, and the parts into which a parent divides it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from crjax.coding.placement import Work
from crjax.protocol.link import Incoming


class Assignment(NamedTuple):
    """Who in a subtree computes which blocks, and what the root believes of their speeds."""

    work: Work
    slowdowns: dict[int, float]


class WorkReport(NamedTuple):
    """How a sum came about."""

    work: Work | None  # None: as ordered
    rescued: tuple[int, ...]  # the ranks whose blocks were asked of others too


@dataclass(eq=False)
class Part:
    """What one child is asked for. Either its answer counts, or all of its replacements do."""

    child: int
    order: Assignment
    created: float
    computing: float  # the seconds that its slowest rank should need
    main: bool  # the child's share of the round's own order, and no rescue
    failed: frozenset[int] = frozenset()  # the children that were asked for these blocks before
    ticket: int | None = None  # once the child has been asked
    stream: Incoming | None = None
    account: WorkReport | None = None
    expected: float | None = None  # set once only a few children are still awaited
    due: float | None = None
    replacements: list["Part"] = field(default_factory=list)
    rescued: bool = False
    settled: bool = False

    def has(self, piece: int) -> bool:
        if self.stream is None or piece >= self.stream.whole:
            return False
        return self.account is not None or piece < len(self.stream.pieces) - 1

    def piece(self, index: int) -> np.ndarray:
        assert self.stream
        return self.stream.piece(index)

    def cover(self, piece: int) -> list["Part"] | None:
        """Parts that have this piece, and hold each of this one's blocks exactly once."""
        if self.has(piece):
            return [self]
        return cover(self.replacements, piece) if self.replacements else None


def cover(parts: list[Part], piece: int) -> list[Part] | None:
    found = []
    for part in parts:
        if (some := part.cover(piece)) is None:
            return None
        found += some
    return found


def with_replacements(parts: list[Part]) -> Iterator[Part]:
    for part in parts:
        yield part
        yield from with_replacements(part.replacements)


def work_report(parts: list[Part], piece: int, own: Work) -> WorkReport:
    """The account of a node's sum over `parts`, whose last piece this is, and its `own` work."""
    used = cover(parts, piece) or []
    accounts = [part.account for part in used if part.account]
    rescued = {part.child for part in with_replacements(parts) if part.rescued}
    rescued.update(*(account.rescued for account in accounts))
    if used == parts and all(account.work is None for account in accounts):
        return WorkReport(None, tuple(sorted(rescued)))
    work = dict(own)
    for part, account in zip(used, accounts, strict=True):
        for rank, blocks in (account.work or part.order.work).items():
            work[rank] = work.get(rank, ()) + blocks
    return WorkReport(work, tuple(sorted(rescued)))
