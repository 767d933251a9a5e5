"""When the root compiles the kernel for all its workers, at the start and after a heal."""

from collections.abc import Callable
from functools import cache

import jax

from crjax.gradient.checks.agreement import LossFingerprint
from crjax.gradient.pickling import dump_code
from crjax.gradient.precompiled import Precompiled, begin_compiling
from crjax.gradient.prepared import PreparedProblem
from crjax.host import machine
from crjax.runtime.job import JobCode
from crjax.topology import Topology


def may_share(prepared: PreparedProblem) -> bool:
    """Another host may have another kind of CPU, and a shared kernel weighs row by row."""
    problem = prepared.problem
    on_one_cpu = machine.all_share_memory() and jax.default_backend() == "cpu"
    uneven = not (prepared.objective.prefers_even and problem.sampler.full_batch)
    return (
        on_one_cpu
        and not problem.scheme.nodes.uses_collectives
        and (uneven or problem.loss.traits.pure)
    )


class JobCodeCache:
    """A job's pickled code, for every tree on which it runs.

    Args:
        compiled: waits for the kernel that takes the place of the code's objective, if the root
            is compiling one.
        recompile: whether the root may compile a kernel of its own for a healed tree.
    """

    def __init__(
        self,
        prepared: PreparedProblem,
        code: JobCode,
        *,
        compiled: Callable[[], Precompiled] | None = None,
        recompile: bool,
    ) -> None:
        self._objective, self._code = prepared.objective, code
        self._first = cache(
            lambda: dump_code(code._replace(objective=compiled()) if compiled else code)
        )
        if not compiled:
            self._first()  # now, since the program may go on to change what the loss refers to
        self._loss_fingerprint: LossFingerprint | None = None
        if recompile and may_share(prepared):
            self._loss_fingerprint = code.loss_fingerprint or LossFingerprint.of(
                prepared.objective, None, prepared.data
            )
            self._lengths = prepared.common_kernel().lengths
        self._by_lengths: dict[tuple[int, ...], bytes] = {}

    def for_tree(self, prepared: PreparedProblem, topology: Topology) -> bytes:
        """The first is right for any shard. Another has chunks that suit these, ready compiled."""
        if (
            not self._loss_fingerprint
            or (kernel := prepared.common_kernel(topology)).lengths == self._lengths
        ):
            return self._first()
        if (key := (*kernel.lengths,)) not in self._by_lengths:
            # A new trace would pick up whatever the program has changed since the job began.
            same = not self._loss_fingerprint.mismatch(
                self._objective, None, prepared.problem.frozen_leaves
            )
            compiled = same and begin_compiling(kernel, prepared.data, most_threads=1)
            code = compiled and JobCode(compiled(), trial=self._code.trial)
            self._by_lengths[key] = dump_code(code) if code else self._first()
        return self._by_lengths[key]
