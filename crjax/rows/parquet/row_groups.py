"""A Parquet table as a store. Reading a row decodes its whole row group."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from crjax.errors import InputError, suggestion
from crjax.rows.parquet import arrow
from crjax.rows.parquet.reader import ParquetTable
from crjax.rows.parts import ProcessCache, by_part
from crjax.rows.store import Store

KEPT_BYTES = 64 << 20  # of decoded row groups


class ParquetStore(Store):
    """The rows of `table`, as a dict of `columns`. The default is all but pandas' index."""

    def __init__(self, table: ParquetTable, columns: Sequence[str] | None) -> None:
        self.columns = list(dict.fromkeys(columns or data_columns(table)))
        names = table.schema.names
        if absent := [name for name in self.columns if name not in names]:
            raise InputError(
                f"{table.name} has no column {absent[0]!r}. {suggestion(absent[0], names)}"
            )
        self._table = table
        self._positions = [table.schema.get_field_index(name) for name in self.columns]
        table.check_columns(self._positions)
        self._starts = np.cumsum([0, *table.group_rows])
        self._recent: ProcessCache[tuple[pa.Table, int]] = ProcessCache()  # with its size in bytes

    def __len__(self) -> int:
        return int(self._starts[-1])

    def paths(self) -> list[str]:
        return self._table.paths()

    def read(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        parts = [(n, self._group(n).take(some)) for n, some in by_part(rows, self._starts)]
        return {
            name: np.concatenate([self._values(part, name, n) for n, part in parts])
            for name in self.columns
        }

    def _group(self, index: int) -> pa.Table:
        """One decoded row group. Recent ones are cached, since the next rows often lie in them."""
        if index not in self._recent:
            while sum(size for _, size in self._recent.values()) > KEPT_BYTES:
                self._recent.popitem(last=False)
            table = self._table.read_group(index, self._positions)
            self._recent[index] = table, table.get_total_buffer_size()
        return self._recent[index][0]

    def _values(self, part: pa.Table, name: str, group: int) -> np.ndarray:
        try:
            return _array(part[name].combine_chunks())
        except ValueError as error:
            raise ValueError(f"in {self._table.path_of(group)}, column {name!r} {error}") from None


def data_columns(table: ParquetTable) -> list[str]:
    """The names of a table's columns, without the index that pandas saves among them."""
    index = arrow.pandas_index(table.schema)
    return [x for x in table.schema.names if x not in index and not arrow.UNNAMED_INDEX.match(x)]


def _unwrapped(values: pa.Array) -> pa.Array:
    """The values behind a dictionary or an extension type, with decimals as floats."""
    values = arrow.decoded(getattr(values, "storage", values))
    return arrow.as_floats(values) if pa.types.is_decimal(values.type) else values


def _array(values: pa.Array) -> np.ndarray:
    """One column of some rows, with a further axis for each level of lists."""
    is_tensor = isinstance(values, pa.FixedShapeTensorArray)
    unwrapped = _unwrapped(values)
    if unwrapped.null_count or (is_tensor and unwrapped.flatten().null_count):
        raise ValueError(
            "is missing (null). Drop or fill such rows, which a config does with "
            "data.missing=drop or data.missing=fill"
        )
    if is_tensor:
        return values.to_numpy_ndarray()
    if not arrow.is_list(unwrapped.type):
        return unwrapped.to_numpy(zero_copy_only=False)
    if len(pc.unique(pc.list_value_length(unwrapped))) > 1:
        raise ValueError("holds lists of different lengths")
    inner = _array(unwrapped.flatten())
    return inner.reshape(len(unwrapped), len(inner) // max(1, len(unwrapped)), *inner.shape[1:])
