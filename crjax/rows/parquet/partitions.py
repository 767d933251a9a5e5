"""Hive partitions: columns whose values are in the names of folders, as in `year=2024/`."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.dataset as ds

from crjax.rows.parquet.splits import SPLIT_KEY, names_splits


def partition_fields(folders: Sequence[str], pandas_types: Mapping[str, str]) -> list[pa.Field]:
    """The partition columns, with their types. pyarrow would infer only int32 or text.

    Args:
        folders: that of each file, relative to the data set's, and ending in a slash.
        pandas_types: what pandas recorded about the columns, if it wrote the files.
    """
    pairs = (part for folder in folders for part in folder.split("/") if "=" in part[1:])
    keys = dict.fromkeys(unquote(pair.partition("=")[0]) for pair in pairs)
    as_text = ds.HivePartitioning(pa.schema([(key, pa.string()) for key in keys]))
    found = [ds.get_partition_keys(as_text.parse(folder)) for folder in folders]
    fields = []
    for key in keys:
        texts = [partition.get(key) for partition in found]
        if not (key == SPLIT_KEY and names_splits(texts)):
            fields.append(pa.field(key, _type_of(texts, pandas_types.get(key))))
    return fields


def _type_of(texts: list[str | None], pandas_type: str | None) -> pa.DataType:
    """The first type that holds all the texts."""
    candidates = [pa.int64(), pa.float64(), pa.bool_()]
    if pandas_type in ("unicode", "object"):
        candidates = []
    elif pandas_type and pandas_type.startswith("float"):  # 2.0 is written as 2
        candidates = [pa.float64()]
    for kind in candidates:
        with suppress(pa.ArrowInvalid):
            return pa.array(texts, pa.string()).cast(kind).type
    return pa.string()
