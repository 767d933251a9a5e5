"""The job of a collective, which brings a worker neither rows nor code."""

from dataclasses import dataclass, replace
from typing import Any

from crjax.gradient.layout import Layout
from crjax.gradient.row_supply import ReadAhead, RowSupply
from crjax.gradient.source import RowSource
from crjax.runtime.job import Job
from crjax.runtime.shard_store import ShardStore


@dataclass(frozen=True, kw_only=True)
class CollectiveJob(Job):
    """Tells a worker the vectors of the calls to come. The worker adds its own tree and source."""

    sum_layout: Layout
    chunk_rows: int
    own_source: RowSource | None = None

    @property
    def holds_rows(self) -> bool:
        return self.own_source is None

    def row_supply(self, store: ShardStore) -> RowSupply:
        if self.own_source:
            return ReadAhead(self.sampler, self.own_source)
        return super().row_supply(store)

    def __getstate__(self) -> dict[str, Any]:
        no_tree: Any = None  # it may hold the program's own code
        return vars(self) | {"plan": replace(self.plan, tree=no_tree)}
