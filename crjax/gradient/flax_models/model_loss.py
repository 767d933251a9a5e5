"""Turning a loss of (model, batch) into a loss of the model's arrays, which workers can compute.

The model's random numbers, such as its dropout masks, come from the keys of the batch's rows, so
they do not depend on which worker holds a row. A `Seeding` says how. There are two, because a
seeded run must give the masks that it always gave: `seeding_per_loss` is that of `crjax.train`, and
`seeding_per_call` that of configs.
"""

import itertools
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.extend.random
import jax.numpy as jnp
from flax import nnx

from crjax.gradient.checks.flow import CONSTANT_GENERATOR
from crjax.gradient.flax_models.split_model import (
    Bind,
    BoundModel,
    SplitModel,
    named_arrays,
    statistics_changes,
    with_arrays,
)
from crjax.gradient.inputs import Arguments
from crjax.gradient.layout import PyTree
from crjax.gradient.loss import (
    ForwardUpdate,
    Loss,
    LossFunction,
    LossProperties,
    split_aux,
    with_properties,
)

# Numbers to fold into a key count down from here, since `split` may use those from 0 upwards.
_FOLD_LIMIT = 2**32


class UserAndModel(NamedTuple):
    """A state, aux or frozen tree in two parts. The fields' names occur in checkpoints."""

    own: PyTree
    """What the user gives to the loss, or gets from it."""
    model: PyTree
    """The model's running statistics, their changes, or its frozen arrays."""


class Seeding(NamedTuple):
    """A way to give a model its random numbers."""

    bind: Bind
    """Takes the keys of all the batch's rows."""
    needs_keys: bool
    for_checks: Bind | None = None
    """Set if `bind` uses only the first row's key. See `LossProperties.for_checks`."""


def seeding_per_loss(model: SplitModel, *, draws: bool) -> Seeding:
    """Seed the model's streams once, and have the whole loss run on one row or group at a time.

    `draws` says whether the loss takes random numbers from those streams at all.
    """
    bind = model.bind

    def with_key(derive: Callable[[PyTree], jax.Array | None]) -> Bind:
        return lambda arguments, keys, training: bind(arguments, derive(keys), training)

    if not draws:
        return Seeding(with_key(lambda keys: None), needs_keys=False)
    return Seeding(
        with_key(lambda keys: jax.random.fold_in(keys[0], _FOLD_LIMIT - 1)),
        needs_keys=True,
        for_checks=with_key(lambda keys: jax.random.key(0, impl=_constant_generator())),
    )


def seeding_per_call(model: SplitModel, *, grouped: bool) -> Seeding:
    """Map each call of the model over the rows and their keys. A group uses its first row's key."""
    bind, is_random = model.bind, model.has_randomness

    def bind_batch(arguments: Arguments, keys: jax.Array | None, training: bool) -> BoundModel:
        if not training:
            has_modes = is_random or arguments.state is not None
            return bind(arguments, None, not has_modes)
        if keys is None or not is_random:
            return bind(arguments, None, True)
        if grouped:
            return bind(arguments, keys[0], True)
        each_row = jax.vmap(lambda row, key: bind(arguments, key, True).model(row[None])[0])
        calls = itertools.count()

        def row_by_row(inputs: jax.Array) -> PyTree:
            return each_row(inputs, jax.vmap(partial(key_for_call, call=next(calls)))(keys))

        return BoundModel(row_by_row)

    return Seeding(bind_batch, needs_keys=is_random)


def key_for_call(key: jax.Array, call: int) -> jax.Array:
    """A key for each call of the model, so that a loss that calls it twice gets two masks."""
    return jax.random.fold_in(key, _FOLD_LIMIT - call) if call else key


def loss_of_arrays(
    loss: Loss, model: SplitModel, seeding: Seeding, *, in_two_parts: bool
) -> LossFunction:
    """The loss as a function of (trained parameters, batch), with `state` and `frozen` keywords.

    With `in_two_parts`, its state, frozen tree and aux are each a `UserAndModel`. Otherwise they
    are the model's part alone, and there is an aux only if the model has running statistics.
    """
    takes = loss.properties.takes | {"state", "frozen"}
    sent = partial(_state_to_send, "state" in loss.properties.takes) if in_two_parts else None

    def in_mode(training: bool, held_out: LossFunction | None) -> LossFunction:
        evaluate = partial(_evaluate, loss, in_two_parts, training)
        properties = LossProperties(takes, select_state=sent, for_validation=held_out)
        if training and model.changed_at_root:
            function = partial(_after_forward, loss, model.bind, model.changed_at_root)
            properties = properties._replace(
                after_forward=ForwardUpdate(function, _with_model_part)
            )
        if seeding.for_checks:
            for_checks = with_properties(partial(evaluate, seeding.for_checks), properties)
            properties = properties._replace(for_checks=for_checks)
        if seeding.needs_keys:
            properties = properties._replace(takes=takes | {"keys"})
        return with_properties(partial(evaluate, seeding.bind), properties)

    return in_mode(training=True, held_out=in_mode(training=False, held_out=None))


def _evaluate(
    loss: Loss,
    in_two_parts: bool,
    training: bool,
    bind: Bind,
    params: PyTree,
    batch: PyTree,
    **given: PyTree,
) -> PyTree:
    state, frozen = _parts(given.get("state")), _parts(given.get("frozen"))
    bound = bind(Arguments(params, state.model, frozen.model), given.get("keys"), training)
    if not training:
        loss = replace(loss, training=False)
    result = loss.call(bound.model, batch, given | {"state": state.own, "frozen": frozen.own})
    value, aux = split_aux(result, loss.has_aux)
    changes = None if state.model is None else statistics_changes(state.model, bound.statistics())
    if in_two_parts:
        return value, UserAndModel(own=aux, model=changes)
    return value if changes is None else (value, changes)


def _after_forward(
    loss: Loss, bind: Bind, changed: frozenset[str], params: PyTree, batch: PyTree, **given: PyTree
) -> tuple[PyTree, PyTree]:
    """The parameters and the model's state, with the `changed` leaves as the loss leaves them."""
    state, frozen = _parts(given.get("state")), _parts(given.get("frozen"))
    model = bind(Arguments(params, state.model, frozen.model), None, True).model
    loss.call(model, batch, given | {"state": state.own, "frozen": frozen.own})
    new = {name: leaf for name, leaf in named_arrays(nnx.state(model)).items() if name in changed}
    return with_arrays(params, new), with_arrays(state.model, new)


def _parts(tree: PyTree) -> UserAndModel:
    return tree if isinstance(tree, UserAndModel) else UserAndModel(own=None, model=tree)


def _with_model_part(state: PyTree, part: PyTree) -> PyTree:
    return state._replace(model=part) if isinstance(state, UserAndModel) else part


def _state_to_send(loss_takes_state: bool, state: UserAndModel) -> UserAndModel | None:
    """The user's part of the state stays at the root unless the loss takes it."""
    sent = state if loss_takes_state else state._replace(own=None)
    return None if sent.own is None and sent.model is None else sent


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
