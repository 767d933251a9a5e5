"""A config's data that workers read themselves: a folder of files, or a user's `Source`."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from crjax.cli.config.schema import Config, DataConfig
from crjax.data.file_listing import files_of
from crjax.data.options import LABEL_NAMES, ReadOptions
from crjax.data.prepare import Prepared, find_classes, held_out_rows, require_rows
from crjax.data.source import Source, open_store
from crjax.data.stores.labelled import LabelledStore, ModelInputStore, Pair, RandomSubset
from crjax.data.table import Table
from crjax.errors import InputError, suggestion
from crjax.gradient.data_checks import require_training_columns
from crjax.gradient.dataset import take
from crjax.gradient.store import Store, spread_rows

_SAMPLED_BLOCKS = 16
_LABEL_BLOCK_ROWS = 4096
_SHOWN_VALUES = 4_000_000
_ROW_BY_ROW = "row by row, on the workers"


@dataclass(frozen=True)
class StreamedData:
    """Training rows, and perhaps test rows, that stay on disk."""

    train: LabelledStore
    test: LabelledStore | None
    labels: np.ndarray
    """Those of a sample of the rows, from which the classes are found."""
    notes: list[str]
    columns: list[Any] = field(default_factory=list)
    """The names of all the columns, including those that are ignored."""
    validation_split: str | None = None
    """The name of a Parquet folder's own validation split."""


def from_folder(path: Path, block: DataConfig) -> StreamedData | Table:
    """A folder's rows. They stay on disk, unless preparing them needs a pass over all of them."""
    npy = files_of(path).npy
    if not npy:
        return _from_parquet(path, block)
    _refuse_others(block)
    if {"x_train", "y_train"} <= npy.keys() and block.label is None:
        train, test = (
            LabelledStore(open_store(path, names), names[:1], names[1]) if names[0] in npy else None
            for names in (["x_train", "y_train"], ["x_test", "y_test"])
        )
        assert train
    else:
        train, test = _labelled(open_store(path), block), None
        if isinstance(train.label, str):  # so that the other arrays are never read
            train = replace(train, store=open_store(path, [*train.features, train.label]))
    if isinstance(train.label, str):
        labels = _sample_column(open_store(path, [train.label]), train.label)
        return StreamedData(train, test, labels, _notes(train), columns=list(npy))
    return StreamedData(train, test, _sample(train, 256), _notes(train))


def _from_parquet(path: Path, block: DataConfig) -> StreamedData | Table:
    # pyarrow takes long to import.
    from crjax.data.parquet.reader import ParquetTable
    from crjax.data.parquet.training_data import ParquetFolder
    from crjax.data.stores.row_groups import ParquetStore, data_columns

    folder = ParquetFolder(path, ReadOptions(**block.reading_options()))
    keys = _in_memory_keys(block)
    if reason := (f"data.{keys[0]} is set" if keys else folder.why_in_memory()):
        try:
            table = folder.read()
        except InputError as error:
            raise InputError(f"{error} (The folder is read into memory, as {reason}.)") from None
        return replace(table, notes=[f"in memory, as {reason}", *table.notes])
    features, label, columns = folder.features, folder.label, data_columns(folder.training)
    train = LabelledStore(ParquetStore(folder.training, [*features, label]), features, label)
    tables = [folder.training]
    tables += [
        ParquetTable.of_split(folder.splits, x) for x in (folder.test, folder.validation) if x
    ]
    samples = []
    for split in tables:
        samples.append(_sample_column(ParquetStore(split, [label]), label))
        if label in split.partition_columns:  # a sample may miss a small partition
            samples.append(np.array([x for x in split.partition_values(label) if x is not None]))
    notes = [_ROW_BY_ROW, "Parquet", *folder.layout_notes(), *folder.column_notes()]
    found = StreamedData(train, None, np.concatenate(samples), notes, columns, folder.validation)
    if folder.test is None:
        return found
    return replace(found, test=held_out_from_files(path, found, block, folder.test))


def from_sources(sources: list[Source], block: DataConfig) -> StreamedData:
    """One to train on, and perhaps one to test with."""
    _refuse_others(block)
    store, *others = map(_OfSource, sources)
    train = _labelled(store, block)
    found = StreamedData(train, None, _sample(train, 64), _notes(train), columns=_names(store))
    if not others:
        return found
    return replace(found, test=_held_out(others[0], found, block, "The source to test with"))


def held_out_from_files(
    path: Path, training: StreamedData, block: DataConfig, split: str | None = None
) -> LabelledStore:
    """The validation or test rows in a folder or a Parquet file, with the training columns."""
    like = training.train
    if npy := files_of(path).npy:
        if not isinstance(like.label, str):
            return _held_out(open_store(path, split=split), training, block, str(path))
        _require_columns(list(npy), training, str(path))
        return replace(like, store=open_store(path, [*like.features, like.label], split))
    from crjax.data.parquet.training_data import validation_table
    from crjax.data.stores.row_groups import ParquetStore, data_columns

    table = validation_table(path, split)
    _require_columns(data_columns(table), training, table.name)
    if not len(table):
        raise InputError(f"{table.name} has no rows. Give it one for each example.")
    return replace(like, store=ParquetStore(table, [*like.features, like.label]))


def _held_out(store: Store, training: StreamedData, block: DataConfig, where: str) -> LabelledStore:
    """Columns that have names are matched by name, and others by position."""
    if isinstance(training.train.label, str):
        _require_columns(_names(store), training, where)
        return replace(training.train, store=store)
    found = _labelled(store, block)
    if found.features != training.train.features:
        raise InputError(
            f"{where} has the features {found.features[:10]}, and the training data "
            f"{training.train.features[:10]}. Give both the same columns."
        )
    return found


def _require_columns(names: list[Any], training: StreamedData, where: str) -> None:
    needed = [*training.train.features, training.train.label]
    require_training_columns(names, needed, training.columns, where)


def prepare_streamed(
    config: Config, streamed: StreamedData, validation: Store | float | None, classify: bool | None
) -> Prepared:
    """What `prepare` does for rows in memory. It also fills in `data.classes`."""
    block = config.data
    if block.classes is None:
        classes = find_classes([streamed.labels], classify)
        block.classes = None if classes is None else classes.tolist()
    elif classify is False:
        raise InputError("data.classes is given, and a linear model has none. Use logistic.")
    else:
        classes = np.unique(range(block.classes) if type(block.classes) is int else block.classes)
        if (classes.dtype.kind == "U") != (streamed.labels.dtype.kind == "U"):
            raise InputError(f"data.classes must list labels, such as {streamed.labels[0]}.")
    train: Store = streamed.train
    test: Store | None = streamed.test
    if test is None and block.test_fraction:
        count = held_out_rows("data.test_fraction", block.test_fraction, len(train))
        train = (test := RandomSubset(train, count, config.seed)).others()
    if isinstance(validation, float):
        count = held_out_rows("validation", validation, len(train))
        train = (validation := RandomSubset(train, count, config.seed + 1)).others()
    if block.rows is not None and require_rows(block.rows, len(train)) < len(train):
        train = RandomSubset(train, block.rows, config.seed + 2)
    own_model, first = ":" in config.model.name, next(_sampled_blocks(streamed.train, 1))
    x_dtype, y_dtype = (
        np.int32 if own_model and part.dtype.kind in "iu" else config.dtype for part in first
    )
    dtypes = x_dtype, y_dtype if classes is None else np.int32
    splits: list[Any] = [
        split if split is None else Source(ModelInputStore(split, dtypes, classes)).as_columns()
        for split in (train, test, validation)
    ]
    if len(shapes := {split[0].shape[1:] for split in splits if split}) > 1:
        raise InputError(f"The splits' rows have the shapes {sorted(shapes)}. Make them alike.")
    return Prepared(splits[0], splits[1], classes, {}, splits[2])


class _OfSource(Store):
    def __init__(self, source: Source) -> None:
        self._source = source

    def __len__(self) -> int:
        return len(self._source)

    def read(self, rows: np.ndarray) -> Any:
        found = take(self._source.as_columns(), rows)
        return tuple(found) if isinstance(found, list) else found


def _in_memory_keys(block: DataConfig) -> list[str]:
    """The keys that are set and do not apply to rows that are read one by one."""
    others = block.reading_options().keys() - {"label", "ignore"}
    return sorted(others | ({"standardize"} if block.standardize else set()))


def _refuse_others(block: DataConfig) -> None:
    for key in _in_memory_keys(block):
        raise InputError(
            f"data.{key} is for data in memory, and this is read row by row. Remove it, and "
            "prepare the rows before you save them."
        )


def _names(store: Store) -> list[Any]:
    """A store's columns: the keys of a dict, or else the positions in a tuple or a matrix."""
    if not len(store):
        raise InputError("The data has no rows. Give it one for each example.")
    first = store.read(np.arange(1))
    if isinstance(first, Mapping):
        return list(first)
    return list(range(len(first) if isinstance(first, tuple) else first[0].size))


def _labelled(store: Store, block: DataConfig) -> LabelledStore:
    names, first = _names(store), store.read(np.arange(1))
    named = [name for name in LABEL_NAMES if name in names]
    if block.label is not None:
        label = _find(block.label, names)
    elif isinstance(first, Mapping):  # its keys have no order
        if not named:
            raise InputError(f"Which of {names} is the label? Set data.label.")
        label = named[0]
    else:
        label = names[-1]
    left_out = {label, *(_find(column, names) for column in block.ignore)}
    features = [name for name in names if name not in left_out]
    if not features or (isinstance(first, np.ndarray) and first.ndim != 2):
        raise InputError("The data needs features beside its labels, as in x.npy and y.npy.")
    return LabelledStore(store, features, label)


def _find(column: str | int, names: list[Any]) -> Any:
    if column in names:
        return column
    if isinstance(column, int) and -len(names) <= column < len(names):
        return names[column]
    raise InputError(f"The data has no column {column!r}. {suggestion(column, map(str, names))}")


def _sample_column(store: Store, label: str) -> np.ndarray:
    return _sample(LabelledStore(store, [label], label), _LABEL_BLOCK_ROWS)


def _sample(pairs: LabelledStore, block_rows: int) -> np.ndarray:
    """The labels of some blocks of rows, spread from the first row to the last."""
    return _text_as_str(np.concatenate([y for _, y in _sampled_blocks(pairs, block_rows)]))


def sample_table(streamed: StreamedData) -> Table:
    """A sample of the rows, in memory, to show how they are read."""

    def sample(pairs: LabelledStore) -> tuple[np.ndarray, np.ndarray]:
        row_size = next(_sampled_blocks(pairs, 1))[0][0].size
        block_rows = min(256, max(1, _SHOWN_VALUES // (_SAMPLED_BLOCKS * max(1, row_size))))
        x, y = map(np.concatenate, zip(*_sampled_blocks(pairs, block_rows), strict=True))
        if x.dtype.kind == "O":  # numbers that were saved as text
            with suppress(TypeError, ValueError):
                x = x.astype(float)
        return x, _text_as_str(y)

    x, y = sample(streamed.train)
    x_test, y_test = (None, None) if streamed.test is None else sample(streamed.test)
    names = [name for name in streamed.train.features if isinstance(name, str)]
    return Table(x, y, x_test, y_test, notes=streamed.notes, feature_names=names)


def _sampled_blocks(pairs: LabelledStore, block_rows: int) -> Iterator[Pair]:
    if not len(pairs):
        raise InputError("The data has no rows. Give it one for each example.")
    rows = spread_rows(len(pairs), _SAMPLED_BLOCKS, block_rows)
    try:
        yield from map(pairs.read, np.array_split(rows, min(len(rows), _SAMPLED_BLOCKS)))
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"A row cannot be read: {error}.") from None


def _text_as_str(labels: np.ndarray) -> np.ndarray:
    return labels.astype(str) if labels.dtype.kind in "OS" else labels


def _notes(pairs: LabelledStore) -> list[str]:
    return [_ROW_BY_ROW, f"the label is column {pairs.label!r}"]
