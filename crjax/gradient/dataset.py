"""A pytree of arrays with one row per example, or of a source's columns in their place."""

import array
from collections import deque
from typing import Any

import jax
import numpy as np

from crjax.errors import InputError
from crjax.gradient.layout import PyTree
from crjax.gradient.source import Column, Source, is_table, source_of

_WRAP = "crjax.Source(...), so that workers read the rows that they need"


def as_rows(data: PyTree, by_name: bool = False, name: str = "data") -> tuple[PyTree, int]:
    """`data` with NumPy leaves, and its number of rows. A memory map stays unread.

    A DataFrame becomes a matrix, or `by_name` a dict of its columns.
    """
    if isinstance(data, Source) and len(data):
        return data.as_columns(), len(data)
    if source := source_of(data):
        return data, len(source)
    if by_name:
        data = jax.tree.map(lambda leaf: _columns(leaf) if is_table(leaf) else leaf, data)
    found = [] if isinstance(data, Source) else jax.tree.leaves_with_path(data)
    lengths = {}
    for path, leaf in found:
        _check_leaf(place := f"{name}{jax.tree_util.keystr(path)}", leaf)
        lengths[place] = len(leaf)
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{place} has {length}" for place, length in [*lengths.items()][:20])
        raise InputError(f"Every array in the {name} needs the same number of rows: {listed}.")
    if not any(lengths.values()):
        raise InputError(f"The {name} has no rows. Pass arrays with one row per example.")
    return jax.tree.map(np.asarray, data), len(found[0][1])


def _check_leaf(name: str, leaf: Any) -> None:
    if isinstance(leaf, Source):
        raise InputError(f"{name} is a Source. Pass one as all the data, with rows of that form.")
    plain = hasattr(leaf, "__array__") or isinstance(leaf, range | deque | array.array | memoryview)
    if name.isalpha() and (isinstance(leaf, str) or hasattr(leaf, "__fspath__")):
        raise InputError(f"{name} is a path. Read it with crjax.load_data, or wrap it in {_WRAP}.")
    if not plain and not isinstance(leaf, str | bytes) and hasattr(leaf, "__getitem__"):
        raise InputError(f"{name} is a {type(leaf).__name__}, not an array. Wrap it in {_WRAP}.")
    if np.ndim(leaf) == 0:
        raise InputError(
            f"{name} is a single value, not an array with one row per example. Convert lists with "
            "numpy.asarray, wrap a list of rows in crjax.Source, and let the loss close over "
            "constants."
        )
    if (dtype := np.asarray(leaf).dtype).kind in "OSUMm":
        raise InputError(f"{name} holds {dtype} values. Encode them as numbers.")


def _columns(table: Any) -> dict[Any, np.ndarray]:
    names = list(getattr(table, "column_names", table.columns))
    if len(set(names)) < len(names) or len(set(map(type, names))) > 1:
        raise InputError(f"The table's columns are {names}. Give each a name of its own, as text.")
    return {name: np.asarray(table[name]) for name in names}


def take(data: PyTree, rows: np.ndarray | slice) -> PyTree:
    """Those rows of every leaf, in the dtype that JAX will compute with."""
    if source := source_of(data):
        read = source.read(
            np.arange(*rows.indices(len(source))) if isinstance(rows, slice) else rows
        )

    def pick(leaf: np.ndarray | Column) -> np.ndarray:
        some = read[leaf.index] if isinstance(leaf, Column) else leaf[rows]
        return np.asarray(some, jax.dtypes.canonicalize_dtype(leaf.dtype))

    return jax.tree.map(pick, data)


def batch_shapes(data: PyTree, rows: int) -> PyTree:
    """The shapes and dtypes of a batch of `rows` rows."""

    def describe(leaf: Any) -> jax.ShapeDtypeStruct:
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype)
        return jax.ShapeDtypeStruct((rows, *leaf.shape[1:]), dtype)

    return jax.tree.map(describe, data)


def row_bytes(data: PyTree) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(batch_shapes(data, 1)))
