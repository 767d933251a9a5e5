"""What a `Source` reads from: a folder, memory maps, or any indexable data set."""

import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from crjax.errors import InputError, suggestion
from crjax.rows.checks import is_table
from crjax.rows.file_listing import files_of
from crjax.rows.memory_maps import ArrayStore, MappedArray, locate_npy, mapped_file
from crjax.rows.parquet.splits import FolderSplits
from crjax.rows.store import Store


def open_store(path: Path, columns: Sequence[str] | None = None, split: str | None = None) -> Store:
    """A store of the rows in a folder of `.npy` or Parquet files, or in one such file.

    Of a Parquet folder with splits, the default is the training split.
    """
    files = files_of(path)
    if files.parquet:
        # pyarrow takes long to import.
        from crjax.rows.parquet.reader import ParquetTable
        from crjax.rows.parquet.row_groups import ParquetStore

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


def indexable(rows: object, columns: Sequence[str] | None, split: str | None) -> Any:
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


def refuse_fixed_augmentation(rows: object) -> None:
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
