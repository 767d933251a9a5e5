"""The job of a collective, which brings a worker neither rows nor code."""

from dataclasses import dataclass, replace
from typing import Any

from crjax.loss.layout import Layout
from crjax.runtime.job import Job


@dataclass(frozen=True, kw_only=True)
class CollectiveJob(Job):
    """Tells a worker the vectors of the calls to come. The worker adds its own tree."""

    sum_layout: Layout
    chunk_rows: int

    def __getstate__(self) -> dict[str, Any]:
        no_tree: Any = None  # it may hold the program's own code
        return vars(self) | {"plan": replace(self.plan, tree=no_tree)}
