"""The public `Source`, which accepts folders and memory maps as well as indexable data sets.

This is the only module of the package that imports JAX.
"""

import os
import sys
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from crjax.data.file_listing import files_of
from crjax.data.parquet.splits import FolderSplits
from crjax.data.stores.memory_maps import ArrayStore, MappedArray, locate_npy, mapped_file
from crjax.errors import InputError, suggestion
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
        _refuse_fixed_augmentation(rows)
        super().__init__(indexable, keys)


def open_store(path: Path, columns: Sequence[str] | None = None, split: str | None = None) -> Store:
    """A store of the rows in a folder of `.npy` or Parquet files, or in one such file.

    Of a Parquet folder with splits, the default is the training split.
    """
    files = files_of(path)
    if files.parquet:
        # pyarrow takes long to import.
        from crjax.data.parquet.reader import ParquetTable
        from crjax.data.stores.row_groups import ParquetStore

        return ParquetStore(ParquetTable.of_split(FolderSplits(files), split), columns)
    if split is not None:
        raise InputError(
            f"{path} holds .npy files, and only a Parquet folder has splits. Choose arrays by "
            "name, as in columns=['x_test', 'y_test']."
        )
    npy = files.npy
    for name in set(columns or ()).difference(npy):
        raise InputError(f"{path} has no {name}.npy. {suggestion(name, npy)}")
    arrays = {name: MappedArray([*map(locate_npy, npy[name])]) for name in columns or npy}
    return ArrayStore(arrays if columns or len(arrays) > 1 else arrays.popitem()[1])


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
        return ArrayStore(rows)
    if isinstance(rows, np.ndarray) or (
        isinstance(rows, tuple) and any(mapped_file(x) is not None for x in jax.tree.leaves(rows))
    ):
        return ArrayStore(rows)
    if is_table(rows) or (isinstance(rows, tuple) and all(hasattr(x, "shape") for x in rows)):
        raise InputError(
            "Source got arrays or a table in memory. Pass those as data, without Source; "
            "or if each array is one row, pass them as a list."
        )
    is_indexable = hasattr(rows, "__len__") and hasattr(rows, "__getitem__")
    if not (is_indexable or isinstance(rows, Store)):
        raise InputError(
            f"Source got a {type(rows).__name__}, and needs len(rows) and rows[i]. A stream cannot "
            "be read by row: save it as .npy or Parquet files, and pass their folder."
        )
    return rows


def _refuse_fixed_augmentation(rows: object) -> None:
    """Raises if `rows` is a Grain dataset that draws random numbers from a row's index.

    Grain varies such draws by giving each epoch indices of its own. A source is always asked for
    the same indices, so every epoch would get the same draws.
    """
    if "grain" in sys.modules and _draws_by_index(rows):
        raise InputError(
            "This Grain dataset uses random_map or an RngPool, whose random numbers depend only on "
            "the row's index, so each row would get the same augmentation in every epoch. Remove "
            "that transformation, and augment in the loss, with its `keys` parameter."
        )


def _draws_by_index(rows: object) -> bool:
    """Looks for Grain's `RngPool`, which every random transformation of elements holds."""
    pending, seen = [rows], set()
    while pending:
        node = pending.pop()
        if id(node) in seen:
            continue
        seen.add(id(node))
        for value in getattr(node, "__dict__", {}).values():
            if _is_grain(value, "RngPool"):
                return True
            # A dataset may be a parent, a source of another, or wrapped in the user's own class.
            # Only the first item of a list is checked, since it may be a long list of rows.
            items = value if isinstance(value, list | tuple) else [value]
            if items and _is_grain(items[0], "MapDataset"):
                pending += items
            elif _is_grain(node, "SourceMapDataset"):
                pending.append(value)
    return False


def _is_grain(value: object, class_name: str) -> bool:
    """Whether `value` is an instance of Grain's class of this name.

    Classes are compared by name, since their modules differ between versions of Grain.
    """
    bases = type(value).__mro__
    return any(x.__name__ == class_name and x.__module__.startswith("grain.") for x in bases)
