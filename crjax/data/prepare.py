"""From a table to what a model trains on: checked, split, standardized, with classes numbered."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from crjax.data.table import Table
from crjax.errors import InputError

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
) -> Prepared:
    """With `classify=None`, the labels decide whether they are classes."""
    splits = [checked(table.features, table.labels, "training")]
    if table.test_features is not None and table.test_labels is not None:
        splits.append(checked(table.test_features, table.test_labels, "test"))
        if (train := splits[0][0].shape[1:]) != (test := splits[1][0].shape[1:]):
            raise InputError(
                f"Training rows have shape {train} and test rows {test}. Make them alike."
            )
    classes = _classes([labels for _, labels in splits], classify)
    random = np.random.default_rng([seed, 2])
    if len(splits) == 1 and test_fraction:
        held_out = max(1, round(test_fraction * len(splits[0][1])))
        if held_out >= len(splits[0][1]):
            raise InputError("data.test_fraction leaves no rows to train on. Use a smaller one.")
        splits = _draw(splits[0], held_out, random)[::-1]
    if rows is not None and rows > len(splits[0][1]):
        raise InputError(
            f"data.rows is {rows}, but there are only {len(splits[0][1])} training rows. "
            "Lower it, or use all of them with data.rows=null."
        )
    if rows is not None and rows < len(splits[0][1]):
        splits[0] = _draw(splits[0], rows, random)[0]  # not the first rows: files are often sorted
    scaling = _scaling(splits[0][0]) if standardize else {}
    x_dtype, y_dtype = (
        np.int32 if keep_integers and values.dtype.kind in "iu" else dtype for values in splits[0]
    )
    train_set, *test_set = (
        (_scaled(x, scaling, dtype if scaling else x_dtype), _encoded(y, classes, y_dtype))
        for x, y in splits
    )
    return Prepared(train_set, test_set[0] if test_set else None, classes, scaling)


def checked(x: np.ndarray, y: np.ndarray, split: str) -> Examples:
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


def _classes(labels: list[np.ndarray], classify: bool | None) -> np.ndarray | None:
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
