"""A config's `trainable`: the parameters that it does not name are frozen."""

from dataclasses import replace
from typing import Any

import jax
from flax import nnx

from crjax.cli.config.adapters import Model
from crjax.cli.config.factories import import_named
from crjax.errors import InputError, suggestion
from crjax.gradient.flax_models.forward_pass import names_of
from crjax.gradient.inputs import Arguments
from crjax.gradient.layout import PyTree, leaf_name


def freeze_others(model: Model, module: Any, entries: list[str]) -> Model:
    params, state, frozen = model.arguments
    names = [leaf_name(path) for path, _ in jax.tree.leaves_with_path(params)]
    chosen = {name for entry in entries for name in _picked(entry, module, names)}

    def part(trained: bool) -> PyTree:
        return jax.tree.map_with_path(
            lambda path, leaf: leaf if (leaf_name(path) in chosen) == trained else None, params
        )

    bind, structure = model.bind, jax.tree.structure(params)
    flags = [name in chosen for name in names]

    def whole(arguments: Arguments) -> Arguments:
        others, rest = arguments.frozen
        sources = iter(jax.tree.leaves(others)), iter(jax.tree.leaves(arguments.params))
        leaves = [next(sources[flag]) for flag in flags]
        return Arguments(jax.tree.unflatten(structure, leaves), arguments.state, rest)

    return replace(
        model,
        arguments=Arguments(part(True), state, (part(False), frozen)),
        bind=lambda arguments, *mode: bind(whole(arguments), *mode),
        all_params=lambda arguments: whole(arguments).params,
    )


def _picked(entry: str, module: Any, names: list[str]) -> list[str]:
    kind = import_named(entry, "trainable") if ":" in entry else getattr(nnx, entry, None)
    if ":" in entry or (isinstance(kind, type) and issubclass(kind, nnx.Param)):
        if not isinstance(module, nnx.Module):
            raise InputError(f"trainable {entry!r} is an NNX filter. For this model, give a path.")
        found = sorted(names_of(module, kind).intersection(names))
    else:
        found = [name for name in names if f"/{entry.strip('/')}/" in f"/{name}/"]
    if not found:
        parts = dict.fromkeys(part for name in names for part in name.split("/"))
        hint = suggestion(entry, parts, f"Give part of a path, such as {names[-1]}.")
        raise InputError(f"trainable {entry!r} picks none of the model's parameters. {hint}")
    return found
