"""The caller's model and state, as the arrays that the loop trains."""

import sys
from collections.abc import Callable
from typing import Any, Protocol

import jax
import numpy as np

from crjax.errors import InputError
from crjax.gradient.layout import PyTree
from crjax.gradient.problem import Problem

UpdateState = Callable[[PyTree, PyTree, PyTree], PyTree] | None


class Form(Protocol):
    """Converts between the parameters that the loop trains and the model that the user sees."""

    def model(self, params: PyTree, state: PyTree) -> PyTree:
        """The user's model. It shares no container with `params`."""

    def trained(self, model: PyTree) -> PyTree:
        """The parameters of a model that `model` returned."""


class PlainTraining:
    """What `NnxTraining` does, for parameters that are a plain pytree."""

    def __init__(self, params: PyTree, state: PyTree) -> None:
        self.start = params, state

    def adapt(self, problem: Problem) -> Problem:
        return problem

    def model(self, params: PyTree, state: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: leaf, params)

    def trained(self, model: PyTree) -> PyTree:
        return model

    def own(self, state_or_aux: PyTree) -> PyTree:
        return state_or_aux

    def follow(self, update: UpdateState, state: PyTree, params: PyTree, aux: PyTree) -> Any:
        return update(state, params, aux) if update else state, aux


def form_of(problem: Problem, params: PyTree, state: PyTree, trainable: Any) -> Any:
    nnx = sys.modules.get("flax.nnx")
    if nnx and isinstance(params, nnx.Module):
        from crjax.gradient.flax_models.nnx_loss import NnxTraining

        return NnxTraining(problem, params, state, trainable)
    if trainable is not None:
        raise InputError(
            "trainable picks from an NNX model, and params is none. Pass the trained part as "
            "params, and the rest as frozen."
        )
    return PlainTraining(params, state)


def check_state(problem: Problem, state: PyTree, update_state: UpdateState) -> None:
    if update_state is None:
        problem.loss.require("state", state)
    elif state is None or not callable(update_state):
        raise InputError(
            "update_state must be a function of (state, params, aux), and needs a first state. "
            "Pass both state= and update_state=."
        )


def own_copy(state: PyTree) -> PyTree:
    """A copy of the containers and NumPy arrays, which are what can be changed in place."""
    return jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, state)


def sparing(update_state: UpdateState) -> UpdateState:
    """It may change its state in place, while another thread still saves or validates that."""

    def update(state: PyTree, params: PyTree, aux: PyTree) -> PyTree:
        assert update_state
        return update_state(own_copy(state), params, aux)

    return update if update_state else None
