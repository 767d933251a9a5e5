"""The state from which a run continues an earlier result, if it may do so."""

import jax
import numpy as np

from crjax.errors import InputError
from crjax.loss.inputs import is_array
from crjax.pytrees import PyTree, plain_leaves
from crjax.runs.optimizer_state import evaluation_point, with_new_settings
from crjax.runs.result import Result
from crjax.runs.state import TrainingState
from crjax.training.line_search import same_values


def require_result(name: str, given: PyTree, of_result: PyTree) -> None:
    """Refuse an argument whose values are not those of the result that is to be continued."""
    ours, theirs = plain_leaves(given), plain_leaves(of_result)
    if len(ours) != len(theirs) or not all(map(_is_same, ours, theirs)):
        raise InputError(
            f"{name} is not the {name} of the result that is given as start. To continue that run, "
            f"pass {name}=result.{name}. To continue from edited values on purpose, pass "
            f"{name}=edited and start=dataclasses.replace(result, {name}=edited)."
        )


def state_after(result: Result, fresh: TrainingState) -> TrainingState:
    """The state from which to continue a result: `fresh`, with its step and optimizer state."""
    assert result.origin
    point, optimizer_state = result.origin.point, result.optimizer_state
    if _shapes((point, optimizer_state)) != _shapes((fresh.params, fresh.optimizer)):
        raise InputError(
            "start is from a run with another kind of optimizer, or other trained parameters. "
            "Pass the same, or leave start out to begin at step 0 with a new optimizer state."
        )
    ended_at = evaluation_point(point, optimizer_state)
    is_edited = not same_values(fresh.params, _in_dtypes_of(fresh.params, ended_at))
    return fresh._replace(
        step=result.step,
        params=fresh.params if is_edited else _in_dtypes_of(fresh.params, point),
        optimizer=with_new_settings(optimizer_state, result.origin.first_settings, fresh.optimizer),
    )


def _is_same(given: PyTree, of_result: PyTree) -> bool:
    """Whether the leaves are equal, once the result's has been given the other's dtype."""
    if given is of_result:
        return True
    if not (is_array(given) and is_array(of_result)):
        return np.array_equal(given, of_result)
    return np.array_equal(given, of_result.astype(given.dtype), equal_nan=True)


def _in_dtypes_of(like: PyTree, params: PyTree) -> PyTree:
    return jax.tree.map(lambda model, leaf: leaf.astype(model.dtype), like, params)


def _shapes(tree: PyTree) -> tuple[object, ...]:
    leaves, structure = jax.tree.flatten(tree)
    return structure, *map(np.shape, leaves)
