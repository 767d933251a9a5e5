"""A data set in memory, as every reader returns it."""

from dataclasses import dataclass, field, replace

import numpy as np

from crjax.errors import InputError, printable


@dataclass(frozen=True)
class ColumnRoles:
    """How a table's columns were used, so that held-out rows can be read in the same way."""

    names: list[str]
    """The names of all the columns, including those that were ignored."""
    inputs: list[str]
    label: str
    categorical: frozenset[str]
    """The columns that were read as text."""
    one_hot: frozenset[str]
    """The names of the features that stand for one value of such a column."""


@dataclass(frozen=True)
class Table:
    """Features and labels in memory, with notes on how they were read."""

    features: np.ndarray
    """One row per example."""
    labels: np.ndarray
    test_features: np.ndarray | None = None
    """The data's own test split, if it has one."""
    test_labels: np.ndarray | None = None
    notes: list[str] = field(default_factory=list)
    """How the data was read."""
    true_weights: np.ndarray | None = None
    """For synthetic data: the model that made the labels."""
    feature_names: list[str] | None = None
    """For a table of columns: one name a feature, `column=value` where it is one-hot."""
    columns: ColumnRoles | None = None
    """For a table of columns: which were the features and which the label."""
    validation_split: str | None = None
    """For a Parquet folder: the name of its own validation split, which is read only if needed."""


def whole_if_possible(labels: np.ndarray) -> np.ndarray:
    """The labels as integers if all are whole, so that classes are 2 and 4, not 2.0 and 4.0."""
    whole = (labels % 1 == 0).all() and np.abs(labels).max() < 2**31
    return labels.astype(int) if whole else labels


def with_features_of(training: Table, held_out: Table, name: str, missing: str) -> Table:
    """`held_out` with the one-hot features of `training`, in their order.

    Each table is one-hot encoded by the values that it holds, so the two may differ although
    their columns are the same. A value that training never saw is refused, or with
    `missing="fill"` encoded as zeros, like a missing one.
    """
    wanted, found = training.feature_names, held_out.feature_names
    if wanted is None or found is None or wanted == found:
        return held_out
    one_hot = {x for table in (training, held_out) if table.columns for x in table.columns.one_hot}
    odd = sorted((set(wanted) ^ set(found)) - one_hot)
    if odd or len(set(wanted)) < len(wanted):
        raise InputError(
            f"The features of {name} differ from the training data's in "
            f"{printable(odd[0]) if odd else 'names that occur twice'}. Make the columns alike."
        )
    unseen = sorted(set(found) - set(wanted))
    if unseen and missing != "fill":
        raise InputError(
            f"{name} has {printable(unseen[0])}, a value that no training row has. Encode such "
            "values as zeros with data.missing=fill, or leave the column out with data.ignore."
        )
    features = np.zeros((len(held_out.features), len(wanted)))
    positions = {feature: position for position, feature in enumerate(found)}
    for position, feature in enumerate(wanted):
        if feature in positions:
            features[:, position] = held_out.features[:, positions[feature]]
    notes = [f"zeros for values that training lacks: {printable(', '.join(unseen), 200)}"]
    notes = held_out.notes + (notes if unseen else [])
    return replace(held_out, features=features, feature_names=wanted, notes=notes)
