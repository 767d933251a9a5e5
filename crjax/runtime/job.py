"""What the root sends a worker after its rows: the code, the tree, and how to run them."""

import importlib
import os
import sys
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import numpy as np

from crjax.coding.minibatch import Sampler
from crjax.gradient.checks.agreement import LossFingerprint
from crjax.gradient.jaxprs import jax_settings
from crjax.gradient.kernel import Chunk
from crjax.gradient.layout import Layout
from crjax.gradient.objective import Objective, OptimizerStep
from crjax.gradient.pickling import load_code
from crjax.gradient.precompiled import Precompiled
from crjax.gradient.row_supply import HeldRows, ReadAhead, RowSupply
from crjax.protocol.node import Nodes
from crjax.protocol.plan import Plan
from crjax.runtime.shard_store import ShardStore
from crjax.simulation.delays import Delays
from crjax.topology import Topology


class JobCode(NamedTuple):
    """The part of a job that may need the user's modules."""

    objective: Objective | Precompiled | None = None  # None: the last job's, as it is compiled
    optimizer_step: OptimizerStep | None = None
    loss_fingerprint: LossFingerprint | None = None
    trial: tuple[np.ndarray, Chunk] | None = None  # with `reproducible`: a model and a group


@dataclass(frozen=True, kw_only=True)
class Job:
    """A worker's last upload, which says what to compute with the rows that came before it."""

    plan: Plan
    nodes: Nodes
    sampler: Sampler
    frozen_leaves: int
    """How many frozen arrays the loss takes."""
    code: bytes = b""
    """A `JobCode`, pickled apart so that a failure to load it can be reported as the user's."""
    source: bytes | None = None
    """The source, pickled in the same way, if the workers read their rows themselves."""
    transport: str = "mpi4py"
    """With "auto", mpi4jax where it works."""
    delays: Delays = field(default_factory=Delays)
    scheme_workers: int = 0
    """Those of the full scheme, which the delays are made for. The job may have fewer ranks."""
    timed: bool = False
    """Whether workers tell the root how long they compute."""
    settings: dict[str, object] = field(default_factory=jax_settings)
    """The caller's JAX settings."""
    module_path: list[str] = field(default_factory=lambda: [*map(os.path.abspath, sys.path)])
    """Where the caller finds its modules."""

    @property
    def holds_rows(self) -> bool:
        """Whether a worker has its shard in memory, and does not read from a source."""
        return self.source is None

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
        source = load_code(self.source)
        source.check_same_here()
        return ReadAhead(self.sampler, source)


def plan_for(
    topology: Topology, *, model: Layout, sum_layout: Layout, networked: bool, binned: bool = False
) -> Plan:
    """The plan of a job on real ranks. It is `networked` if some of them do not share memory."""
    nodes = topology.scheme.nodes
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
    return replace(plan, ranks_by_position=topology.ranks, units=topology.sampler.units)
