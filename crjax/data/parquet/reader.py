"""The Parquet reader, for one file or many, and for reading into memory or row by row."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
from pyarrow.fs import LocalFileSystem

from crjax.data.parquet.partitions import Partition, partitions_of
from crjax.data.parquet.splits import FolderSplits
from crjax.data.tabular import arrow
from crjax.errors import InputError, printable

_SCAN_OPTIONS = {"pre_buffer": False, "page_checksum_verification": True}
_SCANNER_FIELDS = {"__fragment_index", "__batch_index", "__last_in_fragment", "__filename"}


@dataclass
class _File:
    """One Parquet file. It holds nothing open, so it can be pickled."""

    path: str
    content: pa.Buffer | None
    """The unpacked bytes, if the file on disk is compressed."""
    schema: pa.Schema = None
    group_rows: list[int] = field(default_factory=list)
    """The number of rows in each row group."""
    partition: Partition = field(default_factory=dict)

    def open(self) -> ds.ParquetFileFragment:
        parquet = ds.ParquetFileFormat(**_SCAN_OPTIONS)
        if self.content is not None:
            return parquet.make_fragment(self.content)
        return parquet.make_fragment(str(Path(self.path).absolute()), LocalFileSystem())

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        """Turns a failure to read into an `InputError` that names this file."""
        try:
            yield
        except (pa.ArrowException, OSError, ValueError) as error:
            raise InputError(
                f"{self.path} cannot be read as Parquet ({printable(error, 200)}). Copy it again."
            ) from None

    def types(self) -> dict[str, pa.DataType]:
        """The type of each column, including the partition columns."""
        in_path = {name: value.type for name, value in self.partition.items()}
        return in_path | dict(zip(self.schema.names, self.schema.types, strict=True))


class ParquetTable:
    """Parquet files as one table, whose columns are matched by name.

    Columns are asked for by their positions in `schema`. Only the files' footers are read until
    then. Pages that have a checksum are verified.

    Args:
        name: what messages call the table.
        paths: the files, in the order of their rows.
        root: the folder below which the names of subfolders are partition columns.
        content: the unpacked bytes, if the only file is compressed.
    """

    def __init__(
        self, name: str, paths: Sequence[Path], root: Path, content: pa.Buffer | None = None
    ) -> None:
        files = [_File(str(path), content) for path in paths]
        metadata = _read_footers(files)
        self.name, self._files = name, [f for f in files if any(f.group_rows)] or files[:1]
        described = arrow.pandas_types(pa.schema([], metadata))
        inside = [Path(file.path).relative_to(root) for file in self._files]
        for file, partition in zip(self._files, partitions_of(inside, described), strict=True):
            file.partition = partition
        fields = _all_fields(self._files)
        stored = {name for file in self._files for name in file.schema.names}
        self.partition_columns = [item.name for item in fields if item.name not in stored]
        self.order_is_known = all(name in described for name in self.partition_columns)
        """False if nothing records where the partition columns stood among the others."""
        if self.partition_columns and self.order_is_known:
            positions = {name: position for position, name in enumerate(described)}
            fields.sort(key=lambda item: positions.get(item.name, len(positions)))
        self.schema = pa.schema(fields, metadata)
        self._last_read: tuple[_File, ds.ParquetFileFragment] | None = None
        self.group_rows = [rows for file in self._files for rows in file.group_rows]
        self._groups = [(file, n) for file in self._files for n in range(len(file.group_rows))]

    @classmethod
    def of_split(cls, splits: FolderSplits, split: str | None = None) -> Self:
        """One split of a folder, which by default is the training split."""
        files = splits.files(split)
        name = str(files[0] if len(files) == 1 else splits.root)
        if len(splits.names) > 1:
            name = f"{splits.root} (split {split or splits.training()})"
        return cls(name, files, splits.root)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_last_read": None}

    def __len__(self) -> int:
        return sum(self.group_rows)

    def check_columns(self, positions: Sequence[int]) -> None:
        """Raises unless every file has these columns, with the same kind of values."""
        if len(self._files) == 1:
            return
        fix = "Write all files alike, or leave the column out with data.ignore or columns=[...]."
        fields = [self.schema.field(position) for position in positions]
        kinds = {item.name: arrow.kind_of(item.type) for item in fields}
        for file in _one_per_schema(self._files):
            types = file.types()
            for name, kind in kinds.items():
                if name not in types:
                    raise InputError(f"{file.path} has no column {name!r}, and others do. {fix}")
                if not pa.types.is_null(types[name]) and arrow.kind_of(types[name]) != kind:
                    raise InputError(
                        f"Column {name!r} holds {arrow.kind_of(types[name])} in {file.path}, and "
                        f"{kind} in an earlier file. {fix}"
                    )

    def groups_of_other_types(self) -> dict[str, list[int]]:
        """By column, the row groups whose file has a type that differs from `schema`'s."""
        types = dict(zip(self.schema.names, self.schema.types, strict=True))
        odd_columns = {
            id(file.schema): [item.name for item in file.schema if item.type != types[item.name]]
            for file in _one_per_schema(self._files)
        }
        groups: dict[str, list[int]] = {}
        for number, (file, _) in enumerate(self._groups):
            for name in odd_columns[id(file.schema)]:
                groups.setdefault(name, []).append(number)
        return groups

    def partition_values(self, name: str) -> list[object]:
        """The values that a partition column takes, which are known without reading any row."""
        return [file.partition[name].as_py() for file in self._files]

    def paths(self) -> list[str]:
        """The files that are read when their rows are needed."""
        return [str(Path(file.path).absolute()) for file in self._files if file.content is None]

    def path_of(self, group: int) -> str:
        return self._groups[group][0].path

    def read_group(self, group: int, positions: Sequence[int]) -> pa.Table:
        """One row group, counted over all files. It is decoded on the calling thread."""
        file, number = self._groups[group]
        with file.named_in_errors():
            # Rows are read in order, and a fragment keeps its footer, which is slow to parse.
            last = self._last_read
            if last is None or last[0] is not file:
                last = self._last_read = file, file.open()
            return self._read(file, last[1], [number], positions, use_threads=False)

    def batches(self, positions: Sequence[int], max_rows: int) -> Iterator[pa.RecordBatch]:
        """All the rows, in order."""
        for file in self._files:
            with file.named_in_errors():
                fragment = file.open()
                for groups in _joined_groups(file.group_rows, max_rows):
                    table = self._read(file, fragment, groups, positions, use_threads=True)
                    yield from table.combine_chunks().to_batches(max_rows)

    def _read(
        self,
        file: _File,
        fragment: ds.ParquetFileFragment,
        groups: list[int],
        positions: Sequence[int],
        use_threads: bool,
    ) -> pa.Table:
        """These row groups and columns of one file, with its partition columns filled in."""
        fields = [self.schema.field(position) for position in positions]
        names = set(file.schema.names)
        if len(names) < len(file.schema) or names & _SCANNER_FIELDS:
            # A dataset's scanner finds columns by name, so it cannot read such a file.
            whole = pq.ParquetFile(fragment.open(), **_SCAN_OPTIONS).read_row_groups(groups)
            if whole.column_names == self.schema.names:
                return whole.select(positions)
        else:
            stored = {item.name: ds.field(item.name) for item in fields if item.name in names}
            subset = fragment.subset(row_group_ids=groups)
            whole = subset.to_table(columns=stored, use_threads=use_threads)
        rows = sum(file.group_rows[group] for group in groups)

        def column(item: pa.Field) -> pa.Array | pa.ChunkedArray:
            if item.name not in names:
                return pa.repeat(file.partition[item.name], rows)
            values = whole[item.name]
            return pa.nulls(rows, item.type) if pa.types.is_null(values.type) else values

        return pa.table([column(item) for item in fields], [item.name for item in fields])


def _read_footers(files: list[_File]) -> dict[bytes, bytes] | None:
    """Fills in each file's schema and row groups. Returns the first file's metadata."""
    metadata, previous = None, None
    for file in files:
        with file.named_in_errors():
            fragment = file.open()
            schema, footer = fragment.physical_schema, fragment.metadata
            file.group_rows = [footer.row_group(n).num_rows for n in range(footer.num_row_groups)]
        if previous is None:
            metadata = schema.metadata
        # Files share one schema object where they can, which keeps the pickle small.
        if previous is None or not schema.equals(previous):
            previous = schema.remove_metadata()
        file.schema = previous
    return metadata


def _all_fields(files: list[_File]) -> list[pa.Field]:
    """The first file's columns, and then those that only other files have."""
    fields = list(files[0].schema)
    positions = {item.name: position for position, item in enumerate(fields)}
    for file in _one_per_schema(files):
        for name, kind in file.types().items():
            if name not in positions:
                positions[name] = len(fields)
                fields.append(pa.field(name, kind))
            elif pa.types.is_null(fields[positions[name]].type):  # it had only nulls so far
                fields[positions[name]] = pa.field(name, kind)
    return fields


def _one_per_schema(files: list[_File]) -> list[_File]:
    """The first file with each schema and set of partition keys. Many files have only a few."""
    forms: dict[tuple[object, ...], _File] = {}
    for file in files:
        forms.setdefault((id(file.schema), *file.partition), file)
    return list(forms.values())


def _joined_groups(group_rows: list[int], min_rows: int) -> Iterator[list[int]]:
    """Consecutive row groups, joined until they have `min_rows`, as each read has a fixed cost."""
    groups, rows = [], 0
    for group, count in enumerate(group_rows):
        groups.append(group)
        rows += count
        if rows >= min_rows or group == len(group_rows) - 1:
            yield groups
            groups, rows = [], 0
