"""A folder of `.npy` or Parquet files, or one such file, as a store."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from crjax.data.files.folder import files_of
from crjax.data.files.parquet.splits import Splits
from crjax.data.stores.mapped import Arrays, Mapped, place_of
from crjax.errors import InputError, suggestion
from crjax.gradient.store import Store


def open_store(path: Path, columns: Sequence[str] | None = None, split: str | None = None) -> Store:
    """The rows under `path`. Of a Parquet folder with splits, the default is the training split."""
    files = files_of(path)
    if files.parquet:
        # pyarrow takes long to import.
        from crjax.data.files.parquet.reader import ParquetTable
        from crjax.data.stores.parquet import ParquetStore

        return ParquetStore(ParquetTable.of_split(Splits(files), split), columns)
    if split is not None:
        raise InputError(
            f"{path} holds .npy files, and only a Parquet folder has splits. Choose arrays by "
            "name, as in columns=['x_test', 'y_test']."
        )
    npy = files.npy
    for name in set(columns or ()).difference(npy):
        raise InputError(f"{path} has no {name}.npy. {suggestion(name, npy)}")
    arrays = {name: Mapped([*map(_place, npy[name])]) for name in columns or npy}
    return Arrays(arrays if columns or len(arrays) > 1 else arrays.popitem()[1])


def _place(path: Path) -> Any:
    try:
        array = np.lib.format.open_memmap(path, "r")
    except Exception as error:  # a damaged header raises many kinds
        raise InputError(
            f"{path} cannot be mapped ({error}). Save it with numpy.save, from plain numbers."
        ) from None
    if array.ndim == 0:
        raise InputError(f"{path} holds a single value. Move it away, or give it a row axis.")
    return place_of(array)
