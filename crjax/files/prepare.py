"""Preparing data for a model, in memory or on disk: its splits, classes, scaling and dtypes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from crjax.errors import InputError
from crjax.rows.checks import refuse_masked
from crjax.rows.store import holds_exactly

Examples = tuple[np.ndarray, np.ndarray]
"""Features and their labels."""
_BLOCK_ROWS = 1024
_FEW_CLASSES = 20


class Conversion(NamedTuple):
    """How rows become a model's examples."""

    dtypes: tuple[DTypeLike, DTypeLike]
    classes: np.ndarray | None
    scaling: dict[str, np.ndarray]

    def __call__(self, x: np.ndarray, y: np.ndarray) -> Examples:
        """Raises a ValueError, which says what is wrong with a row."""
        if self.classes is not None:
            numbers = np.searchsorted(self.classes, y).clip(max=len(self.classes) - 1)
            if unknown := y[self.classes[numbers] != y][:1].tolist():
                raise ValueError(
                    f"its label {unknown[0]!r} is no known class. List all in data.classes"
                )
            y = numbers
        typed = _scaled(x, self.scaling, self.dtypes[0]), np.asarray(y, self.dtypes[1])
        for found, part in zip((x, y), typed, strict=True):
            if not np.isfinite([part.min(), part.max()]).all():
                raise ValueError("it holds NaN or infinity")
            if part.dtype.kind == "i" and not holds_exactly(part.dtype, found):
                raise ValueError(
                    f"the model gets {part.dtype} values, which cannot hold this row's"
                )
        return typed


class Split(ABC):
    """Rows with their labels, such as the training rows."""

    labels: np.ndarray
    """Those from which the classes are found."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def sample(self, rows: int = 1) -> Examples:
        """Some rows as they were read: all that are in memory, or else about so many."""

    @abstractmethod
    def draw(self, count: int, random: np.random.Generator, seed: int) -> tuple["Split", "Split"]:
        """`count` random rows, and the rest, both in their order. It uses `random` or `seed`."""

    @abstractmethod
    def converted(self, conversion: Conversion) -> Examples: ...


class ArraySplit(Split):
    """A split in memory."""

    def __init__(self, x: np.ndarray, y: np.ndarray) -> None:
        self._features, self.labels = x, y

    def __len__(self) -> int:
        return len(self.labels)

    def sample(self, rows: int = 1) -> Examples:
        return self._features, self.labels

    def draw(self, count: int, random: np.random.Generator, seed: int) -> tuple[Split, Split]:
        x, y, drawn = self._features, self.labels, random.permutation(len(self)) < count
        return ArraySplit(x[drawn], y[drawn]), ArraySplit(x[~drawn], y[~drawn])

    def converted(self, conversion: Conversion) -> Examples:
        try:
            return conversion(self._features, self.labels)
        except ValueError as error:
            raise InputError(f"A row cannot be used: {error}.") from None


@dataclass(frozen=True)
class DataSet:
    """Data as it was opened."""

    splits: dict[str, Split]
    """The split "training", and perhaps "test"."""
    read_held_out: Callable[[Path, str | None], Split]
    """Opens other rows with the same columns, from a path and the name of a split in it."""
    notes: list[str]
    feature_names: list[str] | None = None
    true_weights: np.ndarray | None = None
    validation_split: str | None = None
    """The name of a Parquet folder's own validation split."""


@dataclass(frozen=True)
class Prepared:
    """The splits of a data set, in the form that a config's model takes."""

    train: Examples
    test: Examples | None
    validation: Examples | None
    classes: np.ndarray | None
    """The labels in sorted order, whose positions the examples hold; None for regression."""
    scaling: dict[str, np.ndarray]
    """`mean` and `scale`, if the features were standardized."""
    notes: list[str]
    """How the data was read."""
    feature_names: list[str] | None
    true_weights: np.ndarray | None
    """For synthetic data: the model that made the labels."""


def prepare(
    data: DataSet,
    *,
    classes: np.ndarray | None,
    rows: int | None,
    test_fraction: float,
    validation_fraction: float,
    standardize: bool,
    dtype: DTypeLike,
    keep_integers: bool,
    seed: int,
) -> Prepared:
    """Holds out test rows and then validation rows, and converts all the splits.

    Args:
        rows: how many random rows to train on, or None for all that remain.
        test_fraction: the share of the rows to test on, if the data has no test split.
        validation_fraction: the share of the remaining rows to validate on.
        standardize: whether to give each feature mean 0 and variance 1 over the training rows.
        dtype: the model's floating-point type.
        keep_integers: whether integers stay integers, as tokens must.
    """
    splits, random = dict(data.splits), np.random.default_rng([seed, 2])
    shapes = {name: split.sample()[0].shape[1:] for name, split in splits.items()}
    for name, shape in shapes.items():
        if shape != shapes["training"]:
            raise InputError(
                f"Training rows have shape {shapes['training']} and {name} rows {shape}. "
                "Make them alike."
            )
    training = splits["training"]
    held_out = (
        ("test", "data.test_fraction", test_fraction),
        ("validation", "validation", validation_fraction),
    )
    for offset, (name, key, fraction) in enumerate(held_out):
        if fraction and name not in splits:
            count = max(1, round(fraction * len(training)))
            if count >= len(training):
                raise InputError(f"{key} leaves no rows to train on. Use a smaller one.")
            splits[name], training = training.draw(count, random, seed + offset)
    if rows is not None and rows > len(training):
        raise InputError(
            f"data.rows is {rows}, but there are only {len(training)} training rows. "
            "Lower it, or use all of them with data.rows=null."
        )
    if rows is not None and rows < len(training):
        # These are not the first rows, since files are often sorted.
        training, _ = training.draw(rows, random, seed + len(held_out))
    x, y = training.sample()
    scaling = _scaling(x) if standardize else {}
    x_dtype = np.int32 if keep_integers and x.dtype.kind in "iu" and not scaling else dtype
    y_dtype = np.int32 if classes is not None or (keep_integers and y.dtype.kind in "iu") else dtype
    conversion = Conversion((x_dtype, y_dtype), classes, scaling)
    ready = {name: x.converted(conversion) for name, x in (splits | {"training": training}).items()}
    return Prepared(
        train=ready["training"],
        test=ready.get("test"),
        validation=ready.get("validation"),
        classes=classes,
        scaling=scaling,
        notes=data.notes,
        feature_names=data.feature_names,
        true_weights=data.true_weights,
    )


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
            raise InputError("The labels are text, and regression needs numbers. Use a classifier.")
        return None
    classes = np.unique(np.concatenate([split.ravel() for split in labels]))
    countable = len(classes) <= max(_FEW_CLASSES, len(labels[0]) // 2)
    discrete = text or len(classes) <= 2 or (countable and (classes % 1 == 0).all())
    if classify is None and (not discrete or labels[0].ndim > 1):
        return None
    if classify is None and not text and not _look_like_classes(classes):
        raise InputError(
            f"The labels are {len(classes)} whole numbers from {classes[0]:g} to {classes[-1]:g}, "
            "which may be amounts or classes. For regression, set data.classes=0. For "
            "classification, give data.classes the number of classes, or a list of them."
        )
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


def _look_like_classes(values: np.ndarray) -> bool:
    """Whether sorted whole numbers are few, or are nearly all those from 0 or 1 upwards."""
    return len(values) <= _FEW_CLASSES or (values[0] in (0, 1) and len(values) > 0.9 * values[-1])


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
