"""A request for the sum over some blocks, and the parts into which a parent divides it."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from crjax.coding.placement import Work
from crjax.protocol.messages import Assignment, WorkReport
from crjax.protocol.payload import Payload


@dataclass(eq=False)
class Part:
    """What one child is asked for. Either its answer counts, or all of its replacements do."""

    child: int
    assignment: Assignment
    created: float
    computing: float  # the seconds that its slowest rank should need
    main: bool  # the child's share of the round's own assignment, and no rescue
    failed: frozenset[int] = frozenset()  # the children that were asked for these blocks before
    request_id: int | None = None  # once the child has been asked
    payload: Payload | None = None
    report: WorkReport | None = None
    expected: float | None = None  # set once only a few children are still awaited
    due: float | None = None
    replacements: list["Part"] = field(default_factory=list)
    rescued: bool = False
    settled: bool = False

    def has(self, piece: int) -> bool:
        """Whether this piece of the answer is here. The last one needs the report too."""
        if self.payload is None or piece >= self.payload.usable:
            return False
        return self.report is not None or piece < len(self.payload.pieces) - 1

    def piece(self, index: int) -> np.ndarray:
        assert self.payload
        return self.payload.piece(index)

    def cover(self, piece: int) -> list["Part"] | None:
        """Parts that have this piece, and hold each of this one's blocks exactly once."""
        if self.has(piece):
            return [self]
        return cover(self.replacements, piece) if self.replacements else None


def cover(parts: list[Part], piece: int) -> list[Part] | None:
    """`Part.cover` for all of `parts`, or None while any of them lacks the piece."""
    found = []
    for part in parts:
        if (some := part.cover(piece)) is None:
            return None
        found += some
    return found


def with_replacements(parts: list[Part]) -> Iterator[Part]:
    """The parts, each followed by those that were requested in its place."""
    for part in parts:
        yield part
        yield from with_replacements(part.replacements)


def work_report(parts: list[Part], piece: int, own: Work) -> WorkReport:
    """The report of a node's sum over `parts`, whose last piece this is, and its `own` work."""
    used = cover(parts, piece) or []
    reports = [part.report for part in used if part.report]
    rescued = {part.child for part in with_replacements(parts) if part.rescued}
    rescued.update(*(report.rescued for report in reports))
    if used == parts and all(report.work is None for report in reports):
        return WorkReport(None, tuple(sorted(rescued)))
    work = dict(own)
    for part, report in zip(used, reports, strict=True):
        for rank, blocks in (report.work or part.assignment.work).items():
            work[rank] = work.get(rank, ()) + blocks
    return WorkReport(work, tuple(sorted(rescued)))
