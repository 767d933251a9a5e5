"""The factory of HedgedReduce's nodes."""

from collections.abc import Collection, Mapping

from crjax.coding.placement import Work, primary_blocks
from crjax.coding.tree import Tree
from crjax.protocol.buffers import Allocate, aligned_empty
from crjax.protocol.hedged.root import HedgedRoot
from crjax.protocol.hedged.worker import HedgedWorker
from crjax.protocol.node import (
    Arithmetic,
    Link,
    Nodes,
    RootNode,
    Submit,
    WorkerNode,
    WorkSummary,
    run_now,
)
from crjax.protocol.plan import Plan


class HedgedNodes(Nodes):
    """HedgedReduce's nodes. `first_work` replaces the even shares with which a job begins."""

    chooses_routes = True

    def __init__(self, first_work: Work | None = None) -> None:
        self._first_work = first_work

    def root(
        self, link: Link, plan: Plan, submit: Submit = run_now, allocate: Allocate = aligned_empty
    ) -> RootNode:
        workers = range(1, plan.tree.workers + 1)
        work = self._first_work or {position: primary_blocks(position) for position in workers}
        return HedgedRoot(link, plan, work, submit, allocate)

    def worker(self, link: Link, plan: Plan, arithmetic: Arithmetic) -> WorkerNode:
        return HedgedWorker(link, plan)

    def workers_used(
        self, tree: Tree, missing: Collection[int], decodings: Mapping[int, Mapping[int, float]]
    ) -> list[int]:
        return [position for position in range(1, tree.workers + 1) if position not in missing]

    def usual_blocks(self, position: int) -> tuple[int, ...]:
        return primary_blocks(position)

    def repeating(self, summary: WorkSummary) -> Nodes:
        return HedgedNodes(summary.work)
