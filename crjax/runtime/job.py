"""What the root sends a worker after its rows: the code, the tree, and how to run them."""

import hashlib
import importlib
import os
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import numpy as np

from crjax.coding.placement import mean_block_rows
from crjax.errors import Disagreement
from crjax.loss.chunks import Chunk
from crjax.loss.jaxprs import jax_settings
from crjax.loss.kernel import Kernel
from crjax.loss.layout import Layout
from crjax.loss.mesh import WorkerMesh
from crjax.loss.pickling import load_code
from crjax.loss.program import Program
from crjax.loss.traced_function import PICKLED_LOSS_ADVICE
from crjax.protocol.node import Nodes
from crjax.protocol.plan import Plan
from crjax.rows.identity import SAME_ROWS_ADVICE, DataIdentity, RowSummary, summary_of
from crjax.rows.sampler import Sampler
from crjax.rows.supply import HeldRows, ReadAhead, RowSupply
from crjax.runtime.allreduce_update import WorkerUpdate
from crjax.runtime.shard_store import ShardStore, StoreUpdate
from crjax.simulation.delays import Delays
from crjax.topology import Topology


class Trial(NamedTuple):
    """A model and a chunk that every worker computes, for what a program does not fix.

    Under `reproducible` that is the rounding, and for a pickled loss the Python code that it calls.
    """

    model: np.ndarray
    chunk: Chunk
    expected: RowSummary | None = None  # for a pickled loss: the caller's `summary`
    tolerance: float = 0.0

    def summary(self, kernel: Kernel) -> RowSummary:
        """A few numbers that stand for the chunk's sum."""
        parts = kernel.row_sum(kernel.load(self.model), np.uint32(0), *self.chunk)
        return summary_of([np.concatenate(parts, axis=None)[:-1]])

    def run(self, kernel: Kernel) -> bytes | None:
        """On a worker: raise unless it gets what is expected. Binned sums give a digest."""
        if self.expected and not self.expected.matches(self.summary(kernel), self.tolerance):
            raise Disagreement(
                f"the loss gets other results from the same rows. {PICKLED_LOSS_ADVICE}"
            )
        if not kernel.shapes.binned:
            return None
        chunks = [self.chunk] * 2  # twice, to compile the addition too
        total = kernel.run(kernel.load(self.model), 0, chunks)
        assert total
        return hashlib.sha256(
            b"".join(hashlib.sha256(x.data).digest() for x in total.parts)
        ).digest()


class JobCode(NamedTuple):
    """The part of a job that stays the same on every tree."""

    program: Program
    update: WorkerUpdate | None
    trial: Trial | None


@dataclass(frozen=True, kw_only=True)
class Job:
    """A worker's last upload, which says what to compute with the rows that came before it."""

    plan: Plan
    nodes: Nodes
    sampler: Sampler
    scheme_workers: int
    """Those of the full scheme, which the delays are made for. The job may have fewer ranks."""
    frozen_leaves: int
    """How many frozen arrays the loss takes."""
    mesh: WorkerMesh = field(default_factory=WorkerMesh)
    code: bytes = b""
    """A `JobCode`, pickled apart since it may need `module_path`. Empty if the worker has it."""
    source: bytes | None = None
    """The source and its `DataIdentity`, pickled likewise, if workers read their own rows."""
    script_data: DataIdentity | None = None
    """Under a launcher: what the script has passed as data on rank 0."""
    transport: str = "mpi4py"
    """With "auto", mpi4jax where it works."""
    delays: Delays = field(default_factory=Delays)
    timed: bool = False
    """Whether workers tell the root how long they compute."""
    reports_compiled: bool = False
    """Whether workers send the caller what they have compiled, in the job's first round."""
    settings: dict[str, object] = field(default_factory=jax_settings)
    """The caller's JAX settings."""
    module_path: list[str] = field(default_factory=lambda: [*map(os.path.abspath, sys.path)])
    """Where the caller finds its modules."""

    def reaches(self, rank: int) -> bool:
        """Whether rounds get to this worker, although some ranks may be absent."""
        return self.nodes.chooses_routes or self.plan.reaches(rank)

    def load_code(self) -> JobCode:
        """On a worker: adopt the caller's settings and module path, and unpickle the code."""
        for name, value in self.settings.items():
            jax.config.update(name, value)
        sys.path[:] = dict.fromkeys([*self.module_path, *sys.path])  # the caller's copies first
        importlib.invalidate_caches()
        return load_code(self.code)

    def row_supply(self, store: ShardStore) -> RowSupply:
        """On a worker, after `load_code`: where it finds the rows of a step."""
        if self.source is None:
            return HeldRows(self.sampler, store.leaves, store.shard)
        source, identity = load_code(self.source)
        if part := identity.difference(source.as_columns()):
            raise Disagreement(f"{part} is not what the caller has read. {SAME_ROWS_ADVICE}")
        return ReadAhead(self.sampler, source)


Upload = Job | StoreUpdate | Callable[[], object]
"""What the root can send a worker for its next job. The worker calls a function at once."""


def plan_for(
    topology: Topology,
    *,
    model: Layout,
    sum_layout: Layout,
    chunk_lengths: Sequence[int],
    networked: bool,
    binned: bool = False,
) -> Plan:
    """The plan of a job on real ranks. It is `networked` if some of them do not share memory."""
    nodes, sampler = topology.scheme.nodes, topology.sampler
    plan = Plan.make(
        topology.scheme.tree,
        dtype=model.dtype,
        model_segments=model.segments,
        sum_segments=sum_layout.segments,
        networked=networked,
        binned=binned,
        labelled=not nodes.uses_collectives,
        routed=nodes.chooses_routes,
    )
    return replace(
        plan,
        ranks_by_position=topology.ranks,
        units=sampler.units,
        block_rows=mean_block_rows(topology.scheme.workers, sampler.units, sampler.size),
        chunk_lengths=chunk_lengths,
    )
