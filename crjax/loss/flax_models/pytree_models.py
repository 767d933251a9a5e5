"""Taking apart a model whose arrays are plain pytrees: a Linen module, or (params, apply)."""

import inspect
import itertools
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from flax import errors as flax_errors
from flax import linen

from crjax.errors import InputError
from crjax.loss.flax_models.model_loss import FOLD_LIMIT
from crjax.loss.flax_models.split_model import BoundModel, SplitModel, in_precision_of
from crjax.loss.inputs import Arguments
from crjax.loss.layout import named_arrays
from crjax.pytrees import PyTree

Variables = dict[str, PyTree]
"""The collections of a model's arrays, such as "params" and "batch_stats"."""
_Apply = Callable[[Variables, jax.Array | None, bool], Callable[..., PyTree]]
"""Gives the model's function from its variables, which it may update, a key, and its mode."""


@dataclass(frozen=True)
class AppliedModel:
    """What a loss gets as such a model: a function of its inputs, with all its parameters."""

    function: Callable[..., PyTree]
    params: PyTree

    def __call__(self, *inputs: PyTree) -> PyTree:
        return self.function(*inputs)


class PytreeModel(NamedTuple):
    """A model's arrays, and how to apply them."""

    apply: _Apply
    params: PyTree
    statistics: PyTree
    """Its running statistics, or None if they are frozen or it has none."""
    others: Variables
    draws: bool
    """Whether it takes random numbers while it trains."""

    def split(self, trained: Collection[str], sample: np.ndarray) -> SplitModel:
        """The model in which only the parameters with these paths are trained.

        The pytree of parameters keeps its structure, with None for each frozen leaf.
        """
        named, structure = named_arrays(self.params), jax.tree.structure(self.params)
        apply = self.apply  # `bind` may be pickled, and `self` would take all the arrays along
        is_trained = [name in trained for name in named]

        def part(wanted: bool) -> PyTree:
            kept = [leaf if (name in trained) == wanted else None for name, leaf in named.items()]
            return jax.tree.unflatten(structure, kept)

        def bind(
            constants: Variables | None, arguments: Arguments, key: jax.Array | None, training: bool
        ) -> BoundModel:
            variables = dict(constants or arguments.frozen)
            sources = [iter(jax.tree.leaves(x)) for x in (variables["params"], arguments.params)]
            variables["params"] = jax.tree.unflatten(
                structure, [next(sources[x]) for x in is_trained]
            )
            if arguments.state is not None:
                variables["batch_stats"] = arguments.state
            model = AppliedModel(apply(variables, key, training), variables["params"])
            return BoundModel(model, statistics=lambda: variables["batch_stats"])

        arguments = Arguments(part(True), self.statistics, {"params": part(False), **self.others})
        try:
            jax.eval_shape(lambda given: bind(None, given, None, False).model(sample), arguments)
        except jax.errors.JAXTypeError:  # the model needs the values of a frozen array
            return SplitModel(arguments._replace(frozen=None), partial(bind, arguments.frozen))
        except Exception:
            pass  # the loss may call the model in another way, and any error is reported then
        return SplitModel(arguments, partial(bind, None))


def from_pair(params: PyTree, apply: Callable[..., PyTree]) -> PytreeModel:
    """The model that is called as `apply(params, inputs)`."""

    def bind(variables: Variables, key: jax.Array | None, training: bool) -> Callable[..., PyTree]:
        return partial(apply, variables["params"])

    return PytreeModel(bind, params, statistics=None, others={}, draws=False)


def from_linen(
    module: linen.Module,
    sample: np.ndarray,
    seed: int,
    with_statistics: bool,
    check_shapes: Callable[[PyTree], None],
) -> PytreeModel:
    """Initialize a Linen module on the inputs `sample`.

    `check_shapes` gets the shapes of the parameters before any memory is allocated for them.
    """
    initialize = partial(module.init, jax.random.key(seed), sample, **_mode_flags(module, False))
    check_shapes(jax.eval_shape(initialize).get("params", {}))
    variables = dict(initialize())
    is_mutable = with_statistics and "batch_stats" in variables

    def raises(error: type[Exception], key: jax.Array | None, training: bool) -> bool:
        try:
            jax.eval_shape(
                _apply_linen(module, is_mutable, False, {**variables}, key, training), sample
            )
        except error:
            return True
        return False

    if raises(flax_errors.ModifyScopeVariableError, key=jax.random.key(0), training=True):
        if with_statistics or "batch_stats" not in variables:
            raise InputError(
                "The model's forward pass changes a collection other than batch_stats. Remove that."
            )
        raise InputError(
            "The model has a BatchNorm in training mode, which mixes the rows of a batch. Set "
            "group_size, such as 32, to the rows that it may mix, or use LayerNorm or GroupNorm."
        )
    draws = raises(flax_errors.InvalidRngError, key=None, training=True)
    always_draws = raises(flax_errors.InvalidRngError, key=None, training=False)
    params = variables.pop("params", {})
    statistics = in_precision_of(params, variables.pop("batch_stats")) if is_mutable else None
    apply = partial(_apply_linen, module, is_mutable, always_draws)
    return PytreeModel(apply, params, statistics, others=variables, draws=draws)


def _apply_linen(
    module: linen.Module,
    is_mutable: bool,
    always_draws: bool,
    variables: Variables,
    key: jax.Array | None,
    training: bool,
) -> Callable[..., PyTree]:
    if key is None and always_draws:
        key = jax.random.key(0)
    calls, flags = itertools.count(), _mode_flags(module, training)

    def model(*inputs: PyTree) -> PyTree:
        rngs = None
        if key is not None:  # a loss that calls the model twice gets two masks
            rngs = {"dropout": jax.random.fold_in(key, FOLD_LIMIT - 1 - next(calls))}
        if not is_mutable:
            return module.apply(variables, *inputs, rngs=rngs, **flags)
        outputs, changed = module.apply(
            variables, *inputs, rngs=rngs, mutable=["batch_stats"], **flags
        )
        variables.update(changed)
        return outputs

    return model


def _mode_flags(module: linen.Module, training: bool) -> dict[str, Any]:
    """The keywords that tell the module its mode, as far as it takes them."""
    accepted = inspect.signature(type(module).__call__).parameters
    flags = {"train": training, "training": training, "deterministic": not training}
    return {name: flag for name, flag in flags.items() if name in accepted}
