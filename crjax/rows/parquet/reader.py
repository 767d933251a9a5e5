"""The Parquet reader, for one file or many, and for reading into memory or row by row."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path
from typing import Self

import pyarrow as pa
import pyarrow.dataset as ds
from pyarrow.fs import LocalFileSystem

from crjax.errors import InputError, printable
from crjax.rows.parquet import arrow
from crjax.rows.parquet.partitions import partition_fields
from crjax.rows.parquet.splits import FolderSplits

_FORMAT = ds.ParquetFileFormat(pre_buffer=False, page_checksum_verification=True)
_FIX = "Write all files alike, or leave the column out with data.ignore or columns=[...]."


@dataclass
class _File:
    """One Parquet file. It holds nothing open, so it can be pickled."""

    path: str
    content: pa.Buffer | None
    """The unpacked bytes, if the file on disk is compressed."""
    schema: pa.Schema = None
    group_rows: list[int] = field(default_factory=list)
    """The number of rows in each row group."""
    partition: ds.Expression | None = None
    """The values that all its rows have in the partition columns."""

    def open(self) -> ds.ParquetFileFragment:
        if self.content is not None:
            return _FORMAT.make_fragment(self.content)
        path = str(Path(self.path).absolute())
        return _FORMAT.make_fragment(path, LocalFileSystem(), self.partition)

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        """Turns a failure to read into an `InputError` that names this file."""
        try:
            yield
        except (pa.ArrowException, OSError, ValueError) as error:
            raise InputError(
                f"{self.path} cannot be read as Parquet ({printable(error, 200)}). Copy it again."
            ) from None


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
        folders = [f"{Path(file.path).parent.relative_to(root)}/" for file in self._files]
        fields, self._faults = _common_fields(self._files)
        stored = {item.name for item in fields}
        in_path = [x for x in partition_fields(folders, described) if x.name not in stored]
        partitioning = ds.HivePartitioning(pa.schema(in_path))
        for file, folder in zip(self._files, folders, strict=True):
            file.partition = partitioning.parse(folder)
        fields += in_path
        self.partition_columns = [item.name for item in in_path]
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
        for position in positions:
            if fault := self._faults.get(self.schema.field(position).name):
                raise InputError(fault)

    def partition_values(self, name: str) -> list[object]:
        """The values that a partition column takes, which are known without reading any row."""
        return [ds.get_partition_keys(file.partition).get(name) for file in self._files]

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
            return self._read(last[1], [number], positions, use_threads=False)

    def batches(self, positions: Sequence[int], max_rows: int) -> Iterator[pa.RecordBatch]:
        """All the rows, in order."""
        for file in self._files:
            with file.named_in_errors():
                fragment = file.open()
                for groups in _joined_groups(file.group_rows, max_rows):
                    table = self._read(fragment, groups, positions, use_threads=True)
                    yield from table.combine_chunks().to_batches(max_rows)

    def _read(
        self,
        fragment: ds.ParquetFileFragment,
        groups: list[int],
        positions: Sequence[int],
        use_threads: bool,
    ) -> pa.Table:
        """These row groups and columns of one file, in the types of `schema`."""
        names = [self.schema.field(position).name for position in positions]
        columns = {name: ds.field(name) for name in names}  # or a dot would mean a nested column
        subset = fragment.subset(row_group_ids=groups)
        return subset.to_table(self.schema, columns=columns, use_threads=use_threads)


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


def _common_fields(files: list[_File]) -> tuple[list[pa.Field], dict[str, str]]:
    """All the files' columns, each in a type that holds all its values.

    It also returns, by name, why a column cannot be read. That matters only if it is asked for.
    """
    distinct = [next(alike) for _, alike in groupby(files, key=lambda file: id(file.schema))]
    types: dict[str, pa.DataType] = {}
    faults: dict[str, str] = {}
    for file in distinct:
        if len(set(file.schema.names)) < len(file.schema):
            raise InputError(f"{file.path} has two columns of one name. Rename one of them.")
        for name, kind in zip(file.schema.names, file.schema.types, strict=True):
            try:
                types[name] = _promoted(types.get(name, kind), kind)
            except pa.ArrowException:
                fault = f"Column {name!r} holds {kind} in {file.path}, and {types[name]} before it."
                faults.setdefault(name, f"{fault} {_FIX}")
    for file in distinct:
        for name in types.keys() - set(file.schema.names):
            faults.setdefault(name, f"{file.path} has no column {name!r}, and others do. {_FIX}")
    return [pa.field(name, kind) for name, kind in types.items()], faults


def _promoted(first: pa.DataType, second: pa.DataType) -> pa.DataType:
    """A type that holds the values of both. pyarrow raises if there is none."""
    if first == second:
        return first
    kinds = [first, second]
    if not all(pa.types.is_dictionary(x) or pa.types.is_null(x) for x in kinds):
        kinds = [x.value_type if pa.types.is_dictionary(x) else x for x in kinds]
    schemas = [pa.schema([("", kind)]) for kind in kinds]
    return pa.unify_schemas(schemas, promote_options="permissive").field(0).type


def _joined_groups(group_rows: list[int], min_rows: int) -> Iterator[list[int]]:
    """Consecutive row groups, joined until they have `min_rows`, as each read has a fixed cost."""
    groups, rows = [], 0
    for group, count in enumerate(group_rows):
        groups.append(group)
        rows += count
        if rows >= min_rows or group == len(group_rows) - 1:
            yield groups
            groups, rows = [], 0
