"""Hive partitions: columns whose values are in the names of folders, as in `year=2024/`."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa

from crjax.data.parquet.splits import SPLIT_KEY, names_splits

Partition = dict[str, pa.Scalar]
"""The partition columns of one file, each with the value that all its rows have."""
_NULL = "__HIVE_DEFAULT_PARTITION__"


def partitions_of(paths: Sequence[Path], pandas_types: Mapping[str, str]) -> list[Partition]:
    """The partition of each file, from its path inside the folder.

    Args:
        paths: the files, relative to the folder.
        pandas_types: what pandas recorded about the columns, if it wrote the files.
    """
    texts = [_keys_and_values(path) for path in paths]
    partitions: list[Partition] = [{} for _ in paths]
    for key in dict.fromkeys(key for found in texts for key in found):
        values = [found.get(key) for found in texts]
        if key == SPLIT_KEY and names_splits(values):
            continue
        typed = _typed(pa.array(values, pa.string()), pandas_types.get(key))
        for partition, found, value in zip(partitions, texts, typed, strict=True):
            if key in found:
                partition[key] = value
    return partitions


def _keys_and_values(path: Path) -> dict[str, str | None]:
    pairs = (part.split("=", 1) for part in path.parts[:-1] if "=" in part[1:])
    return {unquote(key): None if value == _NULL else unquote(value) for key, value in pairs}


def _typed(texts: pa.Array, pandas_type: str | None) -> pa.Array:
    """The texts in the first type that holds them all.

    pyarrow's own inference gives only int32 or text.
    """
    candidates = [pa.int64(), pa.float64(), pa.bool_()]
    if pandas_type in ("unicode", "object"):
        candidates = []
    elif pandas_type and pandas_type.startswith("float"):  # 2.0 is written as 2
        candidates = [pa.float64()]
    for kind in candidates:
        with suppress(pa.ArrowInvalid):
            return texts.cast(kind)
    return texts
