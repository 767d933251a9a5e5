"""What `train` returns, and going on from it."""

import warnings
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from crjax.errors import InputError
from crjax.gradient.layout import PyTree
from crjax.training.evaluation_point import evaluation_point
from crjax.training.hyperparams import reconfigured
from crjax.training.line_search import same_values
from crjax.training.loop import State
from crjax.training.storage.epoch_history import EpochHistory


class ResumeInfo(NamedTuple):
    point: PyTree  # where gradients are taken: not `params`, under a schedule-free optimizer
    configured: list[Any]  # the settings in the optimizer's first state
    history: EpochHistory


@dataclass(frozen=True)
class Result:
    params: PyTree
    metrics: list[dict[str, Any]] = field(repr=False)
    """For each step that this call took: `step`, `loss`, `round_seconds`, and more."""
    state: PyTree = field(repr=False)
    step: int
    """The next one to take."""
    optimizer_state: PyTree = field(repr=False)
    origin: ResumeInfo = field(repr=False)


def state_after(result: Result, fresh: State) -> State:
    """`fresh`, with the result's step and the state of its optimizer."""
    point, optimizer_state = result.origin.point, result.optimizer_state
    if _shapes((point, optimizer_state)) != _shapes((fresh.params, fresh.optimizer)):
        raise InputError(
            "start is from a run with another kind of optimizer, or other trained parameters. "
            "Pass the same, or leave start out to begin at step 0 with a new optimizer state."
        )
    ended_at = evaluation_point(point, optimizer_state)
    untouched = same_values(fresh.params, _in_dtypes_of(fresh.params, ended_at))
    if not untouched:
        warnings.warn(
            f"params are not those of the result that is given as start, so step {result.step} "
            "begins from params, with the result's optimizer state. To go on where that run "
            "ended, pass result.params.",
            stacklevel=2,
        )
    return fresh._replace(
        step=result.step,
        params=_in_dtypes_of(fresh.params, point) if untouched else fresh.params,
        optimizer=reconfigured(optimizer_state, result.origin.configured, fresh.optimizer),
    )


def _in_dtypes_of(like: PyTree, params: PyTree) -> PyTree:
    return jax.tree.map(lambda model, leaf: leaf.astype(model.dtype), like, params)


def _shapes(tree: PyTree) -> tuple[Any, ...]:
    leaves, structure = jax.tree.flatten(tree)
    return structure, *map(np.shape, leaves)
