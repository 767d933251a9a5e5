"""A folder of `.npy` or Parquet files, or one such file, as a store."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from crjax.data.stores.mapped import Arrays, Mapped, place_of
from crjax.data.stores.store import Store
from crjax.errors import InputError, suggestion

_PARQUET = (".parquet", ".parq", ".pq")
_NUMBERING = re.compile(r"[-_./]*\d+(-of-\d+)?$")


def open_store(path: Path, columns: Sequence[str] | None = None) -> Store:
    parquet, npy = files_of(path)
    if parquet:
        from crjax.data.stores.parquet import ParquetFiles  # pyarrow takes long to import

        return ParquetFiles(parquet, columns)
    for name in set(columns or ()).difference(npy):
        raise InputError(f"{path} has no {name}.npy. {suggestion(name, npy)}")
    arrays = {name: Mapped([*map(_place, npy[name])]) for name in columns or npy}
    return Arrays(arrays if columns or len(arrays) > 1 else arrays.popitem()[1])


def files_of(path: Path) -> tuple[list[Path], dict[str, list[Path]]]:
    """The Parquet files; or else the `.npy` files, by their names less any number at the end."""
    path = path.expanduser().absolute()
    if not path.exists():
        raise InputError(f"There is no {path}. Give a folder of .npy or Parquet files.")
    home, found = (path, path.rglob("*")) if path.is_dir() else (path.parent, iter([path]))
    parquet, npy = [], defaultdict(list)
    for file in sorted(found, key=_numbers_in_order):
        inside = file.relative_to(home)
        if not file.is_file() or (file != path and any(x[0] in "._" for x in inside.parts)):
            continue  # such as the drafts and summaries that Spark leaves
        if file.suffix.lower() in _PARQUET:
            parquet.append(file)
        elif file.suffix.lower() == ".npy":
            npy[_NUMBERING.sub("", inside.with_suffix("").as_posix())].append(file)
    if bool(parquet) == bool(npy):
        held = "both .npy and Parquet files" if npy else "no .npy or Parquet files"
        raise InputError(f"{path} holds {held}. Give a folder with one of the two kinds.")
    return parquet, dict(npy)


def _numbers_in_order(path: Path) -> list[Any]:
    return [int(part) if n % 2 else part for n, part in enumerate(re.split(r"(\d+)", str(path)))]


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
