"""Choosing how `gradient.flax_models` treats the model, `trainable` and loss of a config."""

from collections.abc import Callable, Collection
from functools import partial
from typing import Literal

import jax
import numpy as np
from flax import linen, nnx

from crjax.cli.config.factories import import_named, parameters_of
from crjax.errors import InputError, suggestion
from crjax.gradient.flax_models.forward_pass import ForwardPass
from crjax.gradient.flax_models.model_loss import loss_of_arrays, seeding_per_call
from crjax.gradient.flax_models.nnx_models import (
    NO_CHANGES,
    Changes,
    holds_arrays,
    names_of,
    split_nnx,
    with_names,
)
from crjax.gradient.flax_models.pytree_models import (
    UNGROUPED_BATCH_NORM,
    freeze,
    split_linen,
    split_pair,
)
from crjax.gradient.flax_models.split_model import BoundModel, SplitModel, named_arrays
from crjax.gradient.inputs import Arguments
from crjax.gradient.layout import PyTree
from crjax.gradient.loss import (
    Loss,
    LossFunction,
    LossProperties,
    in_mode,
    properties_of,
    with_properties,
)

_Style = Literal["params", "model", "outputs"]
"""What a loss takes first: (params, batch), (model, batch) or (outputs, labels)."""


def adapt_model(
    module: object,
    sample: np.ndarray,
    *,
    seed: int,
    check_shapes: Callable[[PyTree], None],
    grouped: bool,
) -> SplitModel:
    """Take apart what the model's function returned, with all its parameters trained.

    A Linen module is initialized on the inputs `sample`, once `check_shapes` has accepted the
    shapes of its parameters.
    """
    if isinstance(module, nnx.Module):
        norms = (node for _, node in nnx.iter_graph(module) if isinstance(node, nnx.BatchNorm))
        if not grouped and any(not norm.use_running_average for norm in norms):
            raise InputError(UNGROUPED_BATCH_NORM)
        return split_nnx(module, with_statistics=grouped)
    if isinstance(module, linen.Module):
        return split_linen(
            module, sample=sample, seed=seed, with_statistics=grouped, check_shapes=check_shapes
        )
    if isinstance(module, tuple) and len(module) == 2 and callable(module[1]):
        return split_pair(params=module[0], apply=module[1])
    raise InputError(
        f"The model's function returned a {type(module).__name__}. "
        "Return an NNX or Linen module, or a pair (params, apply)."
    )


def with_frozen(
    module: object,
    whole: SplitModel,
    *,
    trained: Collection[str] | None,
    traced: bool,
    changes: Changes = NO_CHANGES,
) -> SplitModel:
    """`adapt_model`'s result `whole`, in which only the paths in `trained` (or all) are trained.

    Unless `traced`, the frozen arrays become constants in the loss's code. `changes` are those of
    an NNX module's forward pass.
    """
    if trained is None and traced and changes == NO_CHANGES:
        return whole
    if not isinstance(module, nnx.Module):
        return freeze(whole, trained=trained, traced=traced)
    return split_nnx(
        module,
        trainable=None if trained is None else with_names(trained),
        with_statistics=whole.arguments.state is not None,
        traced=traced and holds_arrays,
        changes=changes,
    )


def trained_paths(entries: list[str], module: object, params: PyTree) -> set[str]:
    """The paths of the parameters that the entries of `trainable` pick."""
    paths = list(named_arrays(params))
    return {path for entry in entries for path in _picked_by(entry, module, paths)}


def adapt_loss(function: LossFunction, model: SplitModel, *, grouped: bool) -> LossFunction:
    """The config's loss as a function of the model's arrays.

    If the model has running statistics, the result returns their changes as its aux.
    """
    seeding = seeding_per_call(model, grouped=grouped)
    if _style_of(function) == "params":
        bind, all_params = seeding.bind, model.all_params  # the closure must hold no arrays

        def bind_params(arguments: Arguments, keys: jax.Array | None, training: bool) -> BoundModel:
            return bind(arguments, keys, training)._replace(model=all_params(arguments))

        seeding = seeding._replace(bind=bind_params)
    loss = Loss(_loss_of_model(function), has_aux=False, seed=0)
    return loss_of_arrays(loss, model, seeding, in_two_parts=False)


def forward_changes(
    function: LossFunction, module: object, data: PyTree, group_size: int | None
) -> Changes:
    """The variables of an NNX module that the config's loss changes by calling it."""
    if not isinstance(module, nnx.Module) or _style_of(function) == "params":
        return NO_CHANGES
    loss = Loss(_loss_of_model(function), has_aux=False, seed=0, group_size=group_size)
    changes = ForwardPass(loss, Arguments(module), data).changes()
    if changes.by_rows and not group_size and names_of(module, nnx.RngKey):
        raise InputError(
            f"The model's forward pass changes {min(changes.by_rows)} by the rows, and the model "
            "has random streams. In a config, that needs group_size and an nnx.BatchStat."
        )
    return changes


def _style_of(function: LossFunction) -> _Style:
    """The style of a loss, which the names of its first two parameters tell."""
    first, second, *_ = [*parameters_of(function), "", ""]
    if first == "params":
        return "params"
    return "model" if first == "model" or second == "batch" else "outputs"


def _loss_of_model(function: LossFunction) -> LossFunction:
    """The loss as a function of (model, batch). In the style "params", those are the model."""
    by_mode = {training: in_mode(function, training) for training in (True, False)}
    takes = properties_of(function).takes & {"keys", "step"}
    return with_properties(
        partial(_call_in_style, by_mode, _style_of(function)), LossProperties(takes)
    )


def _call_in_style(
    by_mode: dict[bool, LossFunction],
    style: _Style,
    model: PyTree,
    batch: PyTree,
    training: bool,
    **given: PyTree,
) -> PyTree:
    function = by_mode[training]
    if style == "params" and isinstance(model, nnx.State):
        return function(nnx.to_pure_dict(model), batch, **given)
    if style != "outputs":
        return function(model, batch, **given)
    outputs, labels = model(batch[0]), batch[1]
    # (rows, 1) against (rows,) would broadcast to a square.
    outputs = outputs.reshape(labels.shape) if outputs.size == labels.size else outputs
    return function(outputs, labels, **given)


def _picked_by(entry: str, module: object, paths: list[str]) -> list[str]:
    """The paths that one entry picks. It is part of a path, or names an NNX filter."""
    kind = import_named(entry, "trainable") if ":" in entry else getattr(nnx, entry, None)
    if ":" in entry or (isinstance(kind, type) and issubclass(kind, nnx.Param)):
        if not isinstance(module, nnx.Module):
            raise InputError(f"trainable {entry!r} is an NNX filter. For this model, give a path.")
        found = sorted(names_of(module, kind).intersection(paths))
    else:
        found = [path for path in paths if f"/{entry.strip('/')}/" in f"/{path}/"]
    if not found:
        parts = dict.fromkeys(part for path in paths for part in path.split("/"))
        hint = suggestion(entry, parts, f"Give part of a path, such as {paths[-1]}.")
        raise InputError(f"trainable {entry!r} picks none of the model's parameters. {hint}")
    return found
