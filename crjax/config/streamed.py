"""A config's data that workers read themselves: a folder of files, or a user's `Source`."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from crjax.config.schema import Config, DataConfig
from crjax.data.prepare import Prepared, find_classes, held_out_rows, require_rows
from crjax.data.stores.examples import Drawn, Labelled, Typed, spread_rows
from crjax.data.stores.folder import files_of, open_store
from crjax.data.stores.store import Store
from crjax.errors import InputError, suggestion
from crjax.gradient.dataset import take
from crjax.gradient.source import Source

_LABELS = ("y", "label", "labels", "target")
_SAMPLED_BLOCKS = 16


@dataclass(frozen=True)
class Streamed:
    train: Labelled
    test: Labelled | None
    labels: np.ndarray  # of a sample of the rows
    notes: list[str]


def from_folder(path: Path, block: DataConfig) -> Streamed:
    _refuse_others(block)
    npy = files_of(path)[1]
    if {"x_train", "y_train"} <= npy.keys() and block.label is None:
        train, test = (
            Labelled(open_store(path, names), names[:1], names[1]) if names[0] in npy else None
            for names in (["x_train", "y_train"], ["x_test", "y_test"])
        )
        assert train
    else:
        train, test = _labelled(open_store(path), block), None
        if isinstance(train.label, str):  # so that the other columns are never decoded
            kept = open_store(path, [*train.features, train.label])
            train = Labelled(kept, train.features, train.label)
    if isinstance(train.label, str):
        labels = Labelled(open_store(path, [train.label]), [train.label], train.label)
        return Streamed(train, test, _sample(labels, 4096), _notes(train))
    return Streamed(train, test, _sample(train, 256), _notes(train))


def from_sources(sources: list[Source], block: DataConfig) -> Streamed:
    """One to train on, and perhaps one to test with."""
    _refuse_others(block)
    train, *test = (_labelled(_OfSource(source), block) for source in sources)
    return Streamed(train, test[0] if test else None, _sample(train, 64), _notes(train))


def prepare_streamed(
    config: Config, streamed: Streamed, validation: Any, classify: bool | None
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
        train = (test := Drawn(train, count, config.seed)).others()
    if isinstance(validation, float):
        count = held_out_rows("validation", validation, len(train))
        train = (validation := Drawn(train, count, config.seed + 1)).others()
    if block.rows is not None and require_rows(block.rows, len(train)) < len(train):
        train = Drawn(train, block.rows, config.seed + 2)
    own_model, first = ":" in config.model.name, streamed.train.read(np.arange(1))
    x_dtype, y_dtype = (
        np.int32 if own_model and part.dtype.kind in "iu" else config.dtype for part in first
    )
    dtypes = x_dtype, y_dtype if classes is None else np.int32
    splits: list[Any] = [
        split if split is None else Source(Typed(split, dtypes, classes)).as_columns()
        for split in (train, test, validation.train if type(validation) is Streamed else validation)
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


def _refuse_others(block: DataConfig) -> None:
    others = block.reading_options().keys() - {"label", "ignore"}
    for key in sorted(others | ({"standardize"} if block.standardize else set())):
        raise InputError(
            f"data.{key} is for data in memory, and this is read row by row. Remove it, and "
            "prepare the rows before you save them."
        )


def _labelled(store: Store, block: DataConfig) -> Labelled:
    if not len(store):
        raise InputError("The data has no rows. Give it one for each example.")
    try:
        first = store.read(np.arange(1))
    except Exception:
        if not hasattr(store, "columns"):
            raise
        first = dict.fromkeys(store.columns)  # the column that fails may be one to ignore
    if isinstance(first, Mapping):
        names: list[Any] = list(first)
    else:
        names = list(range(len(first) if isinstance(first, tuple) else first[0].size))
    named = [name for name in _LABELS if name in names]
    if block.label is not None:
        label = _find(block.label, names)
    elif isinstance(first, Mapping) and not hasattr(store, "columns"):  # these have no order
        if not named:
            raise InputError(f"Which of {names} is the label? Set data.label.")
        label = named[0]
    else:
        label = names[-1]
    left_out = {label, *(_find(column, names) for column in block.ignore)}
    features = [name for name in names if name not in left_out]
    if not features or (isinstance(first, np.ndarray) and first.ndim != 2):
        raise InputError("The data needs features beside its labels, as in x.npy and y.npy.")
    return Labelled(store, features, label)


def _find(column: str | int, names: list[Any]) -> Any:
    if column in names:
        return column
    if isinstance(column, int) and -len(names) <= column < len(names):
        return names[column]
    raise InputError(f"The data has no column {column!r}. {suggestion(column, map(str, names))}")


def _sample(pairs: Labelled, block_rows: int) -> np.ndarray:
    rows = spread_rows(len(pairs), _SAMPLED_BLOCKS, block_rows)
    try:
        blocks = np.array_split(rows, min(len(rows), _SAMPLED_BLOCKS))
        labels = np.concatenate([pairs.read(block)[1] for block in blocks])
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"A label cannot be read: {error}. Drop or fill such rows.") from None
    return labels.astype(str) if labels.dtype.kind in "OS" else labels


def _notes(pairs: Labelled) -> list[str]:
    return ["row by row, on the workers", f"the label is column {pairs.label!r}"]
