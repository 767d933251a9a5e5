"""An NNX model, taken apart into what is trained, its running statistics, and what is frozen."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import nnx

from crjax.errors import InputError
from crjax.gradient.flax_models.statistics import as_wide_as
from crjax.gradient.inputs import Arguments, is_array
from crjax.gradient.layout import PyTree


class ModelGraph(NamedTuple):
    """The rest, which is small, and travels with the loss's code."""

    graph: Any
    streams: nnx.State
    constants: nnx.State

    def merge(self, parts: Arguments, key: Any = None) -> Any:
        """A new model. With a `key`, each of its random streams gets a part of that."""
        streams = self.streams
        if key is not None:
            old, structure = jax.tree.flatten(streams)
            keys = zip(jax.random.split(key, len(old)), old, strict=True)
            # Layers that are stacked for nnx.scan have a key each.
            new = [jax.random.split(k, like.shape) if like.shape else k for k, like in keys]
            streams = jax.tree.unflatten(structure, new)
        states = (part for part in parts if part is not None)
        return nnx.merge(self.graph, *states, streams, self.constants, copy=True)


def take_apart(
    model: nnx.Module, trainable: Any, follow_statistics: bool, traceable: bool = True
) -> tuple[ModelGraph, Arguments]:
    """The statistics are the `state`. A part with nothing in it is None."""
    try:
        chosen = _trained_filter(trainable)
        sent_once = nnx.All(holds_arrays if traceable else nnx.Param, nnx.Not(nnx.RngCount))
        kinds: Any = chosen, follow_statistics and is_statistic, nnx.RngKey, sent_once, ...
        graph, *states = nnx.split(model, *kinds)
    except (TypeError, ValueError):
        raise InputError(
            f"trainable is {trainable!r}. Pass an NNX filter, such as nnx.LoRAParam or "
            "nnx.PathContains('head')."
        ) from None
    params, statistics, streams, frozen, constants = states
    if trainable is not None and not jax.tree.leaves(params):
        raise InputError(f"trainable={trainable!r} picks none of the model's parameters. Widen it.")
    parts = Arguments(params, as_wide_as(params, statistics) or None, frozen or None)
    return ModelGraph(graph, streams, constants), parts


def trained_part(model: nnx.Module, trainable: nnx.filterlib.Filter) -> PyTree:
    """The parameters that `take_apart` picks to be trained."""
    return nnx.state(model, _trained_filter(trainable))


def _trained_filter(trainable: nnx.filterlib.Filter) -> nnx.filterlib.Filter:
    return nnx.Param if trainable is None else nnx.All(trainable, can_be_trained)


def statistics_of(model: nnx.Module) -> PyTree:
    return nnx.state(model, is_statistic)


def holds_arrays(path: Any, variable: Any) -> bool:
    return all(map(is_array, jax.tree.leaves(variable)))


def is_statistic(path: Any, variable: Any) -> bool:
    return isinstance(variable, nnx.BatchStat) and _holds_floats(variable)


def can_be_trained(path: Any, variable: Any) -> bool:
    """A filter by path also takes in a layer's statistics and streams."""
    others = nnx.BatchStat | nnx.Cache | nnx.Intermediate
    is_kept = isinstance(variable, nnx.Variable) and not isinstance(variable, others)
    return is_kept and _holds_floats(variable)


def _holds_floats(variable: Any) -> bool:
    leaves = jax.tree.leaves(variable)
    return all(is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in leaves)
