"""Checking a user's data, and taking batches from it.

Data is held as a pytree of arrays with one row per example. For a source, each array is replaced by
a `SourceColumn`.
"""

import array
from collections import deque
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from crjax.errors import InputError
from crjax.pytrees import PyTree
from crjax.rows.checks import is_table, match_columns, refuse_masked
from crjax.rows.source import Source, SourceColumn, source_of

DataFrame = Any
"""A table of pandas, polars or pyarrow, none of which is imported here."""
_WRAP = "crjax.Source(...), so that workers read the rows that they need"


def as_rows(data: PyTree, by_name: bool = False, name: str = "data") -> tuple[PyTree, int]:
    """Checks `data`, and returns it with NumPy leaves, and its number of rows.

    A memory map stays unread. A DataFrame becomes a matrix, or with `by_name` a dict of its
    columns. `name` is what messages call the data.
    """
    if isinstance(data, Iterator):  # before JAX sees it, which warns of an iterator as a leaf
        _check_leaf(name, data)
    if isinstance(data, Source) and len(data):
        return data.as_columns(), len(data)
    if source := source_of(data):
        return data, len(source)
    convert = _columns if by_name else as_matrix
    data = jax.tree.map(lambda leaf: convert(leaf) if is_table(leaf) else leaf, data)
    found = [] if isinstance(data, Source) else jax.tree.leaves_with_path(data)
    lengths = {}
    for path, leaf in found:
        where = f"{name}{jax.tree_util.keystr(path)}"
        _check_leaf(where, leaf)
        lengths[where] = len(leaf)
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{where} has {length}" for where, length in [*lengths.items()][:20])
        raise InputError(f"Every array in the {name} needs the same number of rows: {listed}.")
    if not any(lengths.values()):
        raise InputError(f"The {name} has no rows. Pass arrays with one row per example.")
    return jax.tree.map(np.asarray, data), len(found[0][1])


def _check_leaf(name: str, leaf: Any) -> None:
    """Raises, with advice that fits the mistake, unless `leaf` is an array of numbers with rows."""
    if isinstance(leaf, Source):
        raise InputError(f"{name} is a Source. Pass one as all the data, with rows of that form.")
    is_array = hasattr(leaf, "__array__") or isinstance(
        leaf, range | deque | array.array | memoryview
    )
    if name.isalpha() and (isinstance(leaf, str) or hasattr(leaf, "__fspath__")):
        raise InputError(f"{name} is a path. Read it with crjax.load_data, or wrap it in {_WRAP}.")
    if not is_array and _is_stream(leaf):
        raise InputError(
            f"{name} is a {type(leaf).__name__}, which can only be iterated over. crjax forms the "
            "batches itself, so it needs all the rows and not an iterator of batches. Pass arrays, "
            "as in train(loss_fn, params, optimizer, (x, y), scheme, batch_size=32). For rows "
            "that do not fit in memory, pass crjax.Source(dataset), where dataset has len(dataset) "
            "and dataset[i], as a DataLoader's `dataset` does."
        )
    refuse_masked(name, leaf)
    if not is_array and not isinstance(leaf, str | bytes) and hasattr(leaf, "__getitem__"):
        raise InputError(f"{name} is a {type(leaf).__name__}, not an array. Wrap it in {_WRAP}.")
    if np.ndim(leaf) == 0:
        raise InputError(
            f"{name} is a single value, not an array with one row per example. Convert lists with "
            "numpy.asarray, wrap a list of rows in crjax.Source, and let the loss close over "
            "constants."
        )
    dtype = np.asarray(leaf).dtype
    if dtype.kind in "OSUMm":
        raise InputError(
            f"{name} holds {dtype} values. Encode them as numbers, and fill any that are missing."
        )


def _is_stream(value: object) -> bool:
    """Whether `value` can be iterated over but not read by row, as a generator or a DataLoader."""
    by_row = hasattr(value, "__len__") and hasattr(value, "__getitem__")
    return isinstance(value, Iterable) and not by_row


def matching_columns(data: PyTree, like: PyTree, name: str = "validation") -> PyTree:
    """`data` with each table's columns in the order of the table at the same place in `like`.

    Whatever is not a table in both stays as it is.

    Raises:
        InputError: if two such tables have different column names.
    """
    tables = {path: leaf for path, leaf in jax.tree.leaves_with_path(like) if is_table(leaf)}

    def match(path: jax.tree_util.KeyPath, leaf: object) -> object:
        if path not in tables or not is_table(leaf):
            return leaf
        return _reordered(leaf, column_names(tables[path]), f"{name}{jax.tree_util.keystr(path)}")

    return jax.tree.map_with_path(match, data) if tables else data


def _reordered(table: DataFrame, wanted: list[Hashable], where: str) -> DataFrame:
    """`table` with its columns in the order `wanted`."""
    names = column_names(table)
    if names == wanted:
        return table
    order = match_columns(names, needed=wanted, allowed=wanted, where=where)
    if hasattr(table, "column_names"):  # pyarrow
        return table.select(order)
    return table.iloc[:, order] if hasattr(table, "iloc") else table[:, order]  # pandas, or polars


def as_matrix(table: DataFrame) -> np.ndarray:
    """A table's columns side by side. It holds objects only if some column is not numbers."""
    matrix = np.asarray(table)
    if matrix.dtype.kind != "O" or not hasattr(table, "iloc"):
        return matrix
    # pandas gives objects for booleans beside numbers, and for its nullable types.
    columns = [np.asarray(column) for _, column in table.items()]
    is_numeric = columns and all(column.dtype.kind in "biufc" for column in columns)
    return np.column_stack(columns) if is_numeric else matrix


def column_names(table: DataFrame) -> list[Hashable]:
    return list(table.column_names if hasattr(table, "column_names") else table.columns)


def _columns(table: DataFrame) -> dict[Hashable, np.ndarray]:
    names = column_names(table)
    if len(set(names)) < len(names) or len(set(map(type, names))) > 1:
        raise InputError(f"The table's columns are {names}. Give each a name of its own, as text.")
    return {name: np.asarray(table[name]) for name in names}


def take(data: PyTree, rows: np.ndarray | slice) -> PyTree:
    """Those rows of every leaf, in the dtype that JAX will compute with."""

    def convert(some: np.ndarray) -> np.ndarray:
        return np.asarray(some, jax.dtypes.canonicalize_dtype(some.dtype))

    return jax.tree.map(convert, take_unconverted(data, rows))


def take_unconverted(data: PyTree, rows: np.ndarray | slice) -> PyTree:
    """Those rows of every leaf, in the leaf's own dtype."""
    if source := source_of(data):
        read = source.read(
            np.arange(*rows.indices(len(source))) if isinstance(rows, slice) else rows
        )
        return jax.tree.map(lambda column: read[column.index], data)
    return jax.tree.map(lambda leaf: leaf[rows], data)


def batch_shapes(data: PyTree, rows: int) -> PyTree:
    """The shapes and dtypes of a batch of `rows` rows."""

    def describe(leaf: np.ndarray | SourceColumn) -> jax.ShapeDtypeStruct:
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype)
        return jax.ShapeDtypeStruct((rows, *leaf.shape[1:]), dtype)

    return jax.tree.map(describe, data)


def row_bytes(data: PyTree) -> int:
    """The size of one row, in the dtypes that JAX computes with."""
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(batch_shapes(data, 1)))
