"""Opening data that workers read themselves: a folder of files, or a user's `Source`."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from crjax.cli.config.schema import DataConfig
from crjax.errors import InputError
from crjax.files.labelled import ColumnKey, LabelledStore, ModelInputStore, RandomSubset
from crjax.files.options import LABEL_NAMES, ReadOptions
from crjax.files.parquet import ParquetFolder, validation_table
from crjax.files.prepare import Conversion, DataSet, Examples, Split
from crjax.files.table import Table
from crjax.files.tabular.column import TableOrigin
from crjax.files.tabular.selection import ColumnSelection, select_columns
from crjax.files.tabular.typed_tables import choose_columns
from crjax.rows.batches import take
from crjax.rows.file_listing import files_of, is_stored_by_row
from crjax.rows.opening import open_store
from crjax.rows.parquet.reader import ParquetTable
from crjax.rows.parquet.row_groups import ParquetStore
from crjax.rows.source import Source
from crjax.rows.store import ArrayTree, Store, spread_rows

_SAMPLED_BLOCKS = 16
_LABEL_BLOCK_ROWS = 4096  # where the labels can be read by themselves
_ROW_BLOCK_ROWS = 64
_SHOWN_VALUES = 4_000_000
_ROW_BY_ROW = "row by row, on the workers"


@dataclass(frozen=True)
class StoredSplit(Split):
    """A split that stays on disk. Its `labels` are those of a sample of its rows."""

    pairs: Store
    labels: np.ndarray

    def __len__(self) -> int:
        return len(self.pairs)

    def sample(self, rows: int = 1) -> Examples:
        size = next(_sampled_blocks(self.pairs, 1))[0][0].size
        block_rows = max(1, min(rows, _SHOWN_VALUES // max(1, size)) // _SAMPLED_BLOCKS)
        x, y = map(np.concatenate, zip(*_sampled_blocks(self.pairs, block_rows), strict=True))
        return x, _text_as_str(y)

    def draw(self, count: int, random: np.random.Generator, seed: int) -> tuple[Split, Split]:
        drawn = RandomSubset(self.pairs, count, seed=seed)
        return replace(self, pairs=drawn), replace(self, pairs=drawn.others())

    def converted(self, conversion: Conversion) -> Examples:
        return Source(ModelInputStore(self.pairs, conversion)).as_columns()


def from_folder(path: Path, settings: DataConfig) -> DataSet | Table:
    """Opens a folder. Its rows stay on disk, unless preparing them needs a pass over all."""
    options, npy = ReadOptions(**settings.reading_options()), files_of(path).npy
    if not npy:
        return _from_parquet(ParquetFolder(path, options), options, _in_memory_keys(settings))
    _refuse_in_memory_keys(settings)
    if not ({"x_train", "y_train"} <= npy.keys() and settings.label is None):
        training, chosen = _open_npy(path, options)
        return _data_set({"training": training}, chosen, options, chosen.notes)
    pairs = {"training": ["x_train", "y_train"], "test": ["x_test", "y_test"]}
    opened = {
        split: _open_npy(path, replace(options, label=names[1]), names)
        for split, names in pairs.items()
        if names[0] in npy
    }
    splits, chosen = {split: x[0] for split, x in opened.items()}, opened["training"][1]
    return _data_set(splits, replace(chosen, names=list(npy)), options, chosen.notes)


def from_sources(sources: list[Source], settings: DataConfig) -> DataSet:
    """The data of a user's function: one source to train on, and perhaps one to test with."""
    _refuse_in_memory_keys(settings)
    options, splits = ReadOptions(**settings.reading_options()), dict[str, Split]()
    for split, source in zip(("training", "test"), sources, strict=False):
        pairs, chosen = _labelled(_SourceStore(source), f"The {split} source", options)
        splits[split] = StoredSplit(pairs, _sampled_labels(pairs, _ROW_BLOCK_ROWS))
        if split == "training":
            options, first = replace(options, like=chosen.roles), chosen
    return _data_set(splits, first, options, first.notes)


def _data_set(
    splits: dict[str, Split], chosen: ColumnSelection, options: ReadOptions, notes: list[str]
) -> DataSet:
    return DataSet(
        splits,
        read_held_out=partial(_held_out, replace(options, like=chosen.roles)),
        notes=[_ROW_BY_ROW, *notes],
        feature_names=[column.name for column in chosen.inputs if column.named],
    )


def _from_parquet(folder: ParquetFolder, options: ReadOptions, keys: list[str]) -> DataSet | Table:
    if reason := (f"data.{keys[0]} is set" if keys else folder.why_in_memory()):
        try:
            table = folder.read()
        except InputError as error:
            raise InputError(f"{error} (The folder is read into memory, as {reason}.)") from None
        return replace(table, notes=[f"in memory, as {reason}", *table.notes])
    tables = {"training": folder.training}
    tables |= {"test": folder.held_out[folder.test]} if folder.test else {}
    like = replace(folder.options, like=folder.chosen.roles)
    splits = {split: _open_parquet(table, like) for split, table in tables.items()}
    notes = ["Parquet", *folder.layout_notes(), *folder.chosen.notes]
    return replace(
        _data_set(splits, folder.chosen, like, notes), validation_split=folder.validation
    )


def _held_out(options: ReadOptions, path: Path, split: str | None) -> Split:
    """The validation rows in a folder or a Parquet file, with the training columns."""
    if os.path.isfile(path) and not is_stored_by_row(path):
        raise InputError(
            f"The data is read row by row, and {path} cannot be. Give a folder or a Parquet file "
            "as validation."
        )
    if files_of(path).npy:
        return _open_npy(path, options, split=split)[0]
    return _open_parquet(validation_table(path, split), options)


def _open_npy(
    path: Path, options: ReadOptions, names: list[str] | None = None, split: str | None = None
) -> tuple[Split, ColumnSelection]:
    pairs, chosen = _labelled(open_store(path, names, split), str(path), options)
    if not isinstance(label := pairs.label, str):  # it is a column of one matrix
        return StoredSplit(pairs, _sampled_labels(pairs, _ROW_BLOCK_ROWS)), chosen
    # Only the chosen arrays are ever read.
    pairs = replace(pairs, store=open_store(path, [*pairs.features, label]))
    return StoredSplit(pairs, _sampled_column(open_store(path, [label]), label)), chosen


def _open_parquet(table: ParquetTable, options: ReadOptions) -> Split:
    *features, label = (table.schema.names[n] for n in choose_columns(table, options)[1])
    labels = _sampled_column(ParquetStore(table, [label]), label)
    if label in table.partition_columns:  # a sample may miss a small partition
        labels = np.append(labels, [x for x in table.partition_values(label) if x is not None])
    store = ParquetStore(table, [*features, label])
    return StoredSplit(LabelledStore(store, features, label), labels)


def _labelled(
    store: Store, name: str, options: ReadOptions
) -> tuple[LabelledStore, ColumnSelection]:
    """A store's features and label, which are chosen as a table's columns are."""
    if not len(store):
        raise InputError(f"{name} has no rows. Give it one for each example.")
    first = store.read(np.arange(1))
    if isinstance(first, np.ndarray) and first.ndim != 2:
        raise InputError("The data needs features beside its labels, as in x.npy and y.npy.")
    keys: list[ColumnKey]
    names: list[str | None]
    if isinstance(first, Mapping):
        keys, names = list(first), [str(key) for key in first]
        if options.label is None and options.like is None:  # its keys have no order
            if not (named := [x for x in LABEL_NAMES if x in keys]):
                raise InputError(f"Which of {keys} is the label? Set data.label.")
            options = replace(options, label=named[0])
    else:
        keys = list(range(len(first) if isinstance(first, tuple) else first.shape[1]))
        names = [None] * len(keys)
    chosen = select_columns(names, TableOrigin.of(name, options), options)
    *features, label = (keys[chosen.position(column)] for column in chosen.columns)
    return LabelledStore(store, features, label), chosen


class _SourceStore(Store):
    """A user's `Source` as a store, so that its columns can be chosen and its rows split."""

    def __init__(self, source: Source) -> None:
        self._source = source

    def __len__(self) -> int:
        return len(self._source)

    def paths(self) -> list[str]:
        return self._source.paths()

    def read(self, rows: np.ndarray) -> ArrayTree:
        found = take(self._source.as_columns(), rows)
        return tuple(found) if isinstance(found, list) else found


def _in_memory_keys(settings: DataConfig) -> list[str]:
    """The keys that are set and do not apply to rows that are read one by one."""
    others = settings.reading_options().keys() - {"label", "ignore"}
    return sorted(others | ({"standardize"} if settings.standardize else set()))


def _refuse_in_memory_keys(settings: DataConfig) -> None:
    if keys := _in_memory_keys(settings):
        raise InputError(
            f"data.{keys[0]} is for data in memory, and this is read row by row. Remove it, and "
            "prepare the rows before you save them."
        )


def _sampled_column(store: Store, label: str) -> np.ndarray:
    return _sampled_labels(LabelledStore(store, [label], label), _LABEL_BLOCK_ROWS)


def _sampled_labels(pairs: Store, block_rows: int) -> np.ndarray:
    """The labels of some blocks of rows, spread from the first row to the last."""
    return _text_as_str(np.concatenate([y for _, y in _sampled_blocks(pairs, block_rows)]))


def _sampled_blocks(pairs: Store, block_rows: int) -> Iterator[Examples]:
    rows = spread_rows(len(pairs), _SAMPLED_BLOCKS, block_rows)
    try:
        yield from map(pairs.read, np.array_split(rows, min(len(rows), _SAMPLED_BLOCKS)))
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"A row cannot be read: {error}.") from None


def _text_as_str(labels: np.ndarray) -> np.ndarray:
    return labels.astype(str) if labels.dtype.kind in "OS" else labels
