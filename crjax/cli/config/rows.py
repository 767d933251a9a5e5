"""Loading the rows that a config's `data` and `validation` keys describe."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from crjax import models
from crjax.cli.config.factories import call, import_named
from crjax.cli.config.schema import Config
from crjax.cli.config.streamed import (
    StreamedData,
    from_folder,
    from_sources,
    held_out_from_files,
    prepare_streamed,
)
from crjax.data import builtin
from crjax.data.file_listing import is_stored_by_row
from crjax.data.load import load_data, load_held_out
from crjax.data.options import ReadOptions
from crjax.data.parquet.splits import TEST
from crjax.data.prepare import Prepared, prepare
from crjax.data.public import SOURCES, read_public
from crjax.data.source import Source
from crjax.data.table import Table
from crjax.errors import InputError, suggestion
from crjax.gradient.data_checks import refuse_masked
from crjax.gradient.dataset import as_matrix, matching_columns
from crjax.gradient.source import is_table
from crjax.gradient.store import Store

DATA_SETS = ("digits", "synthetic", *SOURCES)
_CLASSIFIES = {"linear": False, "logistic": True}  # for other models, the labels decide


class Rows(NamedTuple):
    """A config's data, ready for its model, with notes on how it was read."""

    data: Prepared
    notes: list[str]
    true_weights: np.ndarray | None = None
    """For synthetic data: the model that made the labels."""


def load_rows(config: Config) -> Rows:
    """Reads, checks and splits a config's data. It also sets JAX's precision to `dtype`."""
    jax.config.update("jax_enable_x64", config.dtype == "float64")
    name = config.model.name
    if name not in models.MODELS and ":" not in name:
        raise InputError(f"model.name {name!r} is unknown. {suggestion(name, models.MODELS)}")
    if config.loss is not None and ":" not in config.loss:
        raise InputError(f"loss is {config.loss!r}. Name your function, as in my_module:my_loss.")
    found, classify = _load(config), _CLASSIFIES.get(name)
    split = _validation_split(config, found)
    validation = _validation(config, found, split)
    if isinstance(found, StreamedData):
        assert not isinstance(validation, Table)
        rows = Rows(prepare_streamed(config, found, validation, classify), found.notes)
    elif config.data.classes is not None:
        raise InputError("data.classes is only for data that is read row by row. Remove it.")
    else:
        assert not isinstance(validation, Store)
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
    if split != TEST:
        return rows
    if rows.data.test is None:
        raise InputError(
            "validation asks for a validation or test split, and the data has none. Give a "
            "fraction of the rows to hold out, as in validation=0.1, or a path."
        )
    return rows._replace(data=replace(rows.data, validation=rows.data.test))


def _validation_split(config: Config, training: Table | StreamedData) -> str | None:
    """The name of the data's own split that the config validates on, if it does so."""
    if config.validation is True:
        return training.validation_split or TEST
    return config.validation["split"] if isinstance(config.validation, dict) else None


def _validation(
    config: Config, training: Table | StreamedData, split: str | None
) -> Table | Store | float | None:
    """A fraction to hold out, or rows of the same kind as `training`.

    None if there is no validation, or if it uses the test split, which has been read already.
    """
    given, data = config.validation, config.data
    if split not in (None, TEST):
        if data.name is not None or not os.path.isdir(data.path or ""):
            raise InputError(
                f"validation.split is {split!r}, and only a Parquet folder has splits other than "
                "test. Give a fraction to hold out, or a path."
            )
        given = data.path
    if not isinstance(given, str):
        return given if isinstance(given, float) else None
    if isinstance(training, Table):
        return load_held_out(Path(given), training, ReadOptions(**data.reading_options()), split)
    if os.path.isfile(given) and not is_stored_by_row(Path(given)):
        raise InputError(
            f"The data is read row by row, and {given} cannot be. Give a folder or a Parquet file "
            "as validation."
        )
    return held_out_from_files(Path(given), training, data, split)


def _load(config: Config) -> Table | StreamedData:
    """The data that `data.name` or `data.path` refers to, in memory or left on disk."""
    data = config.data
    if data.name is None:
        assert data.path
        if os.path.isdir(data.path):
            return from_folder(Path(data.path), data)
        return load_data(data.path, **data.reading_options())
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
    return builtin.synthetic(data.rows, data.features, seed=config.seed, dtype=config.dtype)


def _from_function(loaded: Any, config: Config) -> Table | StreamedData:
    """The data that a user's function returned: arrays, a table, or sources."""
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
    if len(parts) == 4:
        parts[2] = matching_columns(parts[2], like=parts[0], name="x_test")
        parts[3] = matching_columns(parts[3], like=parts[1], name="y_test")
    for name, part in zip(("x", "y", "x_test", "y_test"), parts, strict=False):
        refuse_masked(f"The data function's {name}", part)
    x, y, *test = (as_matrix(part) if is_table(part) else np.asarray(part) for part in parts)
    return Table(x, y, test_features=test[0], test_labels=test[1]) if test else Table(x, y)
