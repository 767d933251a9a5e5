"""The public `Source`, which accepts folders and memory maps as well as indexable data sets.

This is the only module of the package that imports JAX.
"""

import os
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from crjax.data.grain_check import warn_of_fixed_augmentation
from crjax.data.stores.folder import open_store
from crjax.data.stores.mapped import Arrays, mapped_file
from crjax.errors import InputError
from crjax.gradient.source import RowSource, is_table
from crjax.gradient.store import Store


class Source(RowSource):
    """Data that workers read themselves, when a step needs it. Pass it as `data` or `validation`.

    Args:
        rows: anything with `len(rows)` and `rows[i]`, which gives the same pytree of numbers
            whenever it is asked for row i; or a memory map, or a tuple or dict of them; or the
            path of a folder of `.npy` or Parquet files.
        columns: where rows are dicts, the keys to keep.
        split: for a Parquet folder with several splits, the one to read, such as "test". The
            default is the training split, and "all" is every file.

    Examples:
        >>> import crjax
        >>> class Squares:
        ...     def __len__(self):
        ...         return 10**9
        ...     def __getitem__(self, i):
        ...         return {"x": i % 3, "y": (i % 3) ** 2}
        >>> def loss_fn(w, batch):
        ...     return (w * batch["x"] - batch["y"]) ** 2
        >>> data, scheme = crjax.Source(Squares()), crjax.CodedReduce()
        >>> crjax.testing.assert_exact(loss_fn, 1.0, data, scheme, batch_size=24, patterns=2)
    """

    def __init__(
        self, rows: object, columns: Sequence[str] | None = None, *, split: str | None = None
    ) -> None:
        keys = [columns] if isinstance(columns, str) else columns and list(columns)
        indexable = _indexable(rows, keys, split)
        warn_of_fixed_augmentation(rows)
        super().__init__(indexable, keys)


def _indexable(rows: object, columns: Sequence[str] | None, split: str | None) -> object:
    """A store for a path or for memory maps, or else `rows` itself if it can be read by row."""
    if split is not None and not (isinstance(split, str) and isinstance(rows, str | os.PathLike)):
        raise InputError(
            f"Source got split={split!r} and a {type(rows).__name__}. split is the name of one "
            "split of a Parquet folder. For other rows, pass the split itself, as in rows['test']."
        )
    if isinstance(rows, str | os.PathLike):
        return open_store(Path(rows), columns, split)
    if isinstance(rows, dict) and not all(isinstance(key, int) for key in rows):
        if any(hasattr(item, "column_names") for item in rows.values()):
            raise InputError(f"The source holds the splits {list(rows)}. Pass one of them.")
        return Arrays(rows)
    if isinstance(rows, np.ndarray) or (
        isinstance(rows, tuple) and any(mapped_file(x) is not None for x in jax.tree.leaves(rows))
    ):
        return Arrays(rows)
    if is_table(rows) or (isinstance(rows, tuple) and all(hasattr(x, "shape") for x in rows)):
        raise InputError(
            "Source got arrays or a table in memory. Pass those as data, without Source; "
            "or if each array is one row, pass them as a list."
        )
    if not isinstance(rows, Store) and not (
        hasattr(rows, "__len__") and hasattr(rows, "__getitem__")
    ):
        raise InputError(
            f"Source got a {type(rows).__name__}, and needs len(rows) and rows[i]. A stream cannot "
            "be read by row: save it as .npy or Parquet files, and pass their folder."
        )
    return rows
