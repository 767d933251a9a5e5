"""The caller's model and state, as the arrays that the loop trains."""

import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from crjax.errors import InputError
from crjax.gradient.layout import PyTree
from crjax.reducers.problem import Problem

UpdateState = Callable[[PyTree, PyTree, PyTree], PyTree] | None


class _PlainTraining:
    """What `NnxTraining` does, for parameters that are a plain pytree."""

    def __init__(self, params: PyTree, state: PyTree) -> None:
        self.start = params, state

    def adapt(self, problem: Problem) -> Problem:
        return problem

    def model(self, params: PyTree, state: PyTree) -> PyTree:
        return params

    def own(self, state_or_aux: PyTree) -> PyTree:
        return state_or_aux

    def follow(self, update: UpdateState, state: PyTree, params: PyTree, aux: PyTree) -> Any:
        return update(state, params, aux) if update else state, aux


def form_of(problem: Problem, params: PyTree, state: PyTree, trainable: Any) -> Any:
    nnx = sys.modules.get("flax.nnx")
    if nnx and isinstance(params, nnx.Module):
        from crjax.modules.nnx_loss import NnxTraining

        return NnxTraining(problem, params, state, trainable)
    if trainable is not None:
        raise InputError(
            "trainable picks from an NNX model, and params is none. Pass the trained part as "
            "params, and the rest as frozen."
        )
    return _PlainTraining(params, state)


def check_state(problem: Problem, state: PyTree, update_state: UpdateState) -> None:
    if update_state is None:
        problem.loss.require("state", state)
    elif state is None or not callable(update_state):
        raise InputError(
            "update_state must be a function of (state, params, aux), and needs a first state. "
            "Pass both state= and update_state=."
        )


def sparing(update_state: UpdateState) -> UpdateState:
    """It may change its state in place, while another thread still saves or validates that."""

    def update(state: PyTree, params: PyTree, aux: PyTree) -> PyTree:
        assert update_state
        own = jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, state)
        return update_state(own, params, aux)

    return update if update_state else None
