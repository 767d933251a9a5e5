"""A data set in memory, as every reader returns it."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class ColumnRoles:
    """What became of a table's columns, so that held-out rows can be read in the same way."""

    names: list[str]
    """Of all the columns, including those that were ignored."""
    inputs: list[str]
    label: str
    categorical: frozenset[str]
    """The columns that were read as text."""
    one_hot: frozenset[str]
    """The names of the features that stand for one value of such a column."""


@dataclass(frozen=True)
class Table:
    features: np.ndarray
    """One row per example."""
    labels: np.ndarray
    test_features: np.ndarray | None = None
    """The source's own test split, if it has one."""
    test_labels: np.ndarray | None = None
    notes: list[str] = field(default_factory=list)
    """How the source was read."""
    true_weights: np.ndarray | None = None
    """For synthetic data: the model that made the labels."""
    feature_names: list[str] | None = None
    """For a table of columns: one name a feature, `column=value` where it is one-hot."""
    columns: ColumnRoles | None = None
    """For a table of columns: which were the features and which the label."""
    validation_split: str | None = None
    """For a Parquet folder: the name of its own validation split, which is read only if needed."""


def whole_if_possible(labels: np.ndarray) -> np.ndarray:
    """So that classes read from text are 2 and 4, not 2.0 and 4.0."""
    whole = (labels % 1 == 0).all() and np.abs(labels).max() < 2**31
    return labels.astype(int) if whole else labels
