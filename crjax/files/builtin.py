"""Data sets that need no download."""

import importlib.util
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from crjax.files.limits import require_dense
from crjax.files.table import Table

_BLOCK_ROWS = 1024


def digits() -> Table:
    """scikit-learn's 1797 handwritten digits (E. Alpaydin and C. Kaynak), 8×8 pixels of 0 to 16."""
    # Its file is read directly, because importing scikit-learn takes a second.
    package = importlib.util.find_spec("sklearn")
    assert package and package.origin
    rows = np.loadtxt(Path(package.origin).parent / "datasets/data/digits.csv.gz", delimiter=",")
    return Table(rows[:, :-1], rows[:, -1].astype(int))


def synthetic(rows: int, features: int, seed: int, dtype: DTypeLike) -> Table:
    """The paper's linear model: y = x·θ + z, where x, θ and z are standard normal."""
    fix = "Lower data.rows or data.features."
    require_dense(rows, features, "Synthetic data", fix, np.dtype(dtype).itemsize)
    require_dense(min(rows, _BLOCK_ROWS) + 1, features, "A block of synthetic data", fix)
    weights = np.random.default_rng([seed, 0]).standard_normal(features)
    x, y = np.empty((rows, features), dtype), np.empty(rows, dtype)
    for start in range(0, rows, _BLOCK_ROWS):
        random = np.random.default_rng([seed, 1, start])
        block = random.standard_normal((min(_BLOCK_ROWS, rows - start), features + 1))
        x[start : start + _BLOCK_ROWS] = block[:, :-1]
        # Not a BLAS product, whose last bits vary by machine: a resumed run checks its data.
        y[start : start + _BLOCK_ROWS] = (block[:, :-1] * weights).sum(axis=1) + block[:, -1]
    return Table(x, y, true_weights=weights)
