"""Decides how each of a loss's arrays is split over a worker's devices."""

import math
import sys
from collections.abc import Iterator

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from crjax.errors import InputError, log, suggestion
from crjax.loss.inputs import Arguments
from crjax.loss.layout import leaf_name
from crjax.loss.mesh import ROW_AXIS, WorkerMesh
from crjax.pytrees import PyTree, is_key

LEAST_SPLIT_ENTRIES = 1 << 14  # by default, a smaller leaf is copied to every device


def partition_specs(
    arguments: Arguments, sharding: PyTree, mesh: WorkerMesh
) -> list[PartitionSpec]:
    """A spec for each leaf of the parameters, the state and the frozen arrays.

    A leaf gets the first of these that exists: its entry in `sharding`, its NNX metadata, its own
    sharding, and a split of its largest dimension.
    """
    if not mesh.axes:
        return [PartitionSpec()] * len(jax.tree.leaves(arguments))
    given, specs = _specs_by_prefix(sharding), []
    names = [_name(path) for path, _ in jax.tree.leaves_with_path(arguments.params)]
    for prefix in given:
        if not any(name.startswith(prefix) for name in names):
            hint = suggestion(prefix[:-1], [name[:-1] for name in names])
            raise InputError(f"sharding names {prefix[:-1]}, which is no trained parameter. {hint}")
    for tree, by_prefix in zip(arguments, [given, {}, {}], strict=True):
        annotated = _nnx_specs(tree)
        for path, leaf in jax.tree.leaves_with_path(tree):
            name = _name(path)
            prefixes = [prefix for prefix in by_prefix if name.startswith(prefix)]
            spec = by_prefix[max(prefixes, key=len)] if prefixes else annotated.get(name)
            if spec is None:
                spec = _own_spec(leaf) or _largest_dimension(leaf, mesh)
            _check_spec(spec, leaf_name(path), np.shape(leaf), mesh)
            specs.append(spec)
    return specs


def warn_if_sharding_is_lost(params: PyTree, mesh: WorkerMesh) -> None:
    """Tell the user if the parameters are split over devices, and a worker has only one."""
    if not mesh.axes and any(map(_own_spec, jax.tree.leaves(params))):
        log.warning(
            "The parameters are sharded, but each worker holds all of them on one device. To give "
            "a worker several, pass mesh, as in mesh={'model': 2}."
        )


def _name(path: jax.tree_util.KeyPath) -> str:
    """A path that ends in a slash, so that only whole parts of another can begin with it."""
    return f"{leaf_name(path)}/" if path else ""


def _specs_by_prefix(sharding: PyTree) -> dict[str, PartitionSpec]:
    found = {}
    for path, spec in jax.tree.leaves_with_path(sharding):
        spec = spec.spec if isinstance(spec, NamedSharding) else spec
        if not isinstance(spec, PartitionSpec):
            raise InputError(
                f"sharding{jax.tree_util.keystr(path)} is {spec!r:.60}. Give a PartitionSpec, such "
                "as jax.sharding.PartitionSpec(None, 'model')."
            )
        found[_name(path)] = spec
    return found


def _nnx_specs(tree: PyTree) -> dict[str, PartitionSpec]:
    """The specs in the metadata of the tree's NNX variables."""
    nnx = sys.modules.get("flax.nnx")  # a program without Flax does not have to import it
    specs = jax.tree.leaves_with_path(nnx.get_partition_spec(tree)) if nnx else []
    return {_name(path): spec for path, spec in specs if any(_axes_of(spec))}


def _own_spec(leaf: PyTree) -> PartitionSpec | None:
    sharding = getattr(leaf, "sharding", None)
    return sharding.spec if isinstance(sharding, NamedSharding) and any(sharding.spec) else None


def _largest_dimension(leaf: PyTree, mesh: WorkerMesh) -> PartitionSpec:
    """A split over all axes but that of the rows, if the leaf is large and they divide it."""
    axes, shape = tuple(name for name, _ in mesh.axes if name != ROW_AXIS), np.shape(leaf)
    divided = [length for length in shape if length % (mesh.size // mesh.row_parts) == 0]
    if not (axes and divided) or math.prod(shape) < LEAST_SPLIT_ENTRIES or is_key(leaf):
        return PartitionSpec()
    return PartitionSpec(*[None] * shape.index(max(divided)), axes)


def _axes_of(spec: PartitionSpec) -> Iterator[tuple[str, ...]]:
    """For each dimension that the spec has, the axes over which it is split."""
    for entry in spec:
        yield () if entry is None else entry if isinstance(entry, tuple) else (entry,)


def _check_spec(spec: PartitionSpec, name: str, shape: tuple[int, ...], mesh: WorkerMesh) -> None:
    sizes, by_dimension = dict(mesh.axes), list(_axes_of(spec))
    named = [axis for axes in by_dimension for axis in axes]
    subject = f"{name} has the shape {shape} and the sharding {spec}"
    if not sizes.keys() >= set(named) or len(set(named)) < len(named):
        raise InputError(f"{subject}, but it may name only the axes of mesh={sizes}, each once.")
    parts = [math.prod(sizes[axis] for axis in axes) for axes in by_dimension]
    if len(parts) > len(shape) or np.remainder(shape[: len(parts)], parts).any():
        raise InputError(
            f"{subject}, so mesh={sizes} does not divide it. Give it another entry in sharding, "
            "or change the mesh."
        )
