"""Stores that turn the rows of another store into the examples that a config's model takes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from crjax.coding.shuffle import random_keys, shuffled
from crjax.data.prepare import Examples
from crjax.gradient.store import ArrayTree, Store, holds_exactly

ColumnKey = Any
"""A key of the dict that a store returns, or a position in its tuple or its matrix."""


@dataclass(frozen=True)
class LabelledStore(Store):
    """Reads a store as (features, label), with the columns of the features side by side."""

    store: Store
    features: list[ColumnKey]
    label: ColumnKey

    def __len__(self) -> int:
        return len(self.store)

    def paths(self) -> list[str]:
        return self.store.paths()

    def read(self, rows: np.ndarray) -> Examples:
        found = self.store.read(rows)
        if not isinstance(found, Mapping | tuple):  # one matrix
            return found[:, self.features], found[:, self.label]
        x, y = [found[name] for name in self.features], found[self.label]
        if len(x) > 1 or x[0].ndim == 1:
            x = [np.hstack([part.reshape(len(rows), -1) for part in x])]
        return x[0], y[:, 0] if y.shape[1:] == (1,) else y


@dataclass(frozen=True)
class ModelInputStore(Store):
    """Converts examples to a model's dtypes, numbers the classes, and checks the values."""

    pairs: Store
    dtypes: tuple[DTypeLike, DTypeLike]
    classes: np.ndarray | None

    def __len__(self) -> int:
        return len(self.pairs)

    def paths(self) -> list[str]:
        return self.pairs.paths()

    def read(self, rows: np.ndarray) -> Examples:
        x, y = self.pairs.read(rows)
        if self.classes is not None:
            numbers = np.searchsorted(self.classes, y).clip(max=len(self.classes) - 1)
            for label in y[self.classes[numbers] != y][:1].tolist():
                raise ValueError(f"its label {label!r} is no known class. List all in data.classes")
            y = numbers
        typed = np.asarray(x, self.dtypes[0]), np.asarray(y, self.dtypes[1])
        if not all(np.isfinite(part).all() for part in typed):
            raise ValueError("it holds NaN or infinity")
        for found, part in zip((x, y), typed, strict=True):
            if part.dtype.kind == "i" and not holds_exactly(part.dtype, found):
                raise ValueError(
                    f"the model gets {part.dtype} values, which cannot hold this row's"
                )
        return typed


@dataclass(frozen=True)
class RandomSubset(Store):
    """A stratified random sample of `count` rows of a store, or with `rest` all its other rows.

    The store is cut into `count` strata of consecutive rows, and one row is drawn from each. Both
    subsets keep the store's order, so a worker's shard lies in few files. Row numbers are computed
    when they are needed, so a subset takes no memory.
    """

    store: Store
    count: int
    seed: int
    rest: bool = False

    def others(self) -> "RandomSubset":
        """The rows that were not drawn."""
        return replace(self, rest=True)

    def __len__(self) -> int:
        return len(self.store) - self.count if self.rest else self.count

    def read(self, rows: np.ndarray) -> ArrayTree:
        numbers = self.store_rows(rows)
        try:
            return self.store.read(numbers)
        except Exception as error:
            raise ValueError(f"before a split it is row {numbers[0]}: {error}") from error

    def paths(self) -> list[str]:
        return self.store.paths()

    def store_rows(self, rows: np.ndarray) -> np.ndarray:
        """The numbers that these rows of the subset have in the underlying store."""
        rows = rows.astype(np.uint64)  # for the products of two numbers of rows
        if not self.rest:
            return self._drawn(rows).astype(np.int64)
        strata = ((rows + 1) * self.count - 1) // len(self)
        numbers = rows + strata
        return (numbers + (numbers >= self._drawn(strata))).astype(np.int64)

    def _drawn(self, strata: np.ndarray) -> np.ndarray:
        """The row that is drawn from each of these strata."""
        first, stop = (edge * len(self.store) // self.count for edge in (strata, strata + 1))
        chance = shuffled(strata.astype(np.int64), 2**32, random_keys(1, self.seed, 8))
        return first + chance.astype(np.uint64) % (stop - first)
