"""Converting between the user's model and state, and the arrays that a run trains."""

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

import jax
import numpy as np

from crjax.errors import InputError
from crjax.loss.problem import Problem
from crjax.pytrees import PyTree

if TYPE_CHECKING:
    from flax.nnx.filterlib import Filter

UpdateState = Callable[[PyTree, PyTree, PyTree], PyTree]
"""The user's `update_state(state, params, aux)`."""


class ModelAdapter(Protocol):
    """Presents a model to the training loop as two pytrees of arrays: parameters and a state."""

    params: PyTree
    """The parameters before step 0."""
    state: PyTree
    """The state before step 0. It may hold the model's running statistics beside the user's."""

    def adapt(self, problem: Problem) -> Problem:
        """The user's problem, with a loss that takes those parameters and that state."""

    def model(self, params: PyTree, state: PyTree) -> PyTree:
        """The model as the user sees it. It shares no container with `params`."""

    def params_of(self, model: PyTree) -> PyTree:
        """The parameters of a model that `model` returned."""

    def values_of(self, model: PyTree) -> PyTree:
        """All the arrays that decide what a model computes, trained or not."""

    def user_part(self, state: PyTree) -> PyTree:
        """The part of a state that belongs to the user, and not to the model."""

    def next_state(
        self, update_state: UpdateState | None, state: PyTree, params: PyTree, aux: PyTree
    ) -> PyTree:
        """The state after a step that gave these parameters and this aux."""


class PytreeAdapter:
    """The `ModelAdapter` for parameters that are a plain pytree already."""

    def __init__(self, params: PyTree, state: PyTree) -> None:
        self.params, self.state = params, state

    def adapt(self, problem: Problem) -> Problem:
        return problem

    def model(self, params: PyTree, state: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: leaf, params)

    def params_of(self, model: PyTree) -> PyTree:
        return model

    def values_of(self, model: PyTree) -> PyTree:
        return model

    def user_part(self, state: PyTree) -> PyTree:
        return state

    def next_state(
        self, update_state: UpdateState | None, state: PyTree, params: PyTree, aux: PyTree
    ) -> PyTree:
        return update_state(state, params, aux) if update_state else state


def adapter_for(
    problem: Problem, params: PyTree, state: PyTree, trainable: "Filter"
) -> ModelAdapter:
    """The adapter for the `params` that `train` was given: an NNX model, or a plain pytree."""
    nnx = sys.modules.get("flax.nnx")  # a program without Flax does not have to import it
    if nnx and isinstance(params, nnx.Module):
        from crjax.loss.flax_models.nnx_adapter import NnxAdapter

        return NnxAdapter(problem, params, state=state, trainable=trainable)
    if trainable is not None:
        raise InputError(
            "trainable picks from an NNX model, and params is none. Pass the trained part as "
            "params, and the rest as frozen."
        )
    return PytreeAdapter(params, state)


def copy_of_state(state: PyTree) -> PyTree:
    """A copy of the containers and NumPy arrays, which are what can be changed in place."""
    return jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, state)
