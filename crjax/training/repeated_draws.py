"""Warning of a run that goes on from another's parameters, but with its minibatches and keys."""

import warnings

import numpy as np

from crjax.loss.problem import Problem
from crjax.pytrees import PyTree
from crjax.rows.batches import take
from crjax.rows.identity import digest
from crjax.runs.optimizer_state import evaluation_point
from crjax.runs.state import TrainingState

_final_digests: set[str] = set()
"""For each run of this process: a digest of its last parameters and of its first random draws."""


def first_draws(problem: Problem) -> PyTree:
    """Values that tell one sequence of minibatches and keys from another, or None without any."""
    if not problem.draws:
        return None
    sampler = problem.sampler
    rows = np.arange(min(8, sampler.rows)) if sampler.full_batch else problem.rows()[:8]
    return problem.loss.seed, rows, take(problem.arrays.tree, rows)


def remember_end(state: TrainingState, draws: PyTree) -> None:
    if draws and state.step:
        _final_digests.add(digest((evaluation_point(state.params, state.optimizer), draws)))


def warn_if_draws_repeat(state: TrainingState, draws: PyTree) -> None:
    """Warn if a run starts at step 0 from where an earlier one with the same draws ended."""
    may_repeat = draws and not state.step and _final_digests
    if may_repeat and digest((state.params, draws)) in _final_digests:
        warnings.warn(
            "These parameters are where an earlier train ended, and this one starts again at "
            "step 0, so the same minibatches and keys come again. Continue from it with "
            "start=result, or give this one another seed.",
            stacklevel=6,
        )
