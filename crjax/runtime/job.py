"""What the root hands a worker after its rows: the code, the tree, and how to run them."""

import importlib
import os
import sys
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from crjax.coding.minibatch import Sampler
from crjax.gradient.checks.agreement import LossFingerprint
from crjax.gradient.jaxprs import jax_settings
from crjax.gradient.kernel import Chunk
from crjax.gradient.layout import PyTree
from crjax.gradient.objective import Objective, OptimizerStep
from crjax.gradient.pickling import dump_code, load_code
from crjax.gradient.precompiled import Precompiled
from crjax.gradient.row_supply import HeldRows, ReadAhead, RowSupply
from crjax.gradient.source import source_of
from crjax.protocol.link import Plan
from crjax.runtime.shard_store import ShardStore
from crjax.simulation.delays import Delays


class JobCode(NamedTuple):
    """The part of a job that may need the user's modules."""

    objective: Objective | Precompiled | None = None  # None: the last job's, as it is compiled
    optimizer_step: OptimizerStep | None = None
    loss_fingerprint: LossFingerprint | None = None
    trial: tuple[np.ndarray, Chunk] | None = None  # with `reproducible`: a model and a group


@dataclass(frozen=True)
class Job:
    plan: Plan
    transport: str  # with "auto", mpi4jax where it works
    delays: Delays
    sampler: Sampler
    frozen_leaves: int
    timed: bool  # whether workers tell the root how long they compute
    settings: dict[str, Any]
    folders: list[str]  # where the caller finds its modules
    code: bytes  # pickled apart, so that a failure to load it is the user's and can be reported
    source: bytes | None  # likewise
    resumed: bool = False  # it is the worker's last job, on another tree

    @classmethod
    def make(cls, data: PyTree, **fields: Any) -> "Job":
        """A job with the caller's settings and source, and as yet without code."""
        folders = [os.path.abspath(folder) for folder in sys.path]
        source = dump_code(found, "source") if (found := source_of(data)) else None
        fields |= {"settings": jax_settings(), "folders": folders, "source": source}
        return cls(**fields, code=b"")

    def open(self) -> JobCode:
        for name, value in self.settings.items():
            jax.config.update(name, value)
        sys.path[:] = dict.fromkeys([*self.folders, *sys.path])  # the caller's copies first
        importlib.invalidate_caches()
        return load_code(self.code)

    def supply(self, shelf: ShardStore) -> RowSupply:
        """After `open`."""
        if self.source is None:
            return HeldRows(self.sampler, shelf.leaves, shelf.shard)
        source = load_code(self.source)
        source.check_same_here()
        return ReadAhead(self.sampler, source)
