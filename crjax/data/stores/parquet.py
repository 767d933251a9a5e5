"""Parquet files as one table. Reading a row decodes its whole row group."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from crjax.data.stores.store import Recent, Store, by_part
from crjax.errors import InputError, suggestion

KEPT_BYTES = 64 << 20  # of decoded row groups


class ParquetFiles(Store):
    def __init__(self, paths: Sequence[Path], columns: Sequence[str] | None) -> None:
        self._groups: list[tuple[str, int]] = []
        self._recent, lengths = Recent(), [0]
        for path in paths:
            try:
                metadata = pq.read_metadata(path)
            except (OSError, pa.ArrowException) as error:
                raise InputError(f"{path} cannot be read as Parquet: {error}") from None
            names = _own_columns(metadata.schema.to_arrow_schema())
            columns = columns or names
            for name in set(columns).difference(names):
                raise InputError(f"{path} has no column {name!r}. {suggestion(name, names)}")
            self._groups += [(str(path), index) for index in range(metadata.num_row_groups)]
            lengths += [metadata.row_group(n).num_rows for n in range(metadata.num_row_groups)]
        self.columns, self._starts = list(columns or ()), np.cumsum(lengths)

    def __len__(self) -> int:
        return int(self._starts[-1])

    def read(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        parts = [self._group(index).take(some) for index, some in by_part(rows, self._starts)]
        return {
            name: np.concatenate([_array(part[name].combine_chunks(), name) for part in parts])
            for name in self.columns
        }

    def _group(self, index: int) -> pa.Table:
        if index not in self._recent:
            while sum(size for _, size in self._recent.values()) > KEPT_BYTES:
                self._recent.popitem(last=False)
            path, group = self._groups[index]
            with pq.ParquetFile(path) as file:
                table = file.read_row_group(group, self.columns, use_threads=False)
            self._recent[index] = table, table.get_total_buffer_size()
        return self._recent[index][0]


def _own_columns(schema: pa.Schema) -> list[str]:
    """pandas saves a table's index among its columns."""
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    return [name for name in schema.names if name not in index]


def _array(values: Any, name: str) -> np.ndarray:
    if isinstance(values, pa.FixedShapeTensorArray):
        return values.to_numpy_ndarray()
    values = getattr(values, "storage", values)
    if values.null_count:
        raise ValueError(f"its {name} is null")
    if not isinstance(values, pa.ListArray | pa.LargeListArray | pa.FixedSizeListArray):
        return values.to_numpy(zero_copy_only=False)
    if len(pc.unique(pc.list_value_length(values))) > 1:
        raise ValueError(f"the lists in its {name} differ in length")
    inner = _array(values.flatten(), name)
    return inner.reshape(len(values), len(inner) // max(1, len(values)), *inner.shape[1:])
