"""A config's model, loss and `trainable`, as the arguments that `crjax.train` takes."""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from flax import linen, nnx

from crjax import models
from crjax.cli.config.factories import import_named, parameters_of
from crjax.cli.config.schema import Config
from crjax.errors import InputError, suggestion
from crjax.loss.flax_models.model_loss import loss_of_arrays
from crjax.loss.flax_models.nnx_models import names_of, trained_part, with_names
from crjax.loss.flax_models.pytree_models import AppliedModel, PytreeModel, from_linen, from_pair
from crjax.loss.flax_models.split_model import with_next_statistics
from crjax.loss.function import (
    Loss,
    LossFunction,
    LossProperties,
    in_mode,
    properties_of,
    with_properties,
)
from crjax.loss.inputs import UserAndModel
from crjax.loss.layout import leaf_name, named_arrays
from crjax.pytrees import PyTree
from crjax.training.ties import Ties

_Style = Literal["params", "model", "outputs"]
"""What a loss takes first: (params, batch), (model, batch) or (outputs, labels)."""


class Model(NamedTuple):
    """A model of any kind with its loss, ready for `crjax.train`."""

    loss_fn: LossFunction
    params: PyTree
    options: dict[str, Any]
    """Those of `crjax.train` that the model needs, such as `trainable` or `state`."""
    trained: Callable[[PyTree], PyTree]
    """Gives the trained parameters of what `train` passes as `params`."""
    predictor: Callable[[PyTree, PyTree], Callable[[np.ndarray], jax.Array]]
    """Gives the model in evaluation mode, from the arguments of `evaluate`."""


def make_model(
    config: Config,
    module: object,
    function: LossFunction,
    sample: np.ndarray,
    check_shapes: Callable[[PyTree], None],
) -> Model:
    """Prepare what the model's function has returned, with `function` as the config's loss.

    A Linen module is initialized on the inputs `sample`, once `check_shapes` has accepted the
    shapes of its parameters.
    """
    if isinstance(module, nnx.Module):
        trained = _trained_paths(config.trainable, module, nnx.state(module, nnx.Param))
        trainable = with_names(trained) if config.trainable else None
        loss_fn = _loss_of_model(function, config.model.l2, penalized=trained)
        trained_of = partial(trained_part, trainable=trainable)
        return Model(loss_fn, module, {"trainable": trainable}, trained_of, _in_evaluation_mode)
    if isinstance(module, linen.Module):
        grouped = config.group_size is not None
        whole = from_linen(module, sample, config.seed, grouped, check_shapes)
    elif isinstance(module, tuple) and len(module) == 2 and callable(module[1]):
        whole = from_pair(params=module[0], apply=module[1])
    else:
        raise InputError(
            f"The model's function returned a {type(module).__name__}. "
            "Return an NNX or Linen module, or a pair (params, apply)."
        )
    return _pytree_model(config, whole, function, sample)


def _pytree_model(
    config: Config, whole: PytreeModel, function: LossFunction, sample: np.ndarray
) -> Model:
    trained, ties = _trained_paths(config.trainable, None, whole.params), Ties.of(whole.params)
    for copy, first in ties.copies.items():
        if (leaf_name(copy) in trained) != (leaf_name(first) in trained):
            raise InputError(
                f"{leaf_name(first)} and {leaf_name(copy)} are one parameter, and trainable picks "
                "only one of the two. Name both, or neither."
            )
    split = whole.split(trained, sample)
    params, statistics, frozen = split.arguments
    penalized = trained - set(map(leaf_name, ties.copies))
    loss = Loss(_loss_of_model(function, config.model.l2, penalized), has_aux=False, seed=0)
    options = {
        "has_aux": True,
        "frozen": UserAndModel(own=None, model=frozen),
        "state": UserAndModel(own=None, model=statistics),
        "update_state": with_next_statistics,
    }

    def predictor(params: PyTree, state: UserAndModel) -> Callable[[np.ndarray], jax.Array]:
        arguments = split.arguments._replace(params=params, state=state.model)
        return split.bind(arguments, None, False).model

    loss_fn = loss_of_arrays(loss, split, draws=whole.draws)
    return Model(loss_fn, ties.share(params), options, lambda params: params, predictor)


def _in_evaluation_mode(model: Any, state: None) -> Callable[[np.ndarray], jax.Array]:
    model.eval()
    return model


def _loss_of_model(function: LossFunction, l2: float, penalized: Collection[str]) -> LossFunction:
    """The config's loss as a function of (model, batch), with the penalty while it trains."""
    by_mode = {training: in_mode(function, training) for training in (True, False)}
    style = _style_of(function)

    def loss_fn(model: Any, batch: PyTree, training: bool, **given: PyTree) -> PyTree:
        is_pytree = isinstance(model, AppliedModel)
        params = model.params if is_pytree else nnx.state(model, nnx.Param)
        if style == "outputs":
            outputs, labels = model(batch[0]), batch[1]
            # (rows, 1) against (rows,) would broadcast to a square.
            if outputs.size == labels.size:
                outputs = outputs.reshape(labels.shape)
            inputs = outputs, labels
        elif style == "params":
            inputs = params if is_pytree else nnx.to_pure_dict(params), batch
        else:
            inputs = model, batch
        value = by_mode[training](*inputs, **given)
        if not (l2 and training):
            return value
        named = {name: leaf for name, leaf in named_arrays(params).items() if name in penalized}
        return value + models.l2_penalty(named, l2)

    takes = properties_of(function).takes & {"keys", "step"}
    return with_properties(loss_fn, LossProperties(takes))


def _style_of(function: LossFunction) -> _Style:
    """The style of a loss, which the names of its first two parameters tell."""
    first, second, *_ = [*parameters_of(function), "", ""]
    if first == "params":
        return "params"
    return "model" if first == "model" or second == "batch" else "outputs"


def _trained_paths(
    entries: list[str] | None, module: nnx.Module | None, params: PyTree
) -> set[str]:
    """The paths of the parameters that the entries of `trainable` pick, by default all."""
    paths = list(named_arrays(params))
    if entries is None:
        return set(paths)
    return {path for entry in entries for path in _picked_by(entry, module, paths)}


def _picked_by(entry: str, module: nnx.Module | None, paths: list[str]) -> list[str]:
    """The paths that one entry picks. It is part of a path, or names an NNX filter."""
    kind = import_named(entry, "trainable") if ":" in entry else getattr(nnx, entry, None)
    if ":" in entry or (isinstance(kind, type) and issubclass(kind, nnx.Param)):
        if module is None:
            raise InputError(f"trainable {entry!r} is an NNX filter. For this model, give a path.")
        found = sorted(names_of(module, kind).intersection(paths))
    else:
        found = [path for path in paths if f"/{entry.strip('/')}/" in f"/{path}/"]
    if not found:
        parts = dict.fromkeys(part for path in paths for part in path.split("/"))
        hint = suggestion(entry, parts, f"Give part of a path, such as {paths[-1]}.")
        raise InputError(f"trainable {entry!r} picks none of the model's parameters. {hint}")
    return found
