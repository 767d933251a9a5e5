"""What is to be computed, wherever that happens: a loss, its rows, and who holds them."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from crjax.checks.splitting import make_objective
from crjax.coding.minibatch import make_sampler
from crjax.coding.placement import BLOCKS, first_blocks, rows_of
from crjax.coding.schemes import Scheme
from crjax.errors import InputError, whole_number
from crjax.gradient.dataset import as_rows
from crjax.gradient.kernel import Kernel
from crjax.gradient.layout import PyTree
from crjax.gradient.loss import Loss, row_keys, takes_keys
from crjax.gradient.objective import Objective, signature

WORST_QUIET_ERROR = 1e-3


@dataclass(eq=False)
class Problem:
    """The fields are the arguments of `coded_value_and_grad`."""

    loss_fn: Callable[..., Any]
    data: PyTree
    scheme: Scheme
    batch_size: int | None = None
    seed: int = 0
    has_aux: bool = False
    check_loss: bool = True

    def __post_init__(self) -> None:
        if not callable(self.loss_fn):
            raise InputError(f"loss_fn is {self.loss_fn!r}. Pass a function of (params, batch).")
        if not isinstance(self.scheme, Scheme):
            raise InputError(f"scheme is {self.scheme!r}. Pass one such as crjax.CodedReduce().")
        self.data, rows = as_rows(self.data)
        self.loss = Loss(self.loss_fn, self.has_aux, self.seed)
        self.sampler = make_sampler(rows, self.batch_size, self.seed)
        self.shards = self.scheme.allocate(rows)
        self._signature: tuple[Any, ...] | None = None

    def changed(self, **changes: Any) -> "Problem":
        """A copy with other arguments. Its `shards` are the same object if no row has to move."""
        problem = replace(self, **changes)
        if "data" not in changes and problem.scheme == self.scheme:
            problem.shards = self.shards
        return problem

    def rows(self, step: int = 0) -> np.ndarray:
        """The rows that this step's gradient is over."""
        return self.sampler.draw(whole_number("step", step, least=0))

    def keys(self, step: int = 0) -> jax.Array:
        """The keys that a loss with a `keys` parameter gets for `rows(step)`."""
        return row_keys(self.loss.seed, step, self.rows(step))

    @property
    def varies_by_step(self) -> bool:
        return not self.sampler.whole or takes_keys(self.loss.function)

    def objective_for(self, params: PyTree) -> Objective:
        """Also sets `means`, which turns a round's sums into the mean loss, aux and gradient.

        Both stay the same objects while the parameters' shapes do.
        """
        try:
            wanted = signature(params)
        except TypeError:
            wanted = None  # not arrays: Objective says which leaf
        if wanted is None or wanted != self._signature:
            size = self.sampler.size
            rows = size if self.scheme.exact else None
            objective = make_objective(self.loss, params, self.data, self.check_loss, size)
            _warn_of_rounding(self.scheme, objective.dtype)
            self.means = jax.jit(lambda sums: objective.means(sums, rows))
            self.objective: Objective = objective
            self._signature = wanted
        return self.objective

    def value_and_grad(self, sums: np.ndarray) -> tuple[Any, PyTree]:
        """What `jax.value_and_grad` would return."""
        loss, aux, grads = self.means(sums)
        return (loss, aux) if self.loss.has_aux else loss, grads

    def common_kernel(self) -> Kernel:
        """A kernel whose shapes suit every worker."""
        sampler, workers, hedged = self.sampler, self.scheme.workers, self.scheme.hedged
        usual = self.shards.values()
        if hedged:
            usual = {
                r: rows_of(first_blocks(r), workers, sampler.rows) for r in self.shards
            }.values()
        return Kernel.of(
            self.objective, max(map(sampler.most_rows, usual)), BLOCKS if hedged else 1
        )

    def describe_ranks(self, places: Mapping[int, tuple[str, int]]) -> list[dict[str, Any]]:
        return [
            {"rank": rank, "parent": self.scheme.parent(rank), "host": host, "pid": pid}
            | {"rows": len(self.shards.get(rank, ()))}
            for rank, (host, pid) in sorted(places.items())
        ]


def _warn_of_rounding(scheme: Scheme, dtype: np.dtype) -> None:
    growth = scheme.tree.amplification
    if (error := growth * np.finfo(dtype).eps) > WORST_QUIET_ERROR:
        warnings.warn(
            f"{scheme} can magnify rounding error {growth:.0e} times, to {error:.0e} of the "
            f"gradient in {dtype}. Use float64, or the repetition code.",
            stacklevel=2,
        )
