"""Taking apart a model whose arrays are plain pytrees: a Linen module, or (params, apply)."""

import inspect
import itertools
from collections.abc import Callable, Collection
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from flax import errors as flax_errors
from flax import linen

from crjax.errors import InputError
from crjax.gradient.flax_models.model_loss import key_for_call
from crjax.gradient.flax_models.split_model import (
    BoundModel,
    SplitModel,
    in_precision_of,
)
from crjax.gradient.inputs import Arguments
from crjax.gradient.layout import PyTree, leaf_name

UNGROUPED_BATCH_NORM = (
    "The model has a BatchNorm in training mode, which mixes the rows of a batch. Set group_size, "
    "such as 32, to the rows that it may mix, or use LayerNorm or GroupNorm."
)


def split_pair(params: PyTree, apply: Callable[..., PyTree]) -> SplitModel:
    """The model that is called as `apply(params, inputs)`."""

    def bind(arguments: Arguments, key: jax.Array | None, training: bool) -> BoundModel:
        return BoundModel(partial(apply, arguments.params))

    return SplitModel(
        Arguments(params), bind=bind, all_params=attrgetter("params"), has_randomness=False
    )


def split_linen(
    module: linen.Module,
    *,
    sample: np.ndarray,
    seed: int,
    with_statistics: bool,
    check_shapes: Callable[[PyTree], None],
) -> SplitModel:
    """Initialize a Linen module on the inputs `sample`, and take it apart.

    `check_shapes` gets the shapes of the parameters before any memory is allocated for them.
    """
    structure = _LinenStructure(module)
    initialize = partial(module.init, jax.random.key(seed), sample, **structure.mode_flags(False))
    check_shapes(jax.eval_shape(initialize).get("params", {}))
    variables = dict(initialize())
    params, statistics = variables.pop("params", {}), None
    if with_statistics:
        statistics = in_precision_of(params, variables.pop("batch_stats", None))
    arguments = Arguments(params, state=statistics, frozen=variables or None)

    def raises(error: type[Exception], key: jax.Array | None, training: bool) -> bool:
        try:
            jax.eval_shape(structure.bind(arguments, key, training).model, sample)
        except error:
            return True
        return False

    if raises(flax_errors.ModifyScopeVariableError, key=jax.random.key(0), training=True):
        raise InputError(
            "The model's forward pass changes a collection other than batch_stats. Leave that out."
            if with_statistics or "batch_stats" not in variables
            else UNGROUPED_BATCH_NORM
        )
    has_randomness = raises(flax_errors.InvalidRngError, key=None, training=True)
    always_needs_key = raises(flax_errors.InvalidRngError, key=None, training=False)
    return SplitModel(
        arguments,
        bind=_LinenStructure(module, always_needs_key).bind,
        all_params=attrgetter("params"),
        has_randomness=has_randomness,
    )


def freeze(model: SplitModel, *, trained: Collection[str] | None, traced: bool) -> SplitModel:
    """The model in which only the parameters with the paths in `trained` are trained.

    The pytree of parameters keeps its structure, with None for each frozen leaf. Unless `traced`,
    all frozen arrays become constants in the loss's code.
    """
    params, statistics, frozen = model.arguments
    structure, bind = jax.tree.structure(params), model.bind
    paths = [leaf_name(path) for path, _ in jax.tree.leaves_with_path(params)]
    is_trained = [path in (trained or ()) for path in paths]

    def part(wanted: bool) -> PyTree:
        leaves = zip(jax.tree.leaves(params), is_trained, strict=True)
        kept = [leaf if flag == wanted else None for leaf, flag in leaves]
        return jax.tree.unflatten(structure, kept)

    if trained is not None:
        params, frozen = part(True), (part(False), frozen)
    constants = None if traced else frozen

    def whole(arguments: Arguments) -> Arguments:
        given: PyTree = arguments.frozen if traced else constants
        if trained is None:
            return arguments._replace(frozen=given)
        frozen_params, others = given
        sources = iter(jax.tree.leaves(frozen_params)), iter(jax.tree.leaves(arguments.params))
        leaves = [next(sources[flag]) for flag in is_trained]
        return Arguments(jax.tree.unflatten(structure, leaves), arguments.state, others)

    return model._replace(
        arguments=Arguments(params, statistics, frozen if traced else None),
        bind=lambda arguments, key, training: bind(whole(arguments), key, training),
        all_params=lambda arguments: whole(arguments).params,
    )


class _LinenStructure(NamedTuple):
    """A Linen module without its variables."""

    module: linen.Module
    always_needs_key: bool = False
    """Whether it draws random numbers even in evaluation mode."""

    def mode_flags(self, training: bool) -> dict[str, Any]:
        """The keywords that tell the module its mode, as far as it takes them."""
        accepted = inspect.signature(type(self.module).__call__).parameters
        flags = {"train": training, "training": training, "deterministic": not training}
        return {name: flag for name, flag in flags.items() if name in accepted}

    def bind(self, arguments: Arguments, key: jax.Array | None, training: bool) -> BoundModel:
        if key is None and self.always_needs_key:
            key = jax.random.key(0)
        variables = {"params": arguments.params, **(arguments.frozen or {})}
        if arguments.state is not None:
            variables["batch_stats"] = arguments.state
        calls, flags = itertools.count(), self.mode_flags(training)
        apply = self.module.apply

        def model(*inputs: PyTree) -> PyTree:
            rngs = None if key is None else {"dropout": key_for_call(key, next(calls))}
            if arguments.state is None:
                return apply(variables, *inputs, rngs=rngs, **flags)
            outputs, changed = apply(
                variables, *inputs, rngs=rngs, mutable=["batch_stats"], **flags
            )
            variables.update(changed)
            return outputs

        return BoundModel(model, statistics=lambda: variables["batch_stats"])
