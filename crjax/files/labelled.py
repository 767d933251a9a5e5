"""Stores that turn the rows of another store into the examples that a config's model takes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from crjax.files.prepare import Conversion, Examples
from crjax.rows.shuffle import random_keys, shuffled
from crjax.rows.store import ArrayTree, Store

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
    """Converts a store's examples as they are read."""

    pairs: Store
    conversion: Conversion

    def __len__(self) -> int:
        return len(self.pairs)

    def paths(self) -> list[str]:
        return self.pairs.paths()

    def read(self, rows: np.ndarray) -> Examples:
        return self.conversion(*self.pairs.read(rows))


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
