"""CR.Execute in one process, with no MPI: for tests and notebooks."""

import math
import time
from collections.abc import Callable, Collection, Iterable
from functools import partial
from typing import Any

import numpy as np

from crjax.coding.allocation import Shard
from crjax.coding.balance import balance
from crjax.coding.placement import Placement
from crjax.errors import TooManyStragglers, name_ranks
from crjax.gradient.layout import PyTree
from crjax.gradient.objective import OptimizerStep
from crjax.gradient.prepared import PreparedProblem, prepare
from crjax.gradient.problem import Problem
from crjax.gradient.row_supply import RowSupply
from crjax.protocol.buffers import Segments, as_floats, combine
from crjax.protocol.hedged import Outcome
from crjax.runtime.call_arguments import checked_missing, checked_step
from crjax.runtime.reducer import Round
from crjax.runtime.round_checks import check_round
from crjax.schemes import Scheme


class LocalReducer:
    """What `coded_value_and_grad` returns."""

    now = staticmethod(time.perf_counter)

    def __init__(self, problem: Problem) -> None:
        self.problem, self.scheme = problem, problem.scheme
        self.rows, self.groups, self.keys = problem.rows, problem.groups, problem.keys
        self.used: tuple[int, ...] = ()
        """The workers whose gradients went into the latest result."""
        self._prepared: PreparedProblem | None = None

    def __call__(
        self, params: PyTree, missing: Iterable[int] = (), step: int = 0, *, state: PyTree = None
    ) -> tuple[Any, PyTree]:
        """The loss and its gradient, where the ranks in `missing` never answer."""
        ranks = checked_missing(missing, self.scheme.workers)
        step = checked_step(step, function="f", made_by="coded_value_and_grad")
        self.problem.loss.require("state", state)
        round = self.reduce(params, step, state, missing=ranks)
        return round.prepared.value_and_grad(round.sums)

    def prepare(
        self, params: PyTree, state: PyTree = None, optimizer_step: OptimizerStep | None = None
    ) -> PreparedProblem:
        prepared = prepare(self.problem, params, state, earlier=self._prepared, one_process=True)
        if prepared is not self._prepared:
            self._prepared, self._kernel = prepared, prepared.common_kernel()
        return prepared

    def reduce(
        self,
        params: PyTree,
        step: int,
        state: PyTree = None,
        optimizer_step: OptimizerStep | None = None,
        missing: Iterable[int] = (),
    ) -> Round:
        decodings = self._decodings(set(missing))
        if self.scheme.hedged:
            return self.replay(params, step, state, self._outcome(decodings))
        used = [0]
        for rank in used:
            used.extend(decodings[rank])
        prepared = self.prepare(params, state)
        own = self._gradients(prepared, params, step, state)
        messages: dict[int, np.ndarray] = {}
        for rank in reversed(used):
            terms = [(1.0, own(self.problem.shards[rank]))] if rank else []
            terms += [(factor, messages.pop(child)) for child, factor in decodings[rank].items()]
            messages[rank] = combine(terms, np.empty_like(terms[0][1]))
        return self._round(prepared, messages[0], used[1:], step, None)

    def replay(self, params: PyTree, step: int, state: PyTree, outcome: Outcome) -> Round:
        """A round of HedgedReduce in which the ranks compute what `outcome` says."""
        prepared = self.prepare(params, state)
        own, tree = self._gradients(prepared, params, step, state), self.scheme.tree

        def subtree_sum(rank: int) -> np.ndarray:
            blocks = sorted(outcome.work.get(rank, ()))
            message = own(self.problem.sampler.shard_of_blocks(blocks, tree.workers))
            for child in tree.children(rank):
                combine([(1, message), (1, subtree_sum(child))], message)
            return message

        return self._round(prepared, subtree_sum(0), sorted(outcome.work), step, outcome)

    def _round(
        self,
        prepared: PreparedProblem,
        sums: np.ndarray,
        used: list[int],
        step: int,
        outcome: Outcome | None,
    ) -> Round:
        if self.problem.reproducible:
            sums = as_floats(sums, np.empty(len(sums), prepared.objective.dtype))
        self.used = tuple(used)
        return Round(prepared, sums, self.used, check_round(prepared, step, sums, outcome))

    def _outcome(self, answering: Collection[int]) -> Outcome:
        """The blocks of those that do not answer, or whose parent does not, go to the others."""
        tree, heard = self.scheme.tree, [0]
        for rank in heard:
            heard += [child for child in tree.children(rank) if child in answering]
        silent = dict.fromkeys(self.problem.shards.keys() - heard, math.inf)
        return Outcome(balance(dict(enumerate(Placement.of(tree).holders)), silent), (), [])

    def _gradients(
        self, prepared: PreparedProblem, params: PyTree, step: int, state: PyTree
    ) -> Callable[[Shard], np.ndarray]:
        model = prepared.objective.pack(params, self.problem.sent(state))
        return partial(self._own_gradient, prepared.data, model, step)

    def _own_gradient(self, data: PyTree, model: Segments, step: int, own: Shard) -> np.ndarray:
        picked = RowSupply(self.problem.sampler, data).pick(step, own)
        message = self._kernel.run(model, step, self._kernel.chunks(picked))
        assert message is not None
        return np.concatenate(message.parts)

    def _decodings(self, missing: set[int]) -> dict[int, dict[int, float]]:
        decodings = self.scheme.tree.decodings(missing)
        if 0 not in decodings:
            silent = [child for child in self.scheme.children(0) if child not in decodings]
            fix = "Use a scheme with more stragglers."
            if missing.issuperset(self.scheme.children(0)):
                fix = "Under every scheme, one of the root's children has to answer."
            raise TooManyStragglers(
                f"Without {name_ranks(missing)} the root does not hear from {name_ranks(silent)}, "
                f"and {self.scheme} cannot cover for that. {fix}"
            )
        return decodings


def coded_value_and_grad(
    loss_fn: Callable[..., Any],
    data: PyTree,
    scheme: Scheme,
    *,
    batch_size: int | None = None,
    seed: int = 0,
    has_aux: bool = False,
    check_loss: bool = True,
    group_size: int | None = None,
    frozen: PyTree = None,
    sampling: str | None = None,
    reproducible: bool = False,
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
        batch_size: rows in a step; by default all of them.
        seed: for minibatches and keys.
        has_aux: the loss returns (loss, aux), where aux holds means or values per row.
        check_loss: refuse a loss that is not a mean over independent rows.
        group_size: the loss gets so many rows at a time, and may mix them. The objective is the
            mean of the groups' losses, by their rows.
        frozen: a pytree that the loss gets as `frozen`, traced and with no gradient.
        sampling: "random", the default, draws each batch anew. "epochs" takes every row once in
            ⌈rows / batch_size⌉ steps, and then again in another order.
        reproducible: the same bits for every scheme, number of workers and set of stragglers. Rows
            go in groups of `group_size`, or of about √batch_size.

    Returns:
        `f(params, missing=(), step=0, state=None)`, which is over `f.rows(step)` in the groups
        `f.groups(step)`. `state` is like `frozen`, but may change from call to call. A parent that
        cannot decode without the ranks in `missing` is missing too; if the root cannot, it raises
        `TooManyStragglers`.

    Examples:
        >>> import crjax, numpy as np
        >>> scheme = crjax.CodedReduce(fanout=2, depth=2, stragglers=1)
        >>> f = crjax.coded_value_and_grad(lambda w, x: (w - x) ** 2, np.arange(5.0), scheme)
        >>> loss, gradient = f(0.0, missing=[1, 6])
        >>> print(loss, gradient, f.used)
        6.0 -4.0 (2, 5)
    """
    problem = Problem(
        loss_fn,
        data,
        scheme,
        batch_size=batch_size,
        seed=seed,
        has_aux=has_aux,
        check_loss=check_loss,
        group_size=group_size,
        frozen=frozen,
        sampling=sampling,
        reproducible=reproducible,
    )
    return LocalReducer(problem)
