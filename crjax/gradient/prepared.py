"""A problem whose loss has been traced and checked for parameters of particular shapes."""

import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from crjax.coding.groups import GroupSampler
from crjax.coding.minibatch import FROM_STEP_0
from crjax.gradient.checks.batch_memory import check_gradient_fits
from crjax.gradient.checks.splitting import Recheck, make_objective
from crjax.gradient.dataset import batch_shapes
from crjax.gradient.inputs import Arguments, signature
from crjax.gradient.jaxprs import jax_settings
from crjax.gradient.kernel import Kernel
from crjax.gradient.layout import PyTree
from crjax.gradient.objective import Objective
from crjax.gradient.problem import Problem, Version, new_version_number
from crjax.schemes import Scheme
from crjax.topology import Topology

MOST_ERROR_WITHOUT_WARNING = 1e-3


class TracedLoss(NamedTuple):
    """The part of a prepared problem that new data or frozen arrays of the same shapes can keep."""

    version: int
    traced_for: tuple[object, ...]  # the shapes and settings that it depends on
    objective: Objective
    means: Callable[[np.ndarray | jax.Array], tuple[jax.Array, PyTree, PyTree]]
    recheck: Recheck


@dataclass(frozen=True, eq=False)
class PreparedProblem:
    """A problem, with all that depends on the shapes of the parameters and of the state.

    `prepare` makes one. Key whatever is compiled from it by `version.code`, and whatever depends on
    its values by the whole `version`.
    """

    problem: Problem
    version: Version
    """Like the problem's, but its `code` also changes with the shapes."""
    data: PyTree
    """The problem's data as arrays, with its tables in the form that the loss takes."""
    by_name: bool
    """Whether those tables are dicts of their columns, and not matrices."""
    shapes: Hashable
    """The structure, shapes and dtypes of the parameters and of the state that is sent."""
    traced: TracedLoss

    @property
    def objective(self) -> Objective:
        return self.traced.objective

    def means(self, sums: np.ndarray | jax.Array) -> tuple[jax.Array, PyTree, PyTree]:
        """The mean loss, aux and gradient, from a round's sums."""
        return self.traced.means(sums)

    def value_and_grad(self, sums: np.ndarray) -> tuple[PyTree, PyTree]:
        """What `jax.value_and_grad` would return, from a round's sums."""
        loss, aux, grads = self.means(sums)
        return (loss, aux) if self.problem.has_aux else loss, grads

    def common_kernel(self, topology: Topology | None = None) -> Kernel:
        """A kernel whose chunk lengths suit every worker of a tree, by default the full one."""
        scheme, sampler, ranks, shards = topology or self.problem.topology
        most_rows, blocks = 0, 1
        for position, rank in enumerate(ranks[1:], start=1):
            shard = shards[rank]
            if usual := scheme.nodes.usual_blocks(position):
                shard, blocks = sampler.shard_of_blocks(usual, scheme.workers), len(usual)
            most_rows = max(most_rows, sampler.max_rows(shard))
        return Kernel.of(self.objective, most_rows, blocks, self.problem.frozen_leaves)


def prepare(
    problem: Problem,
    params: PyTree,
    state: PyTree = None,
    *,
    earlier: PreparedProblem | None = None,
    one_process: bool = False,
) -> PreparedProblem:
    """Trace and check the problem's loss for parameters and a state of these shapes.

    Args:
        earlier: the caller's previous result, which serves as a cache. It is returned as it is for
            the same version and shapes. Its objective is kept if only the values of the data or of
            the frozen arrays differ.
        one_process: whether the workers run one after the other, and so need less memory.

    Raises:
        InputError: if the loss cannot be split over workers, or a step does not fit in memory.
    """
    sent = problem.sent(state)
    try:
        shapes = signature((params, sent))
    except TypeError:
        shapes = None  # some leaf is no array, and `Objective` will say which
    same_problem = earlier is not None and earlier.problem.version == problem.version
    if earlier and same_problem and earlier.shapes == shapes:
        return earlier
    check_gradient_fits(problem.sampler, problem.scheme, one_process)
    if earlier and same_problem and earlier.by_name:
        data, by_name, rows_version = earlier.data, True, earlier.version.rows
    else:
        data, by_name = problem.arrays_for(params, state)
        same_form = by_name == problem.arrays.by_name
        rows_version = problem.version.rows if same_form else new_version_number()
    arguments = Arguments(params, sent, problem.frozen)
    traced_for = (
        problem.version.code,
        shapes,
        signature(problem.frozen),
        jax.tree.flatten(batch_shapes(data, 1)),
        problem.sampler.counting_from(FROM_STEP_0),  # no compiled code depends on the start
        jax_settings(),
    )
    traced = earlier.traced if earlier else None
    if not (traced and traced.traced_for == traced_for and traced.recheck(arguments, data)):
        traced = _trace(problem, arguments, data, traced_for)
    version = problem.version._replace(
        number=new_version_number(), code=traced.version, rows=rows_version
    )
    return PreparedProblem(problem, version, data, by_name, shapes=shapes, traced=traced)


def _trace(
    problem: Problem, arguments: Arguments, data: PyTree, traced_for: tuple[object, ...]
) -> TracedLoss:
    sampler, is_binned = problem.sampler, problem.reproducible
    objective, recheck = make_objective(
        problem.loss,
        arguments,
        data,
        check=problem.check_loss,
        batch_sizes=(sampler.size, sampler.last_size),
        binned_rows=sampler.group_size if is_binned and isinstance(sampler, GroupSampler) else None,
    )
    _warn_of_rounding(problem.scheme, objective.dtype)
    rows = sampler.fixed_size if problem.scheme.exact else None
    means = jax.jit(lambda sums: objective.means(sums, rows))
    return TracedLoss(new_version_number(), traced_for, objective, means, recheck)


def _warn_of_rounding(scheme: Scheme, dtype: np.dtype) -> None:
    growth = scheme.tree.amplification
    if (error := growth * np.finfo(dtype).eps) > MOST_ERROR_WITHOUT_WARNING:
        warnings.warn(
            f"{scheme} can magnify rounding error {growth:.0e} times, to {error:.0e} of the "
            f"gradient in {dtype}. Use float64, or the repetition code.",
            stacklevel=2,
        )
