"""The job of a collective, which brings a worker neither rows nor code."""

from dataclasses import dataclass, replace
from typing import Any

from crjax.loss.chunk_sizes import RowLimit, chunk_lengths
from crjax.loss.layout import Layout
from crjax.runtime.job import Job
from crjax.topology import Topology


def worker_lengths(topology: Topology, position: int, chunk_rows: int) -> list[int]:
    """The lengths of the chunks of the worker at this position."""
    usual, blocks = topology.usual_shards()[position - 1]
    return chunk_lengths(topology.sampler.max_rows(usual), RowLimit(chunk_rows), blocks=blocks)


@dataclass(frozen=True, kw_only=True)
class CollectiveJob(Job):
    """Tells a worker the vectors of the calls to come. The worker adds its own tree."""

    sum_layout: Layout
    chunk_rows: int

    def __getstate__(self) -> dict[str, Any]:
        no_tree: Any = None  # it may hold the program's own code
        return vars(self) | {"plan": replace(self.plan, tree=no_tree)}
