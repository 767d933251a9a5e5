"""The description of what is computed: a loss, its data, a scheme and their options."""

import copy
import itertools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from crjax.coding.allocation import Shard
from crjax.errors import InputError, flag, whole_number
from crjax.loss.checks.batch_memory import check_groups_fit, check_rows_fit
from crjax.loss.function import Loss, LossFunction, row_keys
from crjax.loss.inputs import Arguments, UserAndModel, check_arrays
from crjax.loss.mesh import WorkerMesh
from crjax.loss.table_form import asks_by_name
from crjax.options import ProblemOptions
from crjax.pytrees import Leaves, PyTree, plain_leaves
from crjax.rows.batches import as_rows, batch_shapes
from crjax.rows.checks import is_table
from crjax.rows.groups import GroupSampler, make_sampler
from crjax.rows.sampler import FROM_STEP_0, EpochStart, Sampler
from crjax.schemes import Scheme
from crjax.topology import Topology

_version_numbers = itertools.count()


def new_version_number() -> int:
    """A number that no other version in this process has."""
    return next(_version_numbers)


class Version(NamedTuple):
    """Identifies a problem, and the parts of it that are costly to compile or to send.

    Two versions that agree in a part may share whatever was derived from that part.
    """

    number: int
    """Different for every problem."""
    code: Hashable
    """Of the loss, the scheme and the options, which decide what is compiled."""
    rows: int
    """Of the data, and of its division into shards."""
    frozen: Hashable
    """Of the frozen arrays."""


class DataArrays(NamedTuple):
    """The data in the form in which the loss gets its batches."""

    tree: PyTree
    """A pytree of NumPy arrays, or of a source's columns, with one row per example."""
    by_name: bool
    """Whether each table, such as a DataFrame, is a dict of its columns. If not, it is a matrix."""


@dataclass(eq=False)
class Problem(ProblemOptions):
    """A loss, its data, a scheme and their options, checked and given a `version`.

    The arguments are those of `coded_value_and_grad`. A problem is never modified: `changed`
    returns another. What depends on the shapes of the parameters is in a `PreparedProblem`.
    """

    loss_fn: LossFunction
    data: PyTree
    """As the user gave it. `arrays` has it converted."""
    scheme: Scheme
    _: KW_ONLY
    epoch_start: EpochStart = FROM_STEP_0
    """Where epochs are counted from. A run sets it when it continues in another order of rows."""

    version: Version = field(init=False)
    arrays: DataArrays = field(init=False, repr=False)
    """With tables as matrices where possible. `arrays_for` gives the form that the loss needs."""
    loss: Loss = field(init=False, repr=False)
    sampler: Sampler = field(init=False, repr=False)
    shards: dict[int, Shard] = field(init=False, repr=False)
    frozen_leaves: Leaves = field(init=False, repr=False)

    def __post_init__(self) -> None:
        if not callable(self.loss_fn):
            raise InputError(f"loss_fn is {self.loss_fn!r}. Pass a function of (params, batch).")
        if not isinstance(self.scheme, Scheme):
            raise InputError(f"scheme is {self.scheme!r}. Pass one such as crjax.CodedReduce().")
        if flag("reproducible", self.reproducible):
            self.scheme = self.scheme.with_plain_sums()
        arrays, rows = _as_arrays(self.data)
        sampler = make_sampler(
            rows,
            batch_size=self.batch_size,
            seed=self.seed,
            group_size=self.group_size,
            sampling=self.sampling,
            reproducible=self.reproducible,
        ).counting_from(self.epoch_start)
        # With `reproducible` the sampler forms groups in any case, but the loss may not mix them.
        group_size = None
        if self.group_size and isinstance(sampler, GroupSampler):
            group_size = sampler.group_size
        mesh = WorkerMesh.of(self.mesh)
        self._check_devices(mesh, sampler)
        loss = Loss(self.loss_fn, self.has_aux, self.seed, group_size=group_size, mesh=mesh)
        loss.require("frozen", self.frozen)
        check_arrays("frozen", self.frozen)
        self.arrays, self.loss, self.sampler = arrays, loss, sampler
        self.shards = Topology.of(self.scheme, sampler).shards
        self.frozen_leaves = plain_leaves(self.frozen)
        number = new_version_number()
        self.version = Version(number, code=self._code_version(), rows=number, frozen=number)

    def _code_version(self) -> Hashable:
        """Equal for problems that may share a trace. Only a trace shows if the loss has changed."""
        scheme = self.scheme, self.scheme.exact
        options = self.has_aux, self.check_loss, self.reproducible, self.microbatch_size
        sharding = repr(jax.tree.leaves_with_path(self.sharding))
        return id(self.loss_fn), scheme, options, self.loss.group_size, self.loss.mesh, sharding

    def _check_devices(self, mesh: WorkerMesh, sampler: Sampler) -> None:
        """Refuse a `mesh`, `sharding` or `microbatch_size` that does not go with the others."""
        if self.sharding is not None and not mesh.axes:
            raise InputError("sharding needs a mesh with its axes. Pass one, as mesh={'model': 2}.")
        if self.reproducible and mesh.axes:
            raise InputError(
                "reproducible does not go with mesh, which changes the order of a sum's terms. "
                "Leave one of them out."
            )
        is_grouped = isinstance(sampler, GroupSampler)
        least = sampler.group_size if isinstance(sampler, GroupSampler) else mesh.row_parts
        if least % mesh.row_parts:
            raise InputError(
                f"A group of {least} rows cannot be split over the {mesh.row_parts} devices of "
                "mesh.data. Use a group_size that is a multiple of that."
            )
        size = self.microbatch_size
        if size is not None and whole_number("microbatch_size", size, least=1) < least:
            other = "group_size" if is_grouped else "mesh.data"
            raise InputError(
                f"microbatch_size is {size}, but {other} gives the loss {least} rows at a time. "
                f"Raise microbatch_size, or lower {other}."
            )

    def changed(self, **changes: Any) -> "Problem":
        """A new problem with other arguments, whose version keeps the parts that are unchanged.

        An argument that is passed counts as changed, since it may have been modified in place.
        """
        new = replace(self, **changes)
        if "epoch_start" not in changes and new.sampler != self.sampler:
            # The old start belongs to another order of the rows.
            new.epoch_start, new.sampler = FROM_STEP_0, new.sampler.counting_from(FROM_STEP_0)
        version = new.version
        same_data = "data" not in changes and not _has_tables(self.data)
        same_order = type(new.sampler) is type(self.sampler)
        if same_data and same_order and new.shards == self.shards:
            version = version._replace(rows=self.version.rows)
        if "frozen" not in changes:
            version = version._replace(frozen=self.version.frozen)
            new.frozen_leaves = self.frozen_leaves
        new.version = version
        return new

    def reread(self) -> "Problem":
        """This problem with its loss, data and frozen arrays as they are now."""
        return self.changed(loss_fn=self.loss_fn, data=self.data, frozen=self.frozen)

    def with_scheme(self, scheme: Scheme) -> "Problem":
        """This version of the problem, under its scheme with another code."""
        if scheme is self.scheme:
            return self
        new = copy.copy(self)
        new.scheme, new.shards = scheme, Topology.of(scheme, self.sampler).shards
        return new

    def wrapped(self, loss_fn: LossFunction, frozen: PyTree, wrapper: int) -> "Problem":
        """This problem as a model's adapter computes it, with a loss that returns an aux.

        Args:
            loss_fn: calls this problem's loss.
            frozen: holds this problem's frozen arrays and the model's.
            wrapper: a version number that stands for the model's frozen arrays.
        """
        new = self.changed(loss_fn=loss_fn, has_aux=True, frozen=frozen)
        frozen_version = self.version.frozen, wrapper
        new.version = new.version._replace(
            code=(self.version.code, "wrapped"), frozen=frozen_version
        )
        return new

    def arrays_for(self, params: PyTree, state: PyTree) -> DataArrays:
        """The data with each table as a matrix, unless the loss asks for its columns by name."""
        if self.arrays.by_name or not _has_tables(self.data):
            return self.arrays
        rows = self.loss.few_rows

        def call_loss(state: PyTree, frozen: PyTree, batch: PyTree) -> PyTree:
            copied = jax.tree.map(lambda leaf: leaf, params)  # the loss may change an NNX model
            return self.loss(Arguments(copied, state, frozen), batch, 0, np.arange(rows))

        trace = partial(jax.eval_shape, call_loss, self.sent(state), self.frozen)
        if asks_by_name(trace, self.data, batch_shapes(self.arrays.tree, rows)):
            return DataArrays(as_rows(self.data, by_name=True)[0], by_name=True)
        return self.arrays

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
        return not self.sampler.full_batch or "keys" in self.loss.properties.takes

    @property
    def needs_step(self) -> bool:
        """Whether a gradient is defined only for a given step."""
        return self.batch_size is not None or bool(self.loss.properties.takes & {"keys", "step"})

    def sent(self, state: PyTree) -> PyTree:
        """The part of the state that the loss takes, and that workers get in every round."""
        properties = self.loss.properties
        if "state" not in properties.takes:
            return None
        if not isinstance(state, UserAndModel):
            return state
        if properties.ignores_own_state:
            state = state._replace(own=None)
        return None if state.own is None and state.model is None else state

    @property
    def topology(self) -> Topology:
        """The scheme's full tree, in which each worker's position is its rank."""
        return Topology(self.scheme, self.sampler, range(self.scheme.workers + 1), self.shards)

    def describe_ranks(
        self,
        processes: Mapping[int, tuple[str, int]],
        topology: Topology | None = None,
        devices: Mapping[int, Sequence[str]] | None = None,
    ) -> list[dict[str, Any]]:
        """For each rank: its number, parent, host, process id, number of rows and devices.

        Args:
            processes: each rank's host and process id. A rank that died as it started has none.
            topology: by default the full tree.
            devices: those of each worker that has computed.
        """
        topology = topology or self.topology
        described = []
        for rank, parent in enumerate(topology.parents(self.scheme.workers)):
            host, pid = processes.get(rank, (None, None))
            rows = len(topology.shards.get(rank, ()))
            entry = {"rank": rank, "parent": parent, "host": host, "pid": pid, "rows": rows}
            described.append(entry | {"devices": list((devices or {}).get(rank, ()))})
        return described


def _has_tables(data: PyTree) -> bool:
    # JAX warns when it meets an iterator as a leaf.
    return not isinstance(data, Iterator) and any(map(is_table, jax.tree.leaves(data)))


def _as_arrays(data: PyTree) -> tuple[DataArrays, int]:
    """The data and its number of rows. Tables are taken by name only if they form no matrix."""
    try:
        tree, rows = as_rows(data)
        return DataArrays(tree, by_name=False), rows
    except InputError:
        if not _has_tables(data):
            raise
        tree, rows = as_rows(data, by_name=True)
        return DataArrays(tree, by_name=True), rows
