"""A data set in memory, as every reader returns it."""

from dataclasses import dataclass, field

import numpy as np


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
