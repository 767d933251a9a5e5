"""A config's data that workers read themselves: a folder of files, or a user's `Source`."""

from collections.abc import Iterator, Mapping, Sized
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from crjax.cli.config.schema import Config, DataConfig
from crjax.data.file_listing import files_of
from crjax.data.options import LABEL_NAMES, ReadOptions
from crjax.data.prepare import Examples, Prepared, draw_splits, find_classes, model_dtype
from crjax.data.source import Source, open_store
from crjax.data.stores.labelled import ColumnKey, LabelledStore, ModelInputStore, RandomSubset
from crjax.data.table import Table
from crjax.errors import InputError, suggestion
from crjax.gradient.data_checks import require_training_columns
from crjax.gradient.dataset import take
from crjax.gradient.store import ArrayTree, Store, spread_rows

if TYPE_CHECKING:
    from crjax.data.parquet.reader import ParquetTable

_SEED_OFFSETS = {"test": 0, "validation": 1, "training": 2}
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
    """The labels of a sample of the rows, from which the classes are found."""
    notes: list[str]
    columns: list[ColumnKey] = field(default_factory=list)
    """The names of all the columns, including those that are ignored."""
    validation_split: str | None = None
    """The name of a Parquet folder's own validation split."""


def from_folder(path: Path, settings: DataConfig) -> StreamedData | Table:
    """Opens a folder. Its rows stay on disk, unless preparing them needs a pass over all."""
    npy = files_of(path).npy
    if not npy:
        return _from_parquet(path, settings)
    _refuse_in_memory_keys(settings)
    if {"x_train", "y_train"} <= npy.keys() and settings.label is None:
        train, test = (
            LabelledStore(open_store(path, names), names[:1], names[1]) if names[0] in npy else None
            for names in (["x_train", "y_train"], ["x_test", "y_test"])
        )
        assert train
    else:
        train, test = _labelled(open_store(path), settings), None
        if isinstance(train.label, str):  # so that the other arrays are never read
            train = replace(train, store=open_store(path, [*train.features, train.label]))
    if isinstance(train.label, str):
        labels = _sample_column(open_store(path, [train.label]), train.label)
        return StreamedData(train, test, labels=labels, notes=_notes(train), columns=list(npy))
    return StreamedData(
        train, test, labels=_sample_labels(train, block_rows=256), notes=_notes(train)
    )


def _from_parquet(path: Path, settings: DataConfig) -> StreamedData | Table:
    # pyarrow takes long to import.
    from crjax.data.parquet.training_data import ParquetFolder
    from crjax.data.stores.row_groups import ParquetStore, data_columns

    folder = ParquetFolder(path, ReadOptions(**settings.reading_options()))
    keys = _in_memory_keys(settings)
    if reason := (f"data.{keys[0]} is set" if keys else folder.why_in_memory()):
        try:
            table = folder.read()
        except InputError as error:
            raise InputError(f"{error} (The folder is read into memory, as {reason}.)") from None
        return replace(table, notes=[f"in memory, as {reason}", *table.notes])
    features, label, columns = folder.features, folder.label, data_columns(folder.training)
    train = LabelledStore(ParquetStore(folder.training, [*features, label]), features, label)
    samples = []
    for split in (folder.training, *folder.held_out.values()):
        samples.append(_sample_column(ParquetStore(split, [label]), label))
        if label in split.partition_columns:  # a sample may miss a small partition
            samples.append(np.array([x for x in split.partition_values(label) if x is not None]))
    notes = [_ROW_BY_ROW, "Parquet", *folder.layout_notes(), *folder.column_notes()]
    found = StreamedData(
        train,
        test=None,
        labels=np.concatenate(samples),
        notes=notes,
        columns=columns,
        validation_split=folder.validation,
    )
    if folder.test is None:
        return found
    return replace(found, test=_held_out_parquet(folder.held_out[folder.test], found))


def from_sources(sources: list[Source], settings: DataConfig) -> StreamedData:
    """The data of a user's function: one source to train on, and perhaps one to test with."""
    _refuse_in_memory_keys(settings)
    store, *others = map(_SourceStore, sources)
    train = _labelled(store, settings)
    found = StreamedData(
        train,
        test=None,
        labels=_sample_labels(train, block_rows=64),
        notes=_notes(train),
        columns=_column_keys(store),
    )
    if not others:
        return found
    return replace(
        found, test=_held_out_store(others[0], found, settings, "The source to test with")
    )


def held_out_from_files(
    path: Path, training: StreamedData, settings: DataConfig, split: str | None = None
) -> LabelledStore:
    """The validation or test rows in a folder or a Parquet file, with the training columns."""
    like = training.train
    if npy := files_of(path).npy:
        if not isinstance(like.label, str):
            return _held_out_store(open_store(path, split=split), training, settings, str(path))
        _require_columns(list(npy), training, str(path))
        return replace(like, store=open_store(path, [*like.features, like.label], split))
    from crjax.data.parquet.training_data import validation_table

    return _held_out_parquet(validation_table(path, split), training)


def _held_out_parquet(table: "ParquetTable", training: StreamedData) -> LabelledStore:
    from crjax.data.stores.row_groups import ParquetStore, data_columns

    like = training.train
    _require_columns(data_columns(table), training, table.name)
    _require_rows(table, table.name)
    return replace(like, store=ParquetStore(table, [*like.features, like.label]))


def _held_out_store(
    store: Store, training: StreamedData, settings: DataConfig, where: str
) -> LabelledStore:
    """Held-out rows with the training columns, matched by name, or by position if unnamed."""
    if isinstance(training.train.label, str):
        _require_columns(_column_keys(store), training, where)
        return replace(training.train, store=store)
    found = _labelled(store, settings)
    if found.features != training.train.features:
        raise InputError(
            f"{where} has the features {found.features[:10]}, and the training data "
            f"{training.train.features[:10]}. Give both the same columns."
        )
    return found


def _require_rows(rows: Sized, name: str = "The data") -> None:
    if not len(rows):
        raise InputError(f"{name} has no rows. Give it one for each example.")


def _require_columns(names: list[ColumnKey], training: StreamedData, where: str) -> None:
    needed = [*training.train.features, training.train.label]
    require_training_columns(names, needed, training.columns, where)


def prepare_streamed(
    config: Config, streamed: StreamedData, validation: Store | float | None, classify: bool | None
) -> Prepared:
    """Does for rows on disk what `prepare` does in memory. It also fills in `data.classes`."""
    settings = config.data
    classes = _classes(settings, streamed.labels, classify)

    def draw(store: Store, count: int, split: str) -> tuple[Store, Store]:
        drawn = RandomSubset(store, count, seed=config.seed + _SEED_OFFSETS[split])
        return drawn, drawn.others()

    stores: dict[str, Store] = draw_splits(
        streamed.train,
        len(streamed.train),
        draw=draw,
        test_fraction=settings.test_fraction if streamed.test is None else 0.0,
        validation_fraction=validation if isinstance(validation, float) else 0.0,
        training_rows=settings.rows,
    )
    if streamed.test is not None:
        stores["test"] = streamed.test
    if isinstance(validation, Store):
        stores["validation"] = validation
    x_dtype, y_dtype = (
        model_dtype(values, config.dtype, keep_integers=":" in config.model.name)
        for values in next(_sampled_blocks(streamed.train, block_rows=1))
    )
    dtypes = x_dtype, y_dtype if classes is None else np.int32
    splits = {
        name: Source(ModelInputStore(stores[name], dtypes, classes)).as_columns()
        for name in ("training", "test", "validation")
        if name in stores
    }
    if len(shapes := {x.shape[1:] for x, _ in splits.values()}) > 1:
        raise InputError(f"The splits' rows have the shapes {sorted(shapes)}. Make them alike.")
    return Prepared(
        train=splits["training"],
        test=splits.get("test"),
        validation=splits.get("validation"),
        classes=classes,
        scaling={},
    )


def _classes(settings: DataConfig, labels: np.ndarray, classify: bool | None) -> np.ndarray | None:
    """The classes in `data.classes`, or else those of the sampled labels, which it stores there."""
    if settings.classes is None:
        classes = find_classes([labels], classify)
        settings.classes = None if classes is None else classes.tolist()
    elif classify is False:
        raise InputError("data.classes is given, and a linear model has none. Use logistic.")
    else:
        classes = np.unique(
            range(settings.classes) if type(settings.classes) is int else settings.classes
        )
        if (classes.dtype.kind == "U") != (labels.dtype.kind == "U"):
            raise InputError(f"data.classes must list labels, such as {labels[0]}.")
    return classes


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
    for key in _in_memory_keys(settings):
        raise InputError(
            f"data.{key} is for data in memory, and this is read row by row. Remove it, and "
            "prepare the rows before you save them."
        )


def _column_keys(store: Store) -> list[ColumnKey]:
    """A store's columns: the keys of a dict, or else the positions in a tuple or a matrix."""
    _require_rows(store)
    first = store.read(np.arange(1))
    if isinstance(first, Mapping):
        return list(first)
    return list(range(len(first) if isinstance(first, tuple) else first[0].size))


def _labelled(store: Store, settings: DataConfig) -> LabelledStore:
    """Chooses a store's label and features by `data.label` and `data.ignore`."""
    names, first = _column_keys(store), store.read(np.arange(1))
    named = [name for name in LABEL_NAMES if name in names]
    if settings.label is not None:
        label = _find_column(settings.label, names)
    elif isinstance(first, Mapping):  # its keys have no order
        if not named:
            raise InputError(f"Which of {names} is the label? Set data.label.")
        label = named[0]
    else:
        label = names[-1]
    left_out = {label, *(_find_column(column, names) for column in settings.ignore)}
    features = [name for name in names if name not in left_out]
    if not features or (isinstance(first, np.ndarray) and first.ndim != 2):
        raise InputError("The data needs features beside its labels, as in x.npy and y.npy.")
    return LabelledStore(store, features, label)


def _find_column(column: str | int, names: list[ColumnKey]) -> ColumnKey:
    if column in names:
        return column
    if isinstance(column, int) and -len(names) <= column < len(names):
        return names[column]
    raise InputError(f"The data has no column {column!r}. {suggestion(column, map(str, names))}")


def _sample_column(store: Store, label: str) -> np.ndarray:
    """The values of the label's column in a sample of the rows."""
    return _sample_labels(LabelledStore(store, [label], label), _LABEL_BLOCK_ROWS)


def _sample_labels(pairs: LabelledStore, block_rows: int) -> np.ndarray:
    """The labels of some blocks of rows, spread from the first row to the last."""
    return _text_as_str(np.concatenate([y for _, y in _sampled_blocks(pairs, block_rows)]))


def sample_table(streamed: StreamedData) -> Table:
    """A sample of the rows, in memory, to show how they are read."""

    def sample(pairs: LabelledStore) -> Examples:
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


def _sampled_blocks(pairs: LabelledStore, block_rows: int) -> Iterator[Examples]:
    _require_rows(pairs)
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
