"""A config's model and loss, in whichever style they are written, as plain functions."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from flax import errors as flax_errors
from flax import linen, nnx

from crjax.cli.config.factories import parameters_of
from crjax.errors import InputError
from crjax.gradient.flax_models.model_graph import statistics_of, take_apart
from crjax.gradient.flax_models.statistics import as_wide_as, change
from crjax.gradient.inputs import Arguments
from crjax.gradient.layout import PyTree
from crjax.gradient.loss import Traits, in_mode, traits_of, with_traits

Check = Callable[[PyTree], None]
_BATCH_NORM = (
    "The model has a BatchNorm in training mode, which mixes the rows of a batch. Set group_size, "
    "such as 32, to the rows that it may mix, or use LayerNorm or GroupNorm."
)


class Bound(NamedTuple):
    apply: Callable[..., Any]
    statistics: Callable[[], PyTree] = lambda: None  # as the calls so far have left them


@dataclass(frozen=True)
class Model:
    arguments: Arguments  # its state is its running statistics
    bind: Callable[[Arguments, Any, bool], Bound]  # takes a key, or None; and whether it trains
    random: bool = False
    all_params: Callable[[Arguments], PyTree] = lambda arguments: arguments.params

    def closed(self) -> "Model":
        """With what is frozen as constants, for a model that needs their values to be traced."""
        frozen, bind, all_params = self.arguments.frozen, self.bind, self.all_params
        return replace(
            self,
            arguments=self.arguments._replace(frozen=None),
            bind=lambda arguments, *mode: bind(arguments._replace(frozen=frozen), *mode),
            all_params=lambda arguments: all_params(arguments._replace(frozen=frozen)),
        )


def adapt_model(model: Any, sample: np.ndarray, seed: int, check: Check, grouped: bool) -> Model:
    """`check` sees the shapes of parameters that are yet to be made."""
    if isinstance(model, nnx.Module):
        return _from_nnx(model, grouped)
    if isinstance(model, linen.Module):
        return _from_linen(model, sample, seed, check, grouped)
    if isinstance(model, tuple) and len(model) == 2 and callable(apply := model[1]):
        return Model(Arguments(model[0]), lambda given, *mode: Bound(partial(apply, given.params)))
    raise InputError(
        f"The model's function returned a {type(model).__name__}. "
        "Return an NNX or Linen module, or a pair (params, apply)."
    )


def _from_nnx(model: nnx.Module, grouped: bool) -> Model:
    norms = (node for _, node in nnx.iter_graph(model) if isinstance(node, nnx.BatchNorm))
    if not grouped and any(not norm.use_running_average for norm in norms):
        raise InputError(_BATCH_NORM)
    model_graph, parts = take_apart(model, None, grouped)
    random = bool(jax.tree.leaves(model_graph.streams))

    def bind(arguments: Arguments, key: Any, training: bool) -> Bound:
        bound = model_graph.merge(arguments, key)
        if not training and (random or arguments.state is not None):
            bound.eval()
        return Bound(bound, partial(statistics_of, bound))

    return Model(parts, bind, random)


def _from_linen(
    model: linen.Module, sample: np.ndarray, seed: int, check: Check, grouped: bool
) -> Model:
    accepted = parameters_of(type(model).__call__)

    def mode(training: bool) -> dict[str, Any]:
        flags = {"train": training, "training": training, "deterministic": not training}
        return {name: flag for name, flag in flags.items() if name in accepted}

    initialize = partial(model.init, jax.random.key(seed), sample, **mode(False))
    check(jax.eval_shape(initialize).get("params", {}))
    variables = dict(initialize())
    params = variables.pop("params", {})
    statistics = as_wide_as(params, variables.pop("batch_stats", None)) if grouped else None
    first = Arguments(params, statistics, variables or None)

    def bound(arguments: Arguments, key: Any, training: bool) -> Bound:
        held, calls = {"params": arguments.params, **(arguments.frozen or {})}, itertools.count()
        held |= {} if arguments.state is None else {"batch_stats": arguments.state}

        def apply(*inputs: Any) -> Any:
            rngs = None if key is None else {"dropout": _for_call(key, next(calls))}
            if arguments.state is None:
                return model.apply(held, *inputs, rngs=rngs, **mode(training))
            options = {"rngs": rngs, "mutable": ["batch_stats"], **mode(training)}
            outputs, new = model.apply(held, *inputs, **options)
            held.update(new)
            return outputs

        return Bound(apply, lambda: held["batch_stats"])

    def fails(key: Any, training: bool, kind: type[Exception]) -> bool:
        try:
            jax.eval_shape(bound(first, key, training).apply, sample)
        except kind:
            return True
        return False

    if fails(jax.random.key(0), True, flax_errors.ModifyScopeVariableError):
        raise InputError(
            "The model's forward pass changes a collection other than batch_stats. Leave that out."
            if grouped or "batch_stats" not in variables
            else _BATCH_NORM
        )
    random, always_random = (fails(None, x, flax_errors.InvalidRngError) for x in (True, False))

    def bind(arguments: Arguments, key: Any, training: bool) -> Bound:
        key = jax.random.key(0) if key is None and always_random else key
        return bound(arguments, key, training or not (random or arguments.state is not None))

    return Model(first, bind, random)


def adapt_loss(function: Callable[..., Any], model: Model, grouped: bool) -> Callable[..., Any]:
    """A loss of (outputs, labels), (model, batch) or (params, batch), told apart by those names.

    If the model has running statistics, their change is the aux.
    """
    first, second, *_ = [*parameters_of(function), "", ""]
    wanted = traits_of(function).takes & {"keys", "step"}
    bind, random, all_params = model.bind, model.random, model.all_params  # none of its arrays
    by_mode = {training: in_mode(function, training) for training in (True, False)}

    def of_arguments(
        arguments: Arguments, apply: Any, batch: Any, training: bool, **extra: Any
    ) -> Any:
        loss = by_mode[training]
        if first == "params":
            params = all_params(arguments)
            plain = nnx.to_pure_dict(params) if isinstance(params, nnx.State) else params
            return loss(plain, batch, **extra)
        if first == "model" or second == "batch":
            return loss(apply, batch, **extra)
        outputs, labels = apply(batch[0]), batch[1]
        # (rows, 1) against (rows,) would broadcast to a square.
        outputs = outputs.reshape(labels.shape) if outputs.size == labels.size else outputs
        return loss(outputs, labels, **extra)

    def loss_fn(training: bool, params: PyTree, batch: Any, **given: Any) -> Any:
        arguments = Arguments(params, given.get("state"), given.get("frozen"))
        if not training:
            bound = bind(arguments, None, False)
        elif random and not grouped:
            bound = _row_by_row(partial(bind, arguments), given["keys"])
        else:
            bound = bind(arguments, given["keys"][0] if random else None, True)
        extra = {name: given[name] for name in wanted}
        value = of_arguments(arguments, bound.apply, batch, training, **extra)
        if arguments.state is None:
            return value
        return value, change(arguments.state, bound.statistics())

    takes = wanted | {"state", "frozen"} | ({"keys"} if random else set())
    held_out = with_traits(partial(loss_fn, False), Traits(takes))
    return with_traits(partial(loss_fn, True), Traits(takes, held_out=held_out))


def _row_by_row(bind: Callable[[Any, bool], Bound], keys: jax.Array) -> Bound:
    each, calls = jax.vmap(lambda row, key: bind(key, True).apply(row[None])[0]), itertools.count()
    return Bound(lambda inputs: each(inputs, jax.vmap(partial(_for_call, call=next(calls)))(keys)))


def _for_call(key: jax.Array, call: int) -> jax.Array:
    """A loss that calls the model twice gets two masks."""
    return jax.random.fold_in(key, 2**32 - call) if call else key  # not one of split's
