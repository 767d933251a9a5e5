"""Taking an NNX model apart into what is trained, its running statistics, and what is frozen."""

from collections.abc import Collection
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import nnx
from flax.nnx.filterlib import Filter
from flax.typing import PathParts

from crjax.errors import InputError
from crjax.loss.flax_models.split_model import BoundModel, SplitModel, in_precision_of
from crjax.loss.inputs import Arguments, is_array
from crjax.loss.layout import named_arrays
from crjax.pytrees import PyTree


class Changes(NamedTuple):
    """The paths of the leaves that a model's forward pass changes."""

    by_rows: frozenset[str]
    """Their new values depend on the rows, so workers send the mean change."""
    at_root: frozenset[str]
    """No row affects them, as with a counter or `nnx.SpectralNorm`, so the root computes them."""


def holds_arrays(path: PathParts, variable: object) -> bool:
    """An NNX filter for the variables that can be traced."""
    return all(map(is_array, jax.tree.leaves(variable)))


def is_statistic(path: PathParts, variable: object) -> bool:
    """An NNX filter for running statistics."""
    return isinstance(variable, nnx.BatchStat) and _holds_floats(variable)


def with_names(names: Collection[str]) -> Filter:
    """An NNX filter for the variables that hold the leaves with these paths."""

    def is_named(path: PathParts, variable: object) -> bool:
        prefix = "".join(f"{part}/" for part in path)
        return any(f"{name}/".startswith(prefix) for name in names)

    return is_named


def names_of(model: nnx.Module, kind: Filter) -> set[str]:
    """The paths of the leaves that an NNX filter picks."""
    return set(named_arrays(nnx.state(model, kind)))


def split_nnx(
    model: nnx.Module,
    *,
    trainable: Filter,
    with_statistics: bool,
    as_arguments: Filter,
    changes: Changes,
) -> SplitModel:
    """Take the model apart. A part of its `arguments` that would be empty is None.

    Args:
        trainable: picks what is trained; by default `nnx.Param`.
        with_statistics: whether running statistics are updated. If not, they are frozen.
        as_arguments: picks the frozen variables that the loss gets as arguments. The others become
            constants in its code, which suits a model that needs their values to be traced.
        changes: those that are not trained join the statistics in the state. Their first values
            stay among the frozen arrays, which identify a run.
    """
    try:
        graph, *states = nnx.split(
            model,
            _trained_filter(trainable),
            with_statistics and is_statistic,
            nnx.RngKey,
            nnx.All(as_arguments, nnx.Not(nnx.RngCount)),
            ...,
        )
    except (TypeError, ValueError):
        raise InputError(
            f"trainable is {trainable!r}. Pass an NNX filter, such as nnx.LoRAParam or "
            "nnx.PathContains('head')."
        ) from None
    params, statistics, streams, frozen, constants = states
    if trainable is not None and not jax.tree.leaves(params):
        raise InputError(f"trainable={trainable!r} picks none of the model's parameters. Widen it.")
    is_changed = with_names(changes.by_rows | changes.at_root)
    state = nnx.merge_state(
        statistics, *(nnx.filter_state(x, is_changed) for x in (frozen, constants))
    )
    averaged = named_arrays(state).keys() - changes.at_root
    structure = _NnxStructure(graph, streams, constants, averaged=frozenset(averaged))
    return SplitModel(
        Arguments(params, state=in_precision_of(params, state) or None, frozen=frozen or None),
        bind=structure.bind,
        changed_at_root=changes.at_root,
    )


def trained_part(model: nnx.Module, trainable: Filter) -> PyTree:
    """The parameters that `split_nnx` picks to be trained."""
    return nnx.state(model, _trained_filter(trainable))


class _NnxStructure(NamedTuple):
    """What remains of a model without its arguments. It travels with the loss's code."""

    graph: nnx.GraphDef
    streams: nnx.State
    constants: nnx.State
    averaged: frozenset[str]  # the leaves of the state whose mean change the workers send

    def bind(self, arguments: Arguments, key: jax.Array | None, training: bool) -> BoundModel:
        model = self._merge(arguments, self.streams if key is None else self._reseeded(key))
        if not training:
            model.eval()
        return BoundModel(model, statistics=partial(nnx.state, model, with_names(self.averaged)))

    def _merge(self, arguments: Arguments, streams: nnx.State) -> nnx.Module:
        parts = self.constants, streams, arguments.frozen, arguments.state, arguments.params
        state = nnx.merge_state(*(part for part in parts if part is not None))  # the last wins
        return nnx.merge(self.graph, state, copy=True)

    def _reseeded(self, key: jax.Array) -> nnx.State:
        """The random streams, each with its own part of `key`."""
        old, structure = jax.tree.flatten(self.streams)
        keys = zip(jax.random.split(key, len(old)), old, strict=True)
        # Layers that are stacked for nnx.scan have a key each.
        new = [jax.random.split(part, like.shape) if like.shape else part for part, like in keys]
        return jax.tree.unflatten(structure, new)


def _trained_filter(trainable: Filter) -> Filter:
    return nnx.Param if trainable is None else nnx.All(trainable, _can_be_trained)


def _can_be_trained(path: PathParts, variable: object) -> bool:
    """Leaves out a layer's statistics and random streams, which a filter by path would pick."""
    others = nnx.BatchStat | nnx.Cache | nnx.Intermediate
    is_candidate = isinstance(variable, nnx.Variable) and not isinstance(variable, others)
    return is_candidate and _holds_floats(variable)


def _holds_floats(variable: object) -> bool:
    leaves = jax.tree.leaves(variable)
    return all(is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in leaves)
