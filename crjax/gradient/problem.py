"""What is to be computed, wherever that happens: a loss, its rows, and who holds them."""

import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from crjax.coding.groups import GroupSampler, make_sampler
from crjax.coding.minibatch import FROM_STEP_0, EpochStart
from crjax.coding.placement import BLOCKS, primary_blocks
from crjax.errors import InputError, flag, whole_number
from crjax.gradient.checks.batch_memory import check_gradient_fits, check_groups_fit, check_rows_fit
from crjax.gradient.checks.splitting import Suits, make_objective
from crjax.gradient.dataset import as_rows, batch_shapes
from crjax.gradient.inputs import Arguments, check_arrays, plain_leaves, signature
from crjax.gradient.jaxprs import jax_settings
from crjax.gradient.kernel import Kernel
from crjax.gradient.layout import PyTree
from crjax.gradient.loss import Loss, row_keys
from crjax.gradient.objective import Objective
from crjax.gradient.source import is_table
from crjax.schemes import Scheme
from crjax.topology import Topology

WORST_QUIET_ERROR = 1e-3
_WANTS_NAMES = re.compile("string indexing|be a mapping|attribute '?(keys|values|items|get|pop)")


class _Made(NamedTuple):
    shapes: tuple[Any, ...]
    objective: Objective
    means: Callable[..., Any]
    suits: Suits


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
    group_size: int | None = None
    frozen: PyTree = None
    sampling: str | None = None
    reproducible: bool = False
    epoch_start: EpochStart = FROM_STEP_0
    """Not an argument: a run sets it when it goes on with its rows in another order."""

    def __post_init__(self) -> None:
        if not callable(self.loss_fn):
            raise InputError(f"loss_fn is {self.loss_fn!r}. Pass a function of (params, batch).")
        if not isinstance(self.scheme, Scheme):
            raise InputError(f"scheme is {self.scheme!r}. Pass one such as crjax.CodedReduce().")
        if flag("reproducible", self.reproducible):
            self.scheme = self.scheme.with_plain_sums()
        self.given_data = self.data
        self._has_tables = not isinstance(self.data, Iterator) and any(
            map(is_table, jax.tree.leaves(self.data))
        )
        self.by_name = False
        """Whether the loss gets a DataFrame as a dict of its columns."""
        try:
            self.data, rows = as_rows(self.data)
        except InputError:
            if not self._has_tables:
                raise
            (self.data, rows), self.by_name = as_rows(self.data, by_name=True), True
        drawing = self.batch_size, self.seed, self.group_size, self.sampling, self.reproducible
        sampler = self.sampler = make_sampler(rows, *drawing).counting_from(self.epoch_start)
        self._grouped = sampler.group_size if isinstance(sampler, GroupSampler) else None
        self.loss = Loss(self.loss_fn, self.has_aux, self.seed, self.group_size and self._grouped)
        self.loss.require("frozen", self.frozen)
        check_arrays("frozen", self.frozen)
        self.frozen_leaves = plain_leaves(self.frozen)
        self.shards = Topology.of(self.scheme, sampler).shards
        self._signature: tuple[Any, ...] | None = None
        self._made: _Made | None = None
        self.lineage = object()
        """Shared by problems that differ only in their data, frozen arrays and epoch start."""

    def changed(self, **changes: Any) -> "Problem":
        """A copy with other arguments. What need not be sent again stays the same object."""
        problem = replace(self, **{"data": self.given_data} | changes)
        if "epoch_start" not in changes and problem.sampler != self.sampler:
            problem.epoch_start = FROM_STEP_0  # the old one belongs to another order of the rows
            problem.sampler = problem.sampler.counting_from(FROM_STEP_0)
        same_rows = "data" not in changes and not self._has_tables
        shuffled_alike = type(problem.sampler) is type(self.sampler)
        if same_rows and shuffled_alike and problem.shards == self.shards:
            problem.shards = self.shards
        if "frozen" not in changes:
            problem.frozen_leaves = self.frozen_leaves
        if changes and changes.keys() <= {"data", "frozen", "epoch_start"}:
            problem.lineage = self.lineage
        return problem

    def inherit(self, other: "Problem") -> None:
        """Take the objective of a problem with the same loss, if the shapes prove alike."""
        self._made = self._made or vars(other)["_made"]

    def settle_tables(self, params: PyTree, state: PyTree) -> None:
        """A loss gets a DataFrame as a matrix, unless it asks for columns by name."""
        if self._has_tables and not self.by_name:
            rows = self.loss.group_size or 2
            given = self.sent(state), self.frozen, batch_shapes(self.data, rows)
            try:
                jax.eval_shape(partial(self._trial, params, rows), *given)
            except Exception as error:  # any other comes again, where it is explained
                if _WANTS_NAMES.search(str(error)):
                    self.data, self.by_name = as_rows(self.given_data, by_name=True)[0], True

    def _trial(self, params: PyTree, rows: int, state: PyTree, frozen: PyTree, batch: Any) -> Any:
        own = jax.tree.map(lambda leaf: leaf, params)  # a forward pass may change an NNX model
        return self.loss(Arguments(own, state, frozen), batch, 0, np.arange(rows))

    def rows(self, step: int = 0) -> np.ndarray:
        """The rows that this step's gradient is over."""
        check_rows_fit(self.sampler)
        return np.sort(self.sampler.ids(self.sampler.draw(whole_number("step", step, least=0))))

    def groups(self, step: int = 0) -> list[np.ndarray]:
        """Those rows, as the loss gets them at a time. Without groups, each by itself."""
        check_groups_fit(self.sampler)
        return self.sampler.groups(whole_number("step", step, least=0))

    def keys(self, step: int = 0) -> jax.Array:
        """The keys that a loss with a `keys` parameter gets for `rows(step)`."""
        return row_keys(self.loss.seed, step, self.rows(step))

    @property
    def draws(self) -> bool:
        """Whether steps differ in their minibatches or keys."""
        return not self.sampler.full_batch or "keys" in self.loss.traits.takes

    def sent(self, state: PyTree) -> PyTree:
        """A state that the loss does not take stays at the root."""
        traits = self.loss.traits
        return (traits.sent(state) if traits.sent else state) if "state" in traits.takes else None

    def objective_for(
        self, params: PyTree, state: PyTree = None, one_process: bool = False
    ) -> Objective:
        """Also sets `means`, which turns a round's sums into the mean loss, aux and gradient.

        Both stay the same objects while the shapes of the parameters and the state do.
        `one_process` says that the workers run one after the other, and so need less memory.
        """
        try:
            wanted = signature((params, self.sent(state)))
        except TypeError:
            wanted = None  # not arrays: Objective says which leaf
        if wanted is None or wanted != self._signature:
            check_gradient_fits(self.sampler, self.scheme, one_process)
            self.settle_tables(params, state)
            arguments, made = Arguments(params, self.sent(state), self.frozen), self._made
            batch = jax.tree.flatten(batch_shapes(self.data, 1))
            sampler = self.sampler.counting_from(FROM_STEP_0)  # no compiled code depends on that
            shapes = wanted, signature(self.frozen), batch, sampler, jax_settings()
            if not (made and made.shapes == shapes and made.suits(arguments, self.data)):
                made = self._made = self._make(shapes, arguments)
            self.objective: Objective = made.objective
            self.means, self._signature = made.means, wanted
        return self.objective

    def _make(self, shapes: tuple[Any, ...], arguments: Arguments) -> _Made:
        sizes = self.sampler.size, self.sampler.last_size
        objective, suits = make_objective(self.loss, arguments, self.data, self.check_loss, sizes)
        objective.unit = self._grouped if self.reproducible else None
        _warn_of_rounding(self.scheme, objective.dtype)
        rows = self.sampler.fixed_size if self.scheme.exact else None
        return _Made(shapes, objective, jax.jit(lambda sums: objective.means(sums, rows)), suits)

    def value_and_grad(self, sums: np.ndarray) -> tuple[Any, PyTree]:
        """What `jax.value_and_grad` would return."""
        loss, aux, grads = self.means(sums)
        return (loss, aux) if self.loss.has_aux else loss, grads

    @property
    def topology(self) -> Topology:
        """With every worker in its own seat."""
        return Topology(self.scheme, self.sampler, range(self.scheme.workers + 1), self.shards)

    def common_kernel(self, topology: Topology | None = None) -> Kernel:
        """A kernel whose shapes suit every worker."""
        scheme, sampler, _, shards = topology or self.topology
        usual, seats = list(shards.values()), range(1, scheme.workers + 1)
        if scheme.hedged:
            usual = [
                sampler.shard_of_blocks(primary_blocks(seat), scheme.workers) for seat in seats
            ]
        most_rows, blocks = max(map(sampler.max_rows, usual)), BLOCKS if scheme.hedged else 1
        return Kernel.of(self.objective, most_rows, blocks, self.frozen_leaves)

    def describe_ranks(
        self, places: Mapping[int, tuple[str, int]], topology: Topology | None = None
    ) -> list[dict[str, Any]]:
        """A rank that was lost as it started has no place."""
        topology = topology or self.topology
        return [
            {"rank": rank, "parent": parent}
            | dict(zip(("host", "pid"), places.get(rank, (None, None)), strict=True))
            | {"rows": len(topology.shards.get(rank, ()))}
            for rank, parent in enumerate(topology.parents(self.scheme.workers))
        ]


def _warn_of_rounding(scheme: Scheme, dtype: np.dtype) -> None:
    growth = scheme.tree.amplification
    if (error := growth * np.finfo(dtype).eps) > WORST_QUIET_ERROR:
        warnings.warn(
            f"{scheme} can magnify rounding error {growth:.0e} times, to {error:.0e} of the "
            f"gradient in {dtype}. Use float64, or the repetition code.",
            stacklevel=2,
        )
