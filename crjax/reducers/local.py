"""Gradients from a scheme's nodes in one process, with no MPI: for tests and notebooks."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from crjax.coding.tree import Decodings
from crjax.errors import TooManyStragglers, name_ranks
from crjax.loss.prepared import PreparedProblem, prepare
from crjax.loss.problem import Problem
from crjax.options import ProblemOptions, takes
from crjax.protocol.buffers import Segments, as_floats
from crjax.protocol.local_round import run_local_round
from crjax.protocol.node import WorkSummary
from crjax.protocol.plan import Plan
from crjax.pytrees import PyTree
from crjax.reducers.call_arguments import checked_missing, checked_step
from crjax.reducers.reducer import Round
from crjax.reducers.round_checks import check_round
from crjax.rows.supply import RowSupply
from crjax.schemes import Scheme


class LocalReducer:
    """Runs rounds in this process. It is the function that `coded_value_and_grad` returns."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.scheme = problem, problem.scheme
        self.rows, self.groups, self.keys = problem.rows, problem.groups, problem.keys
        self.used: tuple[int, ...] = ()
        """The workers whose gradients went into the latest result."""
        self._prepared: PreparedProblem | None = None

    def __call__(
        self,
        params: PyTree,
        missing: Iterable[int] = (),
        step: int | None = None,
        *,
        state: PyTree = None,
    ) -> tuple[PyTree, PyTree]:
        """The loss and its gradient, where the ranks in `missing` never answer."""
        ranks = checked_missing(missing, self.scheme.workers)
        step = checked_step(step, self.problem, function="f", made_by="coded_value_and_grad")
        self.problem.loss.require("state", state)
        round = self.run_round(params, step, state, missing=ranks)
        round.prepared.check_if_due(params, step, state)
        return round.prepared.value_and_grad(round.sums)

    def prepare(self, params: PyTree, state: PyTree = None) -> PreparedProblem:
        prepared = prepare(self.problem, params, state, earlier=self._prepared, one_process=True)
        if prepared is not self._prepared:
            problem, objective = prepared.problem, prepared.objective
            program = prepared.traced.program(prepared.shapes)
            self._prepared, self.scheme = prepared, problem.scheme
            self._kernel = program.kernel(problem.frozen_leaves)
            plan = Plan.make(
                self.scheme.tree,
                dtype=objective.dtype,
                model_segments=[slice(0, 1)],  # the kernel takes the real model directly
                sum_segments=objective.sum_layout.segments,
                networked=False,
                binned=problem.reproducible,
            )
            self._plan = replace(plan, small=True, units=problem.sampler.units)
        return prepared

    def run_round(
        self,
        params: PyTree,
        step: int,
        state: PyTree = None,
        missing: Iterable[int] = (),
        summary: WorkSummary | None = None,
        decodings: Decodings | None = None,
    ) -> Round:
        """Run one round.

        Args:
            missing: the ranks that never answer.
            summary: who is to compute which blocks, as a simulation has found.
            decodings: those of a custom code, as a simulation has found them.
        """
        prepared, plan = self.prepare(params, state), self._plan
        problem, nodes = prepared.problem, self.scheme.nodes
        missing = set(missing)
        decodings = decodings or self._decodings(missing)
        workers = nodes.workers_used(self.scheme.tree, missing, decodings)
        if is_custom := self.scheme.has_custom_code:  # it may count the workers that it leaves out
            plan = replace(plan, tree=plan.tree.decoding_as(decodings))
        leaves = self._kernel.load(prepared.objective.pack(params, problem.sent(state)))
        supply = RowSupply(problem.sampler, prepared.data)

        def compute(rank: int, blocks: tuple[int, ...] | None) -> Segments:
            shard = problem.shards[rank]
            if blocks is not None:
                shard = problem.sampler.shard_of_blocks(blocks, self.scheme.workers)
            gradient = self._kernel.run(leaves, step, self._kernel.chunks(supply.pick(step, shard)))
            assert gradient is not None
            return gradient

        result = run_local_round(
            nodes.repeating(summary) if summary else nodes,
            plan,
            workers=workers,
            compute=compute,
        )
        sums = result.sums
        if self._plan.binned:
            sums = as_floats(sums, np.empty(len(sums), self._plan.dtype))
        self.used = tuple(result.used)
        metrics = check_round(
            prepared,
            step=step,
            sums=sums,
            summary=summary or result.summary,
            decodings=decodings if is_custom else None,
        )
        return Round(prepared, sums, self.used, metrics)

    def _decodings(self, missing: set[int]) -> Decodings:
        """`tree.decodings(missing)`, or an error if the root cannot do without those ranks."""
        decodings = self.scheme.tree.decodings(missing)
        if 0 not in decodings:
            silent = [child for child in self.scheme.children(0) if child not in decodings]
            fix = "Use a scheme with more stragglers."
            if self.scheme.has_custom_code:
                self.scheme.tree.decodings(())  # it raises if the code never decodes
                fix = "Use a code with more copies, or one that is not exact."
            if missing.issuperset(self.scheme.children(0)):
                fix = "Under every scheme, one of the root's children has to answer."
            raise TooManyStragglers(
                f"Without {name_ranks(missing)} the root does not hear from {name_ranks(silent)}, "
                f"and {self.scheme} cannot cover for that. {fix}"
            )
        return decodings


@takes(ProblemOptions)
def coded_value_and_grad(
    loss_fn: Callable[..., PyTree], data: PyTree, scheme: Scheme, **options: Any
) -> LocalReducer:
    """Like `jax.value_and_grad` of the mean loss, computed by the scheme's nodes in this process.

    Worker i sends Σⱼ wᵢⱼ ∇ℓ(θ, rowⱼ) over its shard, plus what it decodes from its children. The
    weights that reach the root add up to 1 for every row.

    Args:
        loss_fn: `loss_fn(params, batch)` gives the batch's mean loss, one loss per row, or a
            `Weighted`. With a parameter named `keys` it gets one PRNG key a row, fixed by (seed,
            step, row); with one named `step` and no default, the step. One named `train` or
            `training` keeps its default, or gets True if it has none.
        data: a pytree of arrays with the same first dimension, or a `Source`.
        scheme: who computes what, and how each parent decodes.
        **options: those of `crjax.options.ProblemOptions`.

    Returns:
        `f(params, missing=(), step=None, state=None)`, which is over `f.rows(step)` in the groups
        `f.groups(step)`. It needs `step` if there is a `batch_size`, or if the loss takes `keys` or
        `step`. `state` is like `frozen`, but may change from call to call. A parent that cannot
        decode without the ranks in `missing` is missing too; if the root cannot, it raises
        `TooManyStragglers`.

    Examples:
        >>> import crjax, numpy as np
        >>> scheme = crjax.CodedReduce(fanout=2, depth=2, stragglers=1)
        >>> f = crjax.coded_value_and_grad(lambda w, x: (w - x) ** 2, np.arange(5.0), scheme)
        >>> loss, gradient = f(0.0, missing=[1, 6])
        >>> print(loss, gradient, f.used)
        6.0 -4.0 (2, 5)
    """
    return LocalReducer(Problem(loss_fn, data, scheme, **options))
