"""What the root hands a worker after its rows: the code, the tree, and how to run them."""

import importlib
import os
import sys
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from crjax.checks.agreement import Witness
from crjax.coding.minibatch import Sampler
from crjax.collective.pickling import dump_code, load_code
from crjax.collective.shelf import Shelf
from crjax.delays import Delays
from crjax.gradient.kernel import Chunk
from crjax.gradient.layout import PyTree
from crjax.gradient.objective import Objective, Stepper
from crjax.gradient.precompiled import Precompiled
from crjax.gradient.source import source_of
from crjax.gradient.supply import HeldRows, ReadAhead, Supply
from crjax.gradient.traces import jax_settings
from crjax.protocol.link import Plan


class Code(NamedTuple):
    """The part of a job that may need the user's modules."""

    objective: Objective | Precompiled | None = None  # None: the last job's, as it is compiled
    stepper: Stepper | None = None
    witness: Witness | None = None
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

    def open(self) -> Code:
        for name, value in self.settings.items():
            jax.config.update(name, value)
        sys.path[:] = dict.fromkeys([*self.folders, *sys.path])  # the caller's copies first
        importlib.invalidate_caches()
        return load_code(self.code)

    def supply(self, shelf: Shelf) -> Supply:
        """After `open`."""
        if self.source is None:
            return HeldRows(self.sampler, shelf.leaves, shelf.shard)
        source = load_code(self.source)
        source.check_same_here()
        return ReadAhead(self.sampler, source)
