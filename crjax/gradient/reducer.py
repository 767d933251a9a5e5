"""What the root does around a reduction, whether it runs in one process or on real ranks."""

import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import numpy as np

from crjax.buffers import Pool
from crjax.coding.schemes import Scheme
from crjax.errors import InputError, whole_number
from crjax.gradient.dataset import as_rows
from crjax.gradient.layout import PyTree
from crjax.gradient.objective import Objective, signature

WORST_QUIET_ERROR = 1e-3


class Reducer:
    """Turns parameters into a flat model, and the root's decoded sums into a mean gradient."""

    objective: Objective

    def __init__(
        self, loss_fn: Callable[..., Any], data: PyTree, scheme: Scheme, *, seed: int = 0
    ) -> None:
        self.used: tuple[int, ...] = ()
        """The workers whose gradients went into the latest result."""
        self._seed = whole_number("seed", seed, least=0)
        self.scheme = scheme
        self._configure(loss_fn, () if data is None else data, scheme)

    def _configure(self, loss_fn: Callable[..., Any], data: PyTree, scheme: Scheme) -> None:
        """With `data=None` the data stays as it is."""
        if not callable(loss_fn):
            raise InputError(f"loss_fn is {loss_fn!r}. Pass a function of (params, batch).")
        if not isinstance(scheme, Scheme):
            raise InputError(f"scheme is {scheme!r}. Pass one such as crjax.CodedReduce().")
        if data is not None:
            self._data, self._row_count = as_rows(data)
        if data is not None or scheme != self.scheme:
            self._shards = scheme.allocate(self._row_count)
        self._loss_fn, self.scheme = loss_fn, scheme
        self._signature: tuple[Any, ...] | None = None

    def value_and_grad(self, params: PyTree, step: int = 0) -> tuple[Any, PyTree]:
        raise NotImplementedError

    def prepare(self, params: PyTree) -> None:
        """Get ready for parameters of this shape. The first gradient does so by itself."""
        try:
            wanted = signature(params)
        except TypeError:
            wanted = None  # not arrays: Objective says which leaf
        if wanted is not None and wanted == self._signature:
            return
        self._signature = None
        self.objective = Objective(self._loss_fn, params, self._data)
        _warn_of_rounding(self.scheme, self.objective.dtype)
        rows = self._row_count if self.scheme.exact else None
        self._means = jax.jit(partial(self.objective.means, rows=rows))
        self._models = Pool(self.objective.model.size, self.objective.dtype)
        self._means.lower(np.empty(self.objective.message.size, self.objective.dtype)).compile()
        self._install()
        self._signature = wanted

    def _install(self) -> None:
        """Make the nodes ready for `self.objective`."""
        raise NotImplementedError

    @contextmanager
    def _stepping(
        self, update: Callable[..., Any], state: PyTree, last_step: int
    ) -> Iterator[None]:
        """Around a training loop, so that workers can apply its updates themselves."""
        yield

    def _now(self) -> float:
        """The clock by which rounds are timed."""
        return time.perf_counter()

    def _describe_ranks(self, places: Mapping[int, tuple[str, int]]) -> list[dict[str, Any]]:
        return [
            {
                "rank": rank,
                "parent": self.scheme.parent(rank),
                "host": host,
                "pid": pid,
                "rows": len(self._shards.get(rank, ())),
            }
            for rank, (host, pid) in sorted(places.items())
        ]

    def _flatten(self, params: PyTree) -> np.ndarray:
        self.prepare(params)
        return self.objective.model.fill(self._models.take(), params)


def _warn_of_rounding(scheme: Scheme, dtype: np.dtype) -> None:
    growth = scheme.tree.amplification
    if (error := growth * np.finfo(dtype).eps) > WORST_QUIET_ERROR:
        warnings.warn(
            f"{scheme} can magnify rounding error {growth:.0e} times, to {error:.0e} of the "
            f"gradient in {dtype}. Use float64, or the repetition code.",
            stacklevel=2,
        )
