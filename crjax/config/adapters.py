"""A config's model and loss, in whichever style they are written, as plain functions."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from flax import errors as flax_errors
from flax import linen, nnx

from crjax.config.factories import parameters_of
from crjax.errors import InputError
from crjax.gradient.layout import PyTree

Check = Callable[[PyTree], None]
_BATCH_NORM = (
    "The model has a BatchNorm in training mode, which mixes the rows of a batch, so the gradient "
    "cannot be split over workers. Use use_running_average=True, LayerNorm or GroupNorm."
)


@dataclass(frozen=True)
class Model:
    params: PyTree
    bind: Callable[[PyTree, Any], Callable[..., Any]]
    """`bind(params, key)` is the model as a callable. With no key it is set for evaluation."""
    random: bool = False

    def for_training(self, params: PyTree, keys: Any) -> Callable[..., Any]:
        if keys is None:
            return self.bind(params, None)
        each = jax.vmap(lambda row, key: self.bind(params, key)(row[None])[0])
        calls = itertools.count()

        def model(inputs: Any) -> Any:  # a loss that calls it twice gets two masks
            call = next(calls)
            fold = jax.vmap(lambda key: jax.random.fold_in(key, 2**32 - call))  # not split's
            return each(inputs, fold(keys) if call else keys)

        return model


def adapt_model(model: Any, sample: np.ndarray, seed: int, check: Check) -> Model:
    """`check` sees the shapes of parameters that are yet to be made."""
    if isinstance(model, nnx.Module):
        return _from_nnx(model)
    if isinstance(model, linen.Module):
        return _from_linen(model, sample, seed, check)
    if isinstance(model, tuple) and len(model) == 2 and callable(model[1]):
        return Model(model[0], lambda params, key: lambda *inputs: model[1](params, *inputs))
    raise InputError(
        f"The model's function returned a {type(model).__name__}. "
        "Return an NNX or Linen module, or a pair (params, apply)."
    )


def _from_nnx(model: nnx.Module) -> Model:
    modules = [node for _, node in nnx.iter_graph(model) if isinstance(node, nnx.BatchNorm)]
    if any(not module.use_running_average for module in modules):
        raise InputError(_BATCH_NORM)
    graph, *states = nnx.split(model, nnx.Param, nnx.RngKey, ...)
    params, streams, rest = states
    random = bool(jax.tree.leaves(streams))

    def bind(params: PyTree, key: Any) -> Any:
        fresh = streams
        if key is not None:
            old, structure = jax.tree.flatten(streams)
            keys = zip(jax.random.split(key, len(old)), old, strict=True)
            # Layers that are stacked for nnx.scan have a key each.
            new = [jax.random.split(k, like.shape) if like.shape else k for k, like in keys]
            fresh = jax.tree.unflatten(structure, new)
        bound = nnx.merge(graph, params, fresh, rest, copy=True)
        if key is None and random:
            bound.eval()
        return bound

    return Model(params, bind, random)


def _from_linen(model: linen.Module, sample: np.ndarray, seed: int, check: Check) -> Model:
    accepted = parameters_of(type(model).__call__)

    def mode(training: bool) -> dict[str, Any]:
        flags = {"train": training, "training": training, "deterministic": not training}
        return {name: flag for name, flag in flags.items() if name in accepted}

    initialize = partial(model.init, jax.random.key(seed), sample, **mode(False))
    check(jax.eval_shape(initialize).get("params", {}))
    variables = dict(initialize())
    params = variables.pop("params", {})

    def apply(params: PyTree, *inputs: Any, key: Any, training: bool) -> Any:
        rngs = None if key is None else {"dropout": key}
        return model.apply({"params": params, **variables}, *inputs, rngs=rngs, **mode(training))

    def needs_key(training: bool) -> bool:
        try:
            jax.eval_shape(partial(apply, key=None, training=training), params, sample)
        except flax_errors.InvalidRngError:
            return True
        return False

    try:
        jax.eval_shape(partial(apply, key=jax.random.key(0), training=True), params, sample)
    except flax_errors.ModifyScopeVariableError:
        raise InputError(_BATCH_NORM) from None
    random, always_random = needs_key(True), needs_key(False)

    def bind(params: PyTree, key: Any) -> Any:
        training = key is not None or not random
        key = jax.random.key(0) if key is None and always_random else key
        return partial(apply, params, key=key, training=training)

    return Model(params, bind, random)


def adapt_loss(function: Callable[..., Any], model: Model) -> Callable[..., Any]:
    """A loss of (outputs, labels), (model, batch) or (params, batch), told apart by those names."""
    first, second, *_ = [*parameters_of(function), "", ""]
    wants_keys = "keys" in parameters_of(function)

    def keyed(params: PyTree, batch: Any, keys: Any) -> Any:
        extra = {"keys": keys} if wants_keys else {}
        if first == "params":
            plain = nnx.to_pure_dict(params) if isinstance(params, nnx.State) else params
            return function(plain, batch, **extra)
        bound = model.for_training(params, keys if model.random else None)
        if first == "model" or second == "batch":
            return function(bound, batch, **extra)
        outputs, labels = bound(batch[0]), batch[1]
        # (rows, 1) against (rows,) would broadcast to a square.
        return function(
            outputs.reshape(labels.shape) if outputs.size == labels.size else outputs,
            labels,
            **extra,
        )

    return keyed if model.random or wants_keys else lambda params, batch: keyed(params, batch, None)
