"""Parquet as training data: a folder's splits and label, and whether it can stay on disk."""

from dataclasses import replace
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from crjax.errors import InputError
from crjax.files.input_file import InputFile
from crjax.files.options import LABEL_NAMES, ReadOptions
from crjax.files.table import Table, with_features_of
from crjax.files.tabular import cells
from crjax.files.tabular.typed_tables import OPTIONS, choose_columns, read_typed
from crjax.rows.file_listing import files_of
from crjax.rows.parquet import arrow
from crjax.rows.parquet.reader import ParquetTable
from crjax.rows.parquet.splits import TEST, VALIDATION, FolderSplits

_BATCH_ROWS = 65_536


class ParquetFolder:
    """A folder of Parquet files, with its splits and the columns that `options` choose.

    `training` is the training split, and `chosen` has its features and its label. `test` and
    `validation` are the names of those splits, or None. `held_out` has their tables, by name.
    """

    def __init__(self, path: Path, options: ReadOptions) -> None:
        options.allow_only(OPTIONS, "Parquet files")
        self.splits = _splits_of(path)
        self.training = ParquetTable.of_split(self.splits)
        self.options = replace(options, label=_label_key(self.training, options))
        self.chosen, self._positions = choose_columns(self.training, self.options)
        self._label = self.training.schema.names[self._positions[-1]]
        self.training.check_columns(self._positions)
        self.held_out: dict[str, ParquetTable] = {}
        self.test, self.validation = self._find_held_out(TEST), self._find_held_out(VALIDATION)

    def _find_held_out(self, role: str) -> str | None:
        """Adds the split with this role to `held_out`, if it has labels, and returns its name."""
        name = self.splits.find(role)
        if name is None or name == self.splits.training():
            return None
        table = ParquetTable.of_split(self.splits, name)
        if not _has_labels(table, self._label):
            return None
        self.held_out[name] = table
        return name

    def why_in_memory(self) -> str | None:
        """Why all the rows must be read at once, or None if they can be read one by one."""
        for column, position in zip(self.chosen.inputs, self._positions, strict=False):
            kind = self.training.schema.field(position).type
            is_text = arrow.kind_of(kind) == "text"
            if column.categorical or pa.types.is_dictionary(kind):
                return f"{column} is categorical"
            if is_text and not _starts_with_a_number(self.training, position):
                return f"{column} is text"
        return None

    def read(self) -> Table:
        """The training split and the test split, in memory."""
        table = read_parquet(self.training, self.options)
        notes = [table.notes[0], *self.layout_notes(), *table.notes[1:]]
        table = replace(table, notes=notes, validation_split=self.validation)
        if self.test is None:
            return table
        held_out = read_held_out(self.held_out[self.test], table, self.options)
        notes = table.notes + [f"test split: {x}" for x in held_out.notes if x not in table.notes]
        return replace(
            table, test_features=held_out.features, test_labels=held_out.labels, notes=notes
        )

    def layout_notes(self) -> list[str]:
        """Notes for the user on the folder's splits and partitions."""
        notes = []
        if len(self.splits.names) > 1:
            uses = {self.splits.training(): "for training", self.test: "for testing"}
            notes.append(
                "splits: "
                + ", ".join(f"{name} {uses.get(name, '')}".strip() for name in self.splits.names)
            )
            if self.test is None and (unused := self.splits.find(TEST)):
                notes.append(f"split {unused} has no labels, so it is not tested on")
        if self.training.partition_columns:
            notes.append(f"partition columns: {', '.join(self.training.partition_columns)}")
        return notes


def read_parquet(table: ParquetTable, options: ReadOptions) -> Table:
    """All the rows of a file or of one split, in memory."""
    table.check_columns(choose_columns(table, options)[1])
    return read_typed(table, options, "Parquet")


def read_held_out(table: ParquetTable, training: Table, options: ReadOptions) -> Table:
    """Validation or test rows in memory, with the same features as `training`."""
    held_out = read_parquet(table, replace(options, like=training.columns))
    return with_features_of(training, held_out, table.name, options.missing)


def read_parquet_file(source: InputFile, options: ReadOptions) -> Table:
    options.allow_only(OPTIONS, "a Parquet file")
    content = None
    if source.compression:
        # Not a view of Python's bytes, which Arrow's threads cannot release while Python exits.
        unpacked = pa.BufferOutputStream()
        for block in source.blocks():
            unpacked.write(block)
        content = unpacked.getvalue()
    table = ParquetTable(source.name, [source.path], root=source.path.parent, content=content)
    return read_parquet(table, options)


def _splits_of(path: Path) -> FolderSplits:
    files = files_of(path)
    if not files.parquet:
        raise InputError(
            f"{path} holds .npy files, which are only read row by row. Give a file or a folder of "
            "Parquet files, or use crjax.Source."
        )
    return FolderSplits(files)


def validation_table(path: Path, split: str | None) -> ParquetTable:
    """The rows to validate on. Of several splits, the default is validation, or else test."""
    splits = _splits_of(path)
    if split is None and len(splits.names) > 1:
        split = splits.find(VALIDATION) or splits.find(TEST)
        if split is None:
            raise InputError(
                f"{path} has the splits {', '.join(splits.names[:10])}, and it is not clear which "
                "to validate on. Put the validation files in a folder of their own."
            )
    return ParquetTable.of_split(splits, split)


def _label_key(table: ParquetTable, options: ReadOptions) -> str | int | None:
    """`options.label`, or a default for it if partitioning hides which column was the last."""
    if options.label is not None or not table.partition_columns:
        return options.label
    names = table.schema.names
    kept = [names[position] for position in choose_columns(table, options)[1]]
    partitions = [name for name in kept if name in table.partition_columns]
    stored = [name for name in kept if name not in partitions]
    last = kept[-1:] if table.order_is_known else stored[-1:]
    named = [name for name in (*last, *partitions) if name.lower() in LABEL_NAMES]
    if named or table.order_is_known or not partitions:
        return named[0] if named else None
    raise InputError(
        f"{table.name} is partitioned by {', '.join(partitions)}, so it has no last column to take "
        f"as the label. Name the label, as in data.label={(*last, *partitions)[0]}."
    )


def _has_labels(table: ParquetTable, label: str) -> bool:
    """Whether a split has labels. Public test splits omit them, or hold nulls or -1 instead."""
    if label not in table.schema.names or not len(table):
        return False
    positions = [table.schema.names.index(label)]
    table.check_columns(positions)
    for batch in table.batches(positions, _BATCH_ROWS):
        labels = arrow.decoded(batch.column(0))
        if arrow.is_number(labels.type):
            labels = arrow.as_floats(labels)
            labels = labels.filter(pc.and_(pc.is_finite(labels), pc.not_equal(labels, -1)))
        if labels.null_count < len(labels):
            return True
    return False


def _starts_with_a_number(table: ParquetTable, position: int) -> bool:
    """Whether a text column holds numbers, judged by its first cell. They need no encoding."""
    first = next(batch for batch in table.batches([position], 1) if len(batch)).column(0)[0].as_py()
    return (
        first is not None
        and not cells.is_missing(first)
        and cells.to_number(first, ".") is not None
    )
