"""Turning a loss of (model, batch) into a loss of the model's arrays, which workers can compute.

The model's random numbers, such as its dropout masks, come from the keys of the batch's rows, so
they do not depend on which worker holds a row.
"""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cache, partial

import jax
import jax.extend.random
import jax.numpy as jnp
from flax import nnx

from crjax.loss.checks.flow import CONSTANT_GENERATOR
from crjax.loss.flax_models.split_model import (
    Bind,
    SplitModel,
    model_part,
    own_part,
    statistics_changes,
    with_arrays,
)
from crjax.loss.function import Loss, LossFunction, LossProperties, split_aux, with_properties
from crjax.loss.inputs import Arguments, UserAndModel
from crjax.loss.layout import named_arrays
from crjax.pytrees import PyTree

# Numbers to fold into a key count down from here, since `split` may use those from 0 upwards.
FOLD_LIMIT = 2**32

_KeyOf = Callable[[PyTree], jax.Array]
"""Gives the model's key, from the keys of the batch's rows."""


def loss_of_arrays(loss: Loss, model: SplitModel, *, draws: bool) -> LossFunction:
    """The loss as a function of (trained parameters, batch), with `state` and `frozen` keywords.

    Its state, frozen tree and aux are each a `UserAndModel`. If the loss `draws` random numbers
    from the model, the model is seeded by the first row, so it runs on one row or group at a time.
    """
    takes = loss.properties.takes | {"state", "frozen"}
    ignores_own_state = "state" not in loss.properties.takes

    def in_mode(training: bool, held_out: LossFunction | None) -> LossFunction:
        evaluate = partial(_evaluate, loss, model.bind, training)
        properties = LossProperties(
            takes, ignores_own_state=ignores_own_state, for_validation=held_out
        )
        if training and model.changed_at_root:
            function = partial(_after_forward, loss, model.bind, model.changed_at_root)
            properties = properties._replace(after_forward=function)
        if not draws:
            return with_properties(partial(evaluate, None), properties)
        for_checks = with_properties(partial(evaluate, _constant_key), properties)
        properties = properties._replace(for_checks=for_checks, takes=takes | {"keys"})
        return with_properties(partial(evaluate, _first_key), properties)

    return in_mode(training=True, held_out=in_mode(training=False, held_out=None))


def _first_key(keys: jax.Array) -> jax.Array:
    return jax.random.fold_in(keys[0], FOLD_LIMIT - 1)


def _constant_key(keys: jax.Array) -> jax.Array:
    return jax.random.key(0, impl=_constant_generator())


def _evaluate(
    loss: Loss,
    bind: Bind,
    training: bool,
    key_of: _KeyOf | None,
    params: PyTree,
    batch: PyTree,
    **given: PyTree,
) -> PyTree:
    arguments, given = _apart(params, given)
    bound = bind(arguments, key_of(given.get("keys")) if key_of else None, training)
    if not training:
        loss = replace(loss, training=False)
    value, aux = split_aux(loss.call(bound.model, batch, given), loss.has_aux)
    state = arguments.state
    changes = None if state is None else statistics_changes(state, bound.statistics())
    return value, UserAndModel(own=aux, model=changes)


def _after_forward(
    loss: Loss, bind: Bind, changed: frozenset[str], params: PyTree, batch: PyTree, **given: PyTree
) -> tuple[PyTree, PyTree]:
    """The parameters and the model's state, with the `changed` leaves as the loss leaves them."""
    arguments, given = _apart(params, given)
    model = bind(arguments, None, True).model
    loss.call(model, batch, given)
    new = {name: leaf for name, leaf in named_arrays(nnx.state(model)).items() if name in changed}
    return with_arrays(params, new), with_arrays(arguments.state, new)


def _apart(params: PyTree, given: dict[str, PyTree]) -> tuple[Arguments, dict[str, PyTree]]:
    """The model's arrays, and the keywords for the user's loss."""
    state, frozen = given.get("state"), given.get("frozen")
    arguments = Arguments(params, model_part(state), model_part(frozen))
    return arguments, given | {"state": own_part(state), "frozen": own_part(frozen)}


@cache
def _constant_generator() -> Hashable:
    """A random generator that gives all entries of one draw the same value.

    Each row of a batch then gets what it would get alone, so the check for a loss that mixes rows
    is not misled by the model's own randomness.
    """
    usual = jax.extend.random.threefry_prng_impl

    def bits(key: jax.Array, width: int, shape: tuple[int, ...]) -> jax.Array:
        low = usual.random_bits(key, width, ()) >> 2  # small, so that dropout keeps its inputs
        return jnp.broadcast_to(low, shape)

    return jax.extend.random.define_prng_impl(
        key_shape=usual.key_shape,
        seed=usual.seed,
        split=usual.split,
        random_bits=bits,
        fold_in=usual.fold_in,
        name=CONSTANT_GENERATOR,
        tag=CONSTANT_GENERATOR,
    )
