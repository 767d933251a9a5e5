"""A loss of (NNX model, batch), as a loss of the trained arrays alone."""

from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.extend.random
import jax.numpy as jnp

from crjax.gradient.flax_models.forward_pass import ForwardPass
from crjax.gradient.flax_models.model_graph import (
    ModelGraph,
    statistics_of,
    take_apart,
    trained_part,
)
from crjax.gradient.flax_models.statistics import change, moved
from crjax.gradient.inputs import Arguments
from crjax.gradient.layout import PyTree
from crjax.gradient.loss import Loss, Traits, split_aux, with_traits
from crjax.gradient.pickling import fingerprint
from crjax.gradient.problem import Problem, new_version_number

_STREAMS = 2**32 - 1  # folded into a key, since the loss may split that key too


class Both(NamedTuple):
    """A state, an aux or a frozen tree, as the user has it and as the model adds to it."""

    own: PyTree
    model: PyTree


class NnxTraining:
    """`start` holds the parameters and the state to train from, on `adapt(problem)`."""

    def __init__(self, problem: Problem, model: Any, state: PyTree, trainable: Any) -> None:
        self._model, self._state, self._trainable = model, state, trainable
        forward = self._forward(problem)
        forward.warn_of_changes()
        grouped, self._draws = bool(problem.group_size), forward.draws()
        self._model_graph, self._parts = take_apart(model, trainable, grouped, forward.traceable)
        self.start = self._parts.params, Both(state, self._parts.state)
        self._traced = problem.version.code, fingerprint(problem.loss_fn)
        self._version, self._has_adapted = new_version_number(), False

    def adapt(self, problem: Problem) -> Problem:
        """Also after a callback has changed the problem: another loss may draw where none did."""
        code_version = problem.version.code
        if self._has_adapted and self._traced != (code_version, fingerprint(problem.loss_fn)):
            self._draws = self._forward(problem).draws()
            self._traced = code_version, fingerprint(problem.loss_fn)
        self._has_adapted = True
        loss_fn = self._of_arrays(problem.loss, True, self._of_arrays(problem.loss, False))
        frozen = Both(problem.frozen, self._parts.frozen)
        return problem.wrapped(loss_fn, frozen, wrapper=self._version)

    def _of_arrays(self, loss: Loss, training: bool, held_out: Any = None) -> Any:
        takes = loss.traits.takes | {"state", "frozen"}
        sent = partial(_sent, "state" in loss.traits.takes)
        traits = Traits(takes, loss.traits.pure, sent=sent, held_out=held_out)
        function = partial(_of_parts, loss, self._model_graph, training)
        if self._draws:
            stand_in = with_traits(partial(function, lambda keys: _level_key()), traits)
            traits = traits._replace(takes=takes | {"keys"}, stand_in=stand_in)
        seeding = _first_rows_key if self._draws else lambda keys: None
        return with_traits(partial(function, seeding), traits)

    def model(self, params: PyTree, state: Both) -> Any:
        return self._model_graph.merge(Arguments(params, state.model, self._parts.frozen))

    def trained(self, model: Any) -> PyTree:
        return trained_part(model, self._trainable)

    def own(self, state_or_aux: Both) -> PyTree:
        return state_or_aux.own

    def follow(self, update: Any, state: Both, params: PyTree, aux: Both) -> tuple[Both, PyTree]:
        if state.model is not None:
            state = state._replace(model=moved(state.model, aux.model))
        if update:
            state = state._replace(own=update(state.own, self.model(params, state), aux.own))
        return state, aux.own

    def _forward(self, problem: Problem) -> ForwardPass:
        data = problem.arrays_for(self._model, self._state).tree
        given = Arguments(self._model, problem.sent(self._state), problem.frozen)
        return ForwardPass(problem.loss, given, data)


def _of_parts(
    loss: Loss,
    model_graph: ModelGraph,
    training: bool,
    seeding: Any,
    params: PyTree,
    batch: PyTree,
    **given: Any,
) -> tuple[Any, Both]:
    state, frozen = given.get("state", Both(None, None)), given["frozen"]
    model = model_graph.merge(
        Arguments(params, state.model, frozen.model), seeding(given.get("keys"))
    )
    if not training:
        model.eval()
        loss = replace(loss, training=False)
    result = loss.call(model, batch, given | {"state": state.own, "frozen": frozen.own})
    value, aux = split_aux(result, loss.has_aux)
    changes = None if state.model is None else change(state.model, statistics_of(model))
    return value, Both(aux, changes)


def _sent(takes_own: bool, state: Both) -> Both | None:
    sent = state if takes_own else state._replace(own=None)
    return None if sent.own is None and sent.model is None else sent


def _first_rows_key(keys: jax.Array) -> jax.Array:
    return jax.random.fold_in(keys[0], _STREAMS)


def _level_key() -> jax.Array:
    """All entries of one draw from it are the same, so a batch's rows get what each would alone.

    The check for mixed rows can then see past the model's own randomness.
    """
    return jax.random.key(0, impl=_level_generator())


@cache
def _level_generator() -> Any:
    usual = jax.extend.random.threefry_prng_impl

    def bits(key: jax.Array, width: int, shape: Any) -> jax.Array:
        low = usual.random_bits(key, width, ()) >> 2  # so that dropout keeps its inputs
        return jnp.broadcast_to(low, shape)

    return jax.extend.random.define_prng_impl(
        key_shape=usual.key_shape,
        seed=usual.seed,
        split=usual.split,
        random_bits=bits,
        fold_in=usual.fold_in,
        name="level",
    )
