"""Rows that stay on disk, as the (features, label) pairs that a config's model takes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from crjax.coding.shuffle import random_keys, shuffled
from crjax.gradient.store import Store, holds_exactly

Pair = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class LabelledStore(Store):
    """Of a store's columns, one is the label, and the features are others side by side."""

    store: Store
    features: list[Any]
    label: Any

    def __len__(self) -> int:
        return len(self.store)

    def read(self, rows: np.ndarray) -> Pair:
        found = self.store.read(rows)
        if not isinstance(found, Mapping | tuple):  # one matrix
            return found[:, self.features], found[:, self.label]
        x, y = [found[name] for name in self.features], found[self.label]
        if len(x) > 1 or x[0].ndim == 1:
            x = [np.hstack([part.reshape(len(rows), -1) for part in x])]
        return x[0], y[:, 0] if y.shape[1:] == (1,) else y


@dataclass(frozen=True)
class ModelInputStore(Store):
    """Pairs as a model gets them: finite, in its dtypes, and with classes numbered."""

    pairs: Store
    dtypes: tuple[Any, Any]
    classes: np.ndarray | None

    def __len__(self) -> int:
        return len(self.pairs)

    def read(self, rows: np.ndarray) -> Pair:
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
    """One random row from each of `count` stretches of a store, or else all its other rows.

    Both keep the store's order, so a worker's shard lies in few files. Nothing is kept for a row.
    """

    store: Store
    count: int
    seed: int
    rest: bool = False

    def others(self) -> "RandomSubset":
        return replace(self, rest=True)

    def __len__(self) -> int:
        return len(self.store) - self.count if self.rest else self.count

    def read(self, rows: np.ndarray) -> Any:
        places = self.places(rows)
        try:
            return self.store.read(places)
        except Exception as error:
            raise ValueError(f"before a split it is row {places[0]}: {error}") from error

    def places(self, rows: np.ndarray) -> np.ndarray:
        rows = rows.astype(np.uint64)  # for the products of two numbers of rows
        if not self.rest:
            return self._drawn(rows).astype(np.int64)
        stretches = ((rows + 1) * self.count - 1) // len(self)
        places = rows + stretches
        return (places + (places >= self._drawn(stretches))).astype(np.int64)

    def _drawn(self, stretches: np.ndarray) -> np.ndarray:
        first, stop = (edge * len(self.store) // self.count for edge in (stretches, stretches + 1))
        chance = shuffled(stretches.astype(np.int64), 2**32, random_keys(1, self.seed, 8))
        return first + chance.astype(np.uint64) % (stop - first)
