"""Loading the rows that a config's `data` and `validation` keys describe."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from crjax import models
from crjax.cli.config.factories import call, import_named
from crjax.cli.config.schema import Config, DataConfig
from crjax.errors import InputError, suggestion
from crjax.files import builtin
from crjax.files.load import as_data_set, load_data
from crjax.files.options import ReadOptions
from crjax.files.prepare import ArraySplit, DataSet, Prepared, find_classes, prepare
from crjax.files.public import SOURCES, load_public_data
from crjax.files.table import Table
from crjax.rows.batches import as_matrix, matching_columns
from crjax.rows.checks import is_table, refuse_masked
from crjax.rows.parquet.splits import TEST
from crjax.rows.source import Source

DATA_SETS = ("digits", "synthetic", *SOURCES)
_CLASSIFIES = {"linear": False, "logistic": True}  # for other models, the labels decide


def load_rows(config: Config) -> Prepared:
    """Reads, checks and splits a config's data. It also sets JAX's precision to `dtype`."""
    jax.config.update("jax_enable_x64", config.dtype == "float64")
    name, settings, validation = config.model.name, config.data, config.validation
    if name not in models.MODELS and ":" not in name:
        raise InputError(f"model.name {name!r} is unknown. {suggestion(name, models.MODELS)}")
    data = as_data_set(_load(config), ReadOptions(**settings.reading_options()))
    split = validation["split"] if isinstance(validation, dict) else None
    if validation is True:
        split = data.validation_split or TEST
    if split not in (None, TEST):
        if settings.name is not None or not os.path.isdir(settings.path or ""):
            raise InputError(
                f"validation.split is {split!r}, and only a Parquet folder has splits other than "
                "test. Give a fraction to hold out, or a path."
            )
        validation = settings.path
    if isinstance(validation, str):
        data.splits["validation"] = data.read_held_out(Path(validation), split)
    prepared = prepare(
        data,
        classes=_classes(settings, data, _CLASSIFIES.get(name)),
        rows=None if settings.name == "synthetic" else settings.rows,
        test_fraction=settings.test_fraction,
        validation_fraction=validation if isinstance(validation, float) else 0.0,
        standardize=settings.standardize,
        dtype=config.dtype,
        keep_integers=":" in name,  # they may be tokens
        seed=config.seed,
    )
    if split != TEST:
        return prepared
    if prepared.test is None:
        raise InputError(
            "validation asks for a validation or test split, and the data has none. Give a "
            "fraction of the rows to hold out, as in validation=0.1, or a path."
        )
    return replace(prepared, validation=prepared.test)


def _classes(settings: DataConfig, data: DataSet, classify: bool | None) -> np.ndarray | None:
    """The classes in `data.classes`, or else those of the labels."""
    labels = [split.labels for split in data.splits.values()]
    if settings.classes == 0:
        if classify:
            raise InputError("data.classes is 0, and a logistic model needs classes. Use linear.")
        return find_classes(labels, classify=False)
    if settings.classes is None:
        classes = find_classes(labels, classify)
        if classes is not None and not isinstance(data.splits["training"], ArraySplit):
            settings.classes = classes.tolist()  # they come from a sample, so the user may add some
        return classes
    if classify is False:
        raise InputError("data.classes is given, and a linear model has none. Use logistic.")
    given = settings.classes
    classes = np.unique(range(given) if isinstance(given, int) else given)
    if (classes.dtype.kind == "U") != (labels[0].dtype.kind == "U"):
        raise InputError(f"data.classes must list labels, such as {labels[0][0]}.")
    return classes


def _load(config: Config) -> Table | DataSet:
    """The data that `data.name` or `data.path` refers to, in memory or left on disk."""
    data = config.data
    if data.name is None:
        assert data.path
        if os.path.isdir(data.path):
            from crjax.cli.config.streamed import from_folder  # pyarrow takes long to import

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
        return load_public_data(data.name, data.path or None)
    if data.path is not None:
        raise InputError(f"{data.name} is not read from a path. For your file, set data.name=null.")
    if data.name == "digits":
        return builtin.digits()
    data.rows, data.features = data.rows or 1000, data.features or 20
    return builtin.synthetic(data.rows, data.features, seed=config.seed, dtype=config.dtype)


def _from_function(loaded: Any, config: Config) -> Table | DataSet:
    """The data that a user's function returned: arrays, a table, or sources."""
    parts = list(loaded) if isinstance(loaded, tuple | list) else [loaded]
    if len(parts) in (1, 2) and all(isinstance(part, Source) for part in parts):
        from crjax.cli.config.streamed import from_sources

        return from_sources(parts, config.data)
    if is_table(loaded):
        return load_data(loaded, **config.data.reading_options())
    if keys := list(config.data.reading_options()):
        raise InputError(f"data.{keys[0]} is only for a file, a table or a Source. Remove it.")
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
