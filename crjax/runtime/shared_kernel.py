"""Decides when the root compiles one kernel for all its workers, at the start and after a heal."""

from collections.abc import Callable
from functools import cache

import jax

from crjax.gradient.checks.agreement import LossFingerprint
from crjax.gradient.kernel import Kernel
from crjax.gradient.pickling import dump_code
from crjax.gradient.precompiled import Precompiled, begin_compiling
from crjax.gradient.prepared import PreparedProblem
from crjax.runtime.job import JobCode
from crjax.topology import Topology


def may_share(prepared: PreparedProblem) -> bool:
    """Whether a kernel that the root compiles would suit workers on its own host."""
    problem = prepared.problem
    if jax.default_backend() != "cpu" or problem.scheme.nodes.uses_collectives:
        return False
    # A shared kernel takes a weight for each row. A worker's own is faster if it can do with one.
    own_is_faster = prepared.objective.prefers_one_weight and problem.sampler.full_batch
    return problem.loss.properties.pure or not own_is_faster


class JobCodeCache:
    """A job's pickled code, for every tree on which the job runs.

    Args:
        compiled: waits for the kernel that takes the place of the code's objective, if the root
            is compiling one.
        recompile: whether the root may compile another kernel for a healed tree.
    """

    def __init__(
        self,
        prepared: PreparedProblem,
        code: JobCode,
        *,
        compiled: Callable[[], Precompiled] | None = None,
        recompile: bool,
    ) -> None:
        self.trial = code.trial
        self._original = cache(
            lambda: dump_code(code._replace(objective=compiled()) if compiled else code)
        )
        if not compiled:
            self._original()  # now, since the program may later change what the loss refers to
        self._loss_fingerprint: LossFingerprint | None = None
        if recompile and may_share(prepared):
            self._loss_fingerprint = code.loss_fingerprint or LossFingerprint.of(
                prepared.objective, None, prepared.data
            )
            self._original_lengths = prepared.common_kernel().lengths
        self._by_lengths: dict[tuple[int, ...], bytes] = {}

    def for_tree(self, prepared: PreparedProblem, topology: Topology) -> bytes:
        """The code for this tree.

        The original code is correct for any shard. If this tree's shards are better served by
        other chunk lengths, the root compiles a kernel for those where it may.
        """
        if not self._loss_fingerprint:
            return self._original()
        kernel = prepared.common_kernel(topology)
        if kernel.lengths == self._original_lengths:
            return self._original()
        if (lengths := tuple(kernel.lengths)) not in self._by_lengths:
            self._by_lengths[lengths] = self._recompiled(prepared, kernel) or self._original()
        return self._by_lengths[lengths]

    def _recompiled(self, prepared: PreparedProblem, kernel: Kernel) -> bytes | None:
        assert self._loss_fingerprint
        # A new trace would pick up whatever the program has changed since the job began.
        frozen = prepared.problem.frozen_leaves
        if self._loss_fingerprint.mismatch(prepared.objective, None, frozen):
            return None
        compiled = begin_compiling(kernel, prepared.data, most_threads=1)
        return dump_code(JobCode(compiled(), trial=self.trial)) if compiled else None
