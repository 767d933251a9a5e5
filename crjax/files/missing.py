"""Missing cells, which the readers hold as NaN until they are refused, dropped or filled."""

from collections.abc import Callable, Collection

import numpy as np

from crjax.errors import InputError
from crjax.files.threads import map_ahead


def handle_missing(
    features: np.ndarray,
    labels: np.ndarray,
    policy: str,
    locate: Callable[[int, int], str],
    text_columns: Collection[int] = (),
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Applies the `missing` option to features and labels in which NaN marks a missing cell.

    Args:
        features: a matrix, which is filled in place.
        labels: one for each row. A row without a label is never filled, only dropped.
        policy: "error", "drop" or "fill".
        locate: gives a cell's place in the file from its row and column. The label is column -1.
        text_columns: the columns that hold the codes of words, which are not filled.

    Returns:
        The features, the labels, and notes on what was done.
    """
    gaps, unlabelled = np.isnan(features), np.isnan(labels)
    incomplete = gaps.any(axis=1) | unlabelled
    if not incomplete.any():
        return features, labels, []
    if (empty := gaps.all(axis=0)).any():
        raise InputError(
            f"{locate(0, int(empty.argmax()))} is missing, like every cell below it. "
            "Remove the column, or name it in data.ignore."
        )
    if policy == "error":
        row = int(incomplete.argmax())
        raise InputError(
            f"{locate(row, -1 if unlabelled[row] else int(gaps[row].argmax()))} is missing "
            f"(missing cells: {gaps.sum() + unlabelled.sum()}, rows with any: {incomplete.sum()}). "
            "Drop those rows with data.missing=drop, or fill the cells with data.missing=fill."
        )
    dropped = incomplete if policy == "drop" else unlabelled
    if dropped.all():
        raise InputError(
            f"{locate(0, -1 if unlabelled[0] else int(gaps[0].argmax()))} is missing, and no row "
            "is left once such rows are dropped. Check data.label, or use data.missing=fill."
        )
    notes = []
    if policy == "fill" and (count := np.count_nonzero(gaps) - gaps[dropped].sum()):
        numeric = [i for i in np.flatnonzero(gaps.any(axis=0)) if i not in text_columns]
        list(map_ahead(_fill, (features[:, index] for index in numeric)))
        notes.append(f"missing cells filled: {count} (numbers by their column's median)")
    if dropped.any():
        features, labels = features[~dropped], labels[~dropped]
        notes.append(f"rows dropped for missing cells: {dropped.sum()}")
    return features, labels, notes


def _fill(column: np.ndarray) -> None:
    """Replaces each NaN in `column` by the median of its other values."""
    values = column.copy()  # strided memory is slow, so it is read only once
    gaps = np.flatnonzero(np.isnan(values))
    values[gaps] = np.inf  # they sort last
    column[gaps] = _median(values, len(values) - len(gaps))


def _median(values: np.ndarray, count: int) -> float:
    """The median of the `count` lowest values. It reorders `values`.

    `numpy.median` partitions at several points, which is much slower.
    """
    values.partition(half := count // 2)
    return values[half] if count % 2 else (values[:half].max() + values[half]) / 2
