"""Preparing a table for a model: checking, splitting and scaling it, and numbering classes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import DTypeLike

from crjax.data.table import Table
from crjax.errors import InputError
from crjax.gradient.data_checks import refuse_masked

Examples = tuple[np.ndarray, np.ndarray]
"""Features and their labels."""
_Rows = TypeVar("_Rows")
_BLOCK_ROWS = 1024


@dataclass(frozen=True)
class Prepared:
    """The splits of a data set, in the form that a config's model takes."""

    train: Examples
    test: Examples | None
    classes: np.ndarray | None
    """The labels in sorted order, whose positions the examples hold; None for regression."""
    scaling: dict[str, np.ndarray]
    """`mean` and `scale`, if the features were standardized."""
    validation: Examples | None = None


def prepare(
    table: Table,
    *,
    classify: bool | None,
    rows: int | None,
    test_fraction: float,
    standardize: bool,
    dtype: DTypeLike,
    seed: int,
    keep_integers: bool = False,
    validation: Table | float | None = None,
) -> Prepared:
    """Checks, splits and converts a table in memory.

    Args:
        table: the data as it was read.
        classify: whether the labels are classes. With None, their values decide.
        rows: how many random rows to train on, or None for all.
        test_fraction: the share of the rows to test on, if the table has no test split.
        standardize: whether to give each feature mean 0 and variance 1 over the training rows.
        dtype: the model's floating-point type.
        seed: for drawing the splits.
        keep_integers: whether integers stay integers, as tokens must.
        validation: a table to validate on, or the share of the rows to hold out for that.
    """
    splits = {"training": checked(table.features, table.labels, "training")}
    if table.test_features is not None and table.test_labels is not None:
        splits["test"] = checked(table.test_features, table.test_labels, "test")
    if isinstance(validation, Table):
        splits["validation"] = checked(validation.features, validation.labels, "validation")
    for name, (x, _) in splits.items():
        if (shape := splits["training"][0].shape[1:]) != x.shape[1:]:
            raise InputError(
                f"Training rows have shape {shape} and {name} rows {x.shape[1:]}. Make them alike."
            )
    classes = find_classes([labels for _, labels in splits.values()], classify)
    random = np.random.default_rng([seed, 2])
    splits |= draw_splits(
        splits["training"],
        len(splits["training"][1]),
        draw=lambda examples, count, _: _draw(examples, count, random),
        test_fraction=0.0 if "test" in splits else test_fraction,
        validation_fraction=validation if isinstance(validation, float) else 0.0,
        training_rows=rows,
    )
    train = splits["training"]
    scaling = _scaling(train[0]) if standardize else {}
    x_dtype, y_dtype = (model_dtype(values, dtype, keep_integers) for values in train)
    ready = {
        name: (_scaled(x, scaling, dtype if scaling else x_dtype), _encoded(y, classes, y_dtype))
        for name, (x, y) in splits.items()
    }
    return Prepared(
        train=ready["training"],
        test=ready.get("test"),
        validation=ready.get("validation"),
        classes=classes,
        scaling=scaling,
    )


def draw_splits(
    rows: _Rows,
    length: int,
    *,
    draw: Callable[[_Rows, int, str], tuple[_Rows, _Rows]],
    test_fraction: float,
    validation_fraction: float,
    training_rows: int | None,
) -> dict[str, _Rows]:
    """Holds out test rows and then validation rows, and draws the training rows from the rest.

    Args:
        rows: the rows to split, in memory or on disk.
        length: how many they are.
        draw: `draw(rows, count, split)` returns `count` random rows for a split, and the others.
        test_fraction: the share of the rows to test on, or 0 for no test split.
        validation_fraction: the share of the remaining rows to validate on, or 0 for none.
        training_rows: how many rows to train on, or None for all that remain.

    Returns:
        The split "training", and "test" and "validation" if they were asked for.
    """
    splits = {}
    for split, key, fraction in (
        ("test", "data.test_fraction", test_fraction),
        ("validation", "validation", validation_fraction),
    ):
        if fraction:
            count = max(1, round(fraction * length))
            if count >= length:
                raise InputError(f"{key} leaves no rows to train on. Use a smaller one.")
            splits[split], rows = draw(rows, count, split)
            length -= count
    if training_rows is not None and training_rows > length:
        raise InputError(
            f"data.rows is {training_rows}, but there are only {length} training rows. "
            "Lower it, or use all of them with data.rows=null."
        )
    if training_rows is not None and training_rows < length:
        # Not the first rows, because files are often sorted.
        rows, _ = draw(rows, training_rows, "training")
    return splits | {"training": rows}


def model_dtype(values: np.ndarray, dtype: DTypeLike, keep_integers: bool) -> DTypeLike:
    """The dtype in which a model gets these values: `dtype`, or int32 for integers that stay so."""
    return np.int32 if keep_integers and values.dtype.kind in "iu" else dtype


def checked(x: np.ndarray, y: np.ndarray, split: str) -> Examples:
    """A split's features and labels, checked, and with at least one axis of features."""
    refuse_masked(f"The array of {split} features", x)
    refuse_masked(f"The array of {split} labels", y)
    if x.ndim == 0 or y.ndim == 0 or len(x) != len(y) or x.size == 0 or y.size == 0:
        raise InputError(
            f"The {split} features have shape {x.shape} and their labels {y.shape}. "
            "Give one row of features for each label, and at least one."
        )
    if x.dtype.kind not in "biuf" or y.dtype.kind not in "biufUS":
        raise InputError(
            f"The {split} features are {x.dtype} and their labels {y.dtype}. "
            "Use real numbers for features, and numbers or text for labels."
        )
    for name, values in ("features", x), ("labels", y):
        if values.dtype.kind == "f" and not np.isfinite([values.min(), values.max()]).all():
            row = np.argwhere(~np.isfinite(values))[0][0]
            raise InputError(
                f"Row {row} of the {split} {name} holds NaN or infinity. Drop or fill such rows."
            )
    return x[:, None] if x.ndim == 1 else x, y.reshape(-1) if y.size == len(y) else y


def find_classes(labels: list[np.ndarray], classify: bool | None) -> np.ndarray | None:
    """The sorted classes in the labels of all splits, or None if the task is a regression.

    The training labels come first. With `classify=None`, the labels decide whether they are
    classes.
    """
    text = labels[0].dtype.kind in "US"
    if any((other.dtype.kind in "US") != text for other in labels):
        raise InputError("One split has text for labels and the other numbers. Use one kind.")
    if classify is False:
        if text:
            raise InputError("The labels are text, and a linear model needs numbers. Use logistic.")
        return None
    classes = np.unique(np.concatenate([split.ravel() for split in labels]))
    countable = len(classes) <= max(20, len(labels[0]) // 2)
    discrete = text or len(classes) <= 2 or (countable and (classes % 1 == 0).all())
    if classify is None and (not discrete or labels[0].ndim > 1):
        return None
    if labels[0].ndim > 1:
        raise InputError(
            f"Each label has shape {labels[0].shape[1:]}, and a classifier needs one class a row. "
            "If they are one-hot, save their argmax."
        )
    if not discrete:
        raise InputError(
            f"The labels take {len(classes)} values, such as {classes[len(classes) // 2]}, which "
            "do not look like classes. Use model.name=linear, or another column as the label."
        )
    if len(classes) < 2:
        raise InputError(f"Every label is {classes[0]}. A classifier needs at least two classes.")
    return classes


def _draw(examples: Examples, count: int, random: np.random.Generator) -> tuple[Examples, Examples]:
    """`count` random rows, and the rest, both in their original order."""
    x, y = examples
    drawn = random.permutation(len(y)) < count
    return (x[drawn], y[drawn]), (x[~drawn], y[~drawn])


def _scaling(x: np.ndarray) -> dict[str, np.ndarray]:
    """Each feature's mean, and its standard deviation, or 1 if it is constant."""
    mean = x.mean(axis=0, dtype=np.float64)
    blocks = (x[start : start + _BLOCK_ROWS] for start in range(0, len(x), _BLOCK_ROWS))
    deviation = np.sqrt(sum(np.square(block - mean).sum(axis=0) for block in blocks) / len(x))
    return {"mean": mean, "scale": np.where(x.min(axis=0) == x.max(axis=0), 1.0, deviation)}


def _scaled(x: np.ndarray, scaling: dict[str, np.ndarray], dtype: DTypeLike) -> np.ndarray:
    if not scaling:
        return np.asarray(x, dtype)
    scaled = np.empty(x.shape, dtype)
    for start in range(0, len(x), _BLOCK_ROWS):
        block = slice(start, start + _BLOCK_ROWS)
        scaled[block] = (x[block] - scaling["mean"]) / scaling["scale"]
    return scaled


def _encoded(y: np.ndarray, classes: np.ndarray | None, dtype: DTypeLike) -> np.ndarray:
    """The number of each label's class, or for a regression the labels in `dtype`."""
    return y.astype(dtype) if classes is None else np.searchsorted(classes, y).astype(np.int32)
