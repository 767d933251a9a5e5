"""What the root does around a reduction, whether it runs in one process or on real ranks."""

import time
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np

from crjax.buffers import Segments
from crjax.checks.splitting import make_objective
from crjax.coding.minibatch import Sampler, make_sampler
from crjax.coding.schemes import Scheme
from crjax.errors import InputError, whole_number
from crjax.gradient.dataset import as_rows
from crjax.gradient.kernel import Kernel
from crjax.gradient.layout import PyTree
from crjax.gradient.loss import Loss, row_keys, takes_keys
from crjax.gradient.objective import Objective, Stepper, signature

WORST_QUIET_ERROR = 1e-3


class Reducer:
    """Turns parameters into a flat model, and the root's decoded sums into a mean gradient."""

    objective: Objective

    def __init__(
        self,
        loss_fn: Callable[..., Any],
        data: PyTree,
        scheme: Scheme,
        *,
        batch_size: int | None = None,
        seed: int = 0,
        has_aux: bool = False,
        check_loss: bool = True,
    ) -> None:
        self.used: tuple[int, ...] = ()
        """The workers whose gradients went into the latest result."""
        self._check_loss, self.scheme = check_loss, scheme
        self._configure(
            Loss(loss_fn, has_aux, seed), () if data is None else data, scheme, batch_size
        )

    def _configure(self, loss: Loss, data: PyTree, scheme: Scheme, batch_size: int | None) -> None:
        """With `data=None` the data stays as it is. A refusal changes nothing."""
        if not callable(loss.function):
            raise InputError(f"loss_fn is {loss.function!r}. Pass a function of (params, batch).")
        if not isinstance(scheme, Scheme):
            raise InputError(f"scheme is {scheme!r}. Pass one such as crjax.CodedReduce().")
        arrays, rows = (self._data, self._sampler.rows) if data is None else as_rows(data)
        sampler = make_sampler(rows, batch_size, loss.seed)
        if data is not None or scheme != self.scheme:
            self._shards = scheme.allocate(rows)
        self._loss, self.scheme, self._batch_size = loss, scheme, batch_size
        self._data: PyTree = arrays
        self._sampler: Sampler = sampler
        self._signature: tuple[Any, ...] | None = None

    def rows(self, step: int = 0) -> np.ndarray:
        """The rows that this step's gradient is over."""
        return self._sampler.draw(whole_number("step", step, least=0))

    def keys(self, step: int = 0) -> jax.Array:
        """The keys that a loss with a `keys` parameter gets for `rows(step)`."""
        return row_keys(self._loss.seed, step, self.rows(step))

    @property
    def _varies_by_step(self) -> bool:
        return not self._sampler.whole or takes_keys(self._loss.function)

    def _value_and_grad(self, params: PyTree, step: int = 0) -> tuple[Any, PyTree]:
        sums = self._reduce(params, whole_number("step", step, least=0))
        return self._means(sums)

    def _reduce(self, params: PyTree, step: int, stepper: Stepper | None = None) -> np.ndarray:
        """One round: the message that the root decodes."""
        raise NotImplementedError

    def prepare(self, params: PyTree, stepper: Stepper | None = None) -> None:
        """Get ready for parameters of this shape. The first gradient does so by itself."""
        try:
            wanted = signature(params)
        except TypeError:
            wanted = None  # not arrays: Objective says which leaf
        if wanted is not None and wanted == self._signature:
            return
        self._signature = None
        self.objective = make_objective(
            self._loss, params, self._data, self._check_loss, self._sampler.size
        )
        _warn_of_rounding(self.scheme, self.objective.dtype)
        rows = self._sampler.size if self.scheme.exact else None
        self._means = jax.jit(partial(self.objective.means, rows=rows))
        self._install(params, stepper)
        self._signature = wanted

    def _install(self, params: PyTree, stepper: Stepper | None) -> None:
        """Make the nodes ready for `self.objective`."""
        raise NotImplementedError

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

    def _common_kernel(self) -> Kernel:
        """A kernel whose one shape suits every shard."""
        return Kernel.of(self.objective, max(map(self._sampler.most_rows, self._shards.values())))

    def _flatten(self, params: PyTree, stepper: Stepper | None = None) -> Segments:
        self.prepare(params, stepper)
        return Segments(self.objective.model.gather(params))


def _warn_of_rounding(scheme: Scheme, dtype: np.dtype) -> None:
    growth = scheme.tree.amplification
    if (error := growth * np.finfo(dtype).eps) > WORST_QUIET_ERROR:
        warnings.warn(
            f"{scheme} can magnify rounding error {growth:.0e} times, to {error:.0e} of the "
            f"gradient in {dtype}. Use float64, or the repetition code.",
            stacklevel=2,
        )
