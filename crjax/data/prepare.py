"""From a table to what a model trains on: checked, split, standardized, with classes numbered."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from crjax.data.table import Table
from crjax.errors import InputError
from crjax.gradient.data_checks import refuse_masked

Examples = tuple[np.ndarray, np.ndarray]
_BLOCK_ROWS = 1024


@dataclass(frozen=True)
class Prepared:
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
    dtype: Any,
    seed: int,
    keep_integers: bool = False,
    validation: Table | float | None = None,
) -> Prepared:
    """With `classify=None`, the labels decide whether they are classes."""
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
    random, train = np.random.default_rng([seed, 2]), splits.pop("training")
    if "test" not in splits and test_fraction:
        count = held_out_rows("data.test_fraction", test_fraction, len(train[1]))
        splits["test"], train = _draw(train, count, random)
    if isinstance(validation, float):
        count = held_out_rows("validation", validation, len(train[1]))
        splits["validation"], train = _draw(train, count, random)
    if rows is not None and require_rows(rows, len(train[1])) < len(train[1]):
        train = _draw(train, rows, random)[0]  # not the first rows: files are often sorted
    scaling = _scaling(train[0]) if standardize else {}
    x_dtype, y_dtype = (
        np.int32 if keep_integers and values.dtype.kind in "iu" else dtype for values in train
    )
    ready = {
        name: (_scaled(x, scaling, dtype if scaling else x_dtype), _encoded(y, classes, y_dtype))
        for name, (x, y) in (splits | {"training": train}).items()
    }
    return Prepared(ready["training"], ready.get("test"), classes, scaling, ready.get("validation"))


def held_out_rows(key: str, fraction: float, rows: int) -> int:
    if (count := max(1, round(fraction * rows))) >= rows:
        raise InputError(f"{key} leaves no rows to train on. Use a smaller one.")
    return count


def require_rows(wanted: int, rows: int) -> int:
    if wanted > rows:
        raise InputError(
            f"data.rows is {wanted}, but there are only {rows} training rows. "
            "Lower it, or use all of them with data.rows=null."
        )
    return wanted


def checked(x: np.ndarray, y: np.ndarray, split: str) -> Examples:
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


def _draw(examples: Examples, count: int, random: np.random.Generator) -> list[Examples]:
    """`count` random rows, and the rest, both in their original order."""
    x, y = examples
    drawn = random.permutation(len(y)) < count
    return [(x[drawn], y[drawn]), (x[~drawn], y[~drawn])]


def _scaling(x: np.ndarray) -> dict[str, np.ndarray]:
    mean = x.mean(axis=0, dtype=np.float64)
    blocks = (x[start : start + _BLOCK_ROWS] for start in range(0, len(x), _BLOCK_ROWS))
    deviation = np.sqrt(sum(np.square(block - mean).sum(axis=0) for block in blocks) / len(x))
    return {"mean": mean, "scale": np.where(x.min(axis=0) == x.max(axis=0), 1.0, deviation)}


def _scaled(x: np.ndarray, scaling: dict[str, np.ndarray], dtype: Any) -> np.ndarray:
    if not scaling:
        return np.asarray(x, dtype)
    scaled = np.empty(x.shape, dtype)
    for start in range(0, len(x), _BLOCK_ROWS):
        block = slice(start, start + _BLOCK_ROWS)
        scaled[block] = (x[block] - scaling["mean"]) / scaling["scale"]
    return scaled


def _encoded(y: np.ndarray, classes: np.ndarray | None, dtype: Any) -> np.ndarray:
    return y.astype(dtype) if classes is None else np.searchsorted(classes, y).astype(np.int32)
