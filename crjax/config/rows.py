"""A config's `data` and `validation` as the rows that its model gets."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from crjax import models
from crjax.config.factories import call, import_named
from crjax.config.schema import Config
from crjax.config.streamed import Streamed, from_folder, from_sources, prepare_streamed
from crjax.data import builtin
from crjax.data.files.load import load_data
from crjax.data.prepare import Prepared, prepare
from crjax.data.public import SOURCES, read_public
from crjax.data.table import Table
from crjax.errors import InputError, suggestion
from crjax.gradient.source import Source, is_table

DATA_SETS = ("digits", "synthetic", *SOURCES)
_CLASSIFIES = {"linear": False, "logistic": True}


class Rows(NamedTuple):
    data: Prepared
    notes: list[str]
    true_weights: np.ndarray | None = None


def load_rows(config: Config) -> Rows:
    jax.config.update("jax_enable_x64", config.dtype == "float64")
    name = config.model.name
    if name not in models.MODELS and ":" not in name:
        raise InputError(f"model.name {name!r} is unknown. {suggestion(name, models.MODELS)}")
    if config.loss is not None and ":" not in config.loss:
        raise InputError(f"loss is {config.loss!r}. Name your function, as in my_module:my_loss.")
    found, classify = _load(config), _CLASSIFIES.get(name)
    validation = _validation(config, found)
    if isinstance(found, Streamed):
        rows = Rows(prepare_streamed(config, found, validation, classify), found.notes)
    elif config.data.classes is not None:
        raise InputError("data.classes is only for data that is read row by row. Remove it.")
    else:
        data = prepare(
            found,
            classify=classify,
            rows=None if config.data.name == "synthetic" else config.data.rows,
            test_fraction=config.data.test_fraction,
            standardize=config.data.standardize,
            dtype=config.dtype,
            seed=config.seed,
            keep_integers=":" in name,  # they may be tokens
            validation=validation,
        )
        rows = Rows(data, found.notes, found.true_weights)
    if config.validation is not True:
        return rows
    if rows.data.test is None:
        raise InputError(
            "validation is true, which means the test split, and the data has none. Give a "
            "fraction of the rows to hold out, as in validation=0.1, or a path."
        )
    return rows._replace(data=replace(rows.data, validation=rows.data.test))


def _validation(config: Config, train: Table | Streamed) -> Any:
    """A fraction to hold out, or rows of the same kind as `train`, or None."""
    if not isinstance(given := config.validation, str):
        return None if isinstance(given, bool) else given
    found = _read(given, config)
    if type(found) is not type(train):
        kind = "folder" if isinstance(train, Streamed) else "file"
        raise InputError(f"validation must be read as the data is. Give a {kind}, not {given}.")
    ours, theirs = (
        x.train.features if isinstance(x, Streamed) else x.feature_names for x in (train, found)
    )
    if ours and theirs and ours != theirs:
        odd = sorted(map(str, set(ours) ^ set(theirs)))[:1] or ["their order"]
        raise InputError(
            f"The features of {given} differ from the data's in {odd[0]}. Make them alike, or put "
            "all rows together and hold some out, as in validation=0.1."
        )
    return found


def _read(path: str, config: Config) -> Table | Streamed:
    if Path(path).is_dir():
        return from_folder(Path(path), config.data)
    return load_data(path, **config.data.reading_options())


def _load(config: Config) -> Table | Streamed:
    data = config.data
    if data.name is None:
        assert data.path
        return _read(data.path, config)
    if ":" in data.name:
        offered = {"seed": config.seed} | ({"path": data.path} if data.path else {})
        return _from_function(
            call(import_named(data.name, "data.name"), "data", {}, offered), config
        )
    if data.name not in DATA_SETS:
        raise InputError(f"data.name {data.name!r} is unknown. {suggestion(data.name, DATA_SETS)}")
    if data.name in SOURCES:
        return read_public(data.name, Path(data.path) if data.path else None)
    if data.path is not None:
        raise InputError(f"{data.name} is not read from a path. For your file, set data.name=null.")
    if data.name == "digits":
        return builtin.digits()
    data.rows, data.features = data.rows or 1000, data.features or 20
    return builtin.synthetic(data.rows, data.features, config.seed, config.dtype)


def _from_function(loaded: Any, config: Config) -> Table | Streamed:
    parts = list(loaded) if isinstance(loaded, tuple | list) else [loaded]
    if len(parts) in (1, 2) and all(isinstance(part, Source) for part in parts):
        return from_sources(parts, config.data)
    if is_table(loaded):
        return load_data(loaded, **config.data.reading_options())
    for key in config.data.reading_options():
        raise InputError(f"data.{key} is only for a file, a table or a Source. Remove it.")
    if isinstance(loaded, Table):
        return loaded
    if isinstance(loaded, Mapping):
        names = ("x", "y") if "x" in loaded else ("x_train", "y_train", "x_test", "y_test")
        parts = [loaded[name] for name in names if name in loaded]
    if len(parts) not in (2, 4):
        raise InputError(
            "The data's function must return (x, y) or (x, y, x_test, y_test), or a DataFrame, or "
            "rows wrapped in crjax.Source."
        )
    x, y, *test = map(np.asarray, parts)
    return Table(x, y, test[0], test[1]) if test else Table(x, y)
