"""A pytree of arrays with one row per example."""

from typing import Any

import jax
import numpy as np

from crjax.errors import InputError
from crjax.gradient.layout import PyTree


def as_rows(data: PyTree) -> tuple[PyTree, int]:
    """`data` with NumPy leaves, and its number of rows. A memory map stays unread."""
    found = jax.tree.leaves_with_path(data)
    lengths = {}
    for path, leaf in found:
        name = f"data{jax.tree_util.keystr(path)}"
        if np.ndim(leaf) == 0:
            raise InputError(
                f"{name} is a single value, not an array with one row per example. "
                "Convert lists with numpy.asarray, and let the loss close over constants."
            )
        if (dtype := np.asarray(leaf).dtype).kind in "OSUMm":
            raise InputError(f"{name} holds {dtype} values. Encode them as numbers.")
        lengths[name] = len(leaf)
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise InputError(f"Every array in the data needs the same number of rows: {listed}.")
    if not any(lengths.values()):
        raise InputError("The data has no rows. Pass arrays with one row per example.")
    return jax.tree.map(np.asarray, data), len(found[0][1])


def take(data: PyTree, rows: np.ndarray | slice) -> PyTree:
    """Those rows of every leaf, in the dtype that JAX will compute with."""

    def pick(leaf: np.ndarray) -> np.ndarray:
        return np.asarray(leaf[rows], jax.dtypes.canonicalize_dtype(leaf.dtype))

    return jax.tree.map(pick, data)


def batch_shapes(data: PyTree, rows: int) -> PyTree:
    """The shapes and dtypes of a batch of `rows` rows."""

    def describe(leaf: Any) -> jax.ShapeDtypeStruct:
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype)
        return jax.ShapeDtypeStruct((rows, *leaf.shape[1:]), dtype)

    return jax.tree.map(describe, data)


def row_bytes(data: PyTree) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(batch_shapes(data, 1)))
