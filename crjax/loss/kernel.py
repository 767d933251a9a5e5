"""Computes one worker's coded gradient, by adding up chunks of its rows on its devices."""

import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache, cached_property, partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.errors import JaxRuntimeError
from jax.sharding import Sharding, SingleDeviceSharding

from crjax.host.freed_memory import release_freed_memory
from crjax.loss.chunks import Chunk, Chunker, ChunkKind, KernelShapes
from crjax.loss.one_thread import on_one_thread, uncommitted
from crjax.loss.traced_function import TracedFunction
from crjax.protocol import binned_sums
from crjax.protocol.buffers import DeviceVector, Segments, Vector
from crjax.pytrees import Array, Leaves, PyTree

RowSum = Callable[[Leaves, np.uint32, Leaves, Array, Array], Leaves]
"""The one thing that a worker computes: the parts of Σⱼ weightⱼ · (something of row j).

It takes the leaves of the model and the frozen arrays, the step, and the fields of a `Chunk`. Each
part holds one segment of the sum.
"""


class DeviceSum(DeviceVector):
    """A sum that stays on its devices until a piece of it is sent.

    Args:
        spare: gets the arrays once nothing refers to the sum, so that another can overwrite them.
    """

    def __init__(self, arrays: Leaves, spare: deque[Leaves]) -> None:
        super().__init__([array.size for array in arrays])
        self._arrays, self._spare = arrays, spare
        self._when_unused = weakref.finalize(self, spare.append, arrays)

    def fetch(self) -> list[np.ndarray]:
        return [np.asarray(array).ravel() for array in self._arrays]

    def plus(self, other: Self) -> "DeviceSum":
        self._when_unused.detach()
        return DeviceSum(_add_in_place(self._arrays, other._arrays), self._spare)


class Kernel(Chunker):
    """Adds up a `RowSum` over chunks of rows. `functions` has it for each kind of chunk."""

    def __init__(
        self,
        functions: Mapping[ChunkKind, TracedFunction],
        shapes: KernelShapes,
        frozen: Sequence[Array] = (),
    ) -> None:
        super().__init__(shapes)
        self._functions, self._binned = functions, shapes.binned
        self._frozen = uncommitted(list(frozen)) if self._binned else list(frozen)
        self._shardings = shapes.mesh.shardings(shapes.input_specs)
        self._has_one_chunk = False
        self._spare: deque[Leaves] = deque(maxlen=1)  # new memory costs a page fault every 4 kB

    def load(self, model: Vector) -> Leaves:
        """The `leaves` that the other methods take, on the devices. A round needs that once."""
        leaves = self.shapes.model.views(model)
        with _explaining_out_of_memory(), on_one_thread(self._binned):
            if self._shardings or jax.default_backend() != "cpu":  # a CPU reads them in place
                leaves = jax.device_put(leaves, self._shardings and self._shardings[: len(leaves)])
            return leaves + self._frozen_on_device

    def place(self, arrays: PyTree) -> PyTree:
        """Put rows that the kernel takes in every round on its device."""
        with on_one_thread(self._binned):
            return jax.device_put(arrays) if not self._shardings else arrays

    def compile(self, chunk: Chunk, is_alone: bool = False) -> None:
        """Compile the function for such a chunk, without running it.

        Args:
            is_alone: whether it is always the only one of its sum, which then needs no total.
        """
        frozen = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in self._frozen]
        leaves = _sharded(self.shapes.model.leaves + frozen, self._shardings)
        function, arguments = self._functions[chunk.kind], (leaves, np.uint32(0), *chunk)
        self._has_one_chunk = is_alone and not self._binned and not self._shardings
        if self._has_one_chunk:
            self._spare = deque(maxlen=0)
        with on_one_thread(self._binned):
            if self._binned or self._has_one_chunk:
                function.jitted.lower(*arguments).compile()
            else:
                function.adding.lower(self._sum_shapes, np.False_, *arguments).compile()

    def compile_sums(self, adds_sums: bool) -> None:
        """Compile the start of a sum, and perhaps the addition of two."""
        if not (self._binned or self._has_one_chunk):
            self._zeros.lower().compile()
            if adds_sums:
                _add_in_place.lower(self._sum_shapes, self._sum_shapes).compile()

    def row_sum(self, leaves: Leaves, step: np.uint32, *chunk: PyTree) -> Leaves:
        """The `RowSum`, by the compiled functions that `run` uses."""
        function = self._functions[Chunk(*chunk).kind]
        with on_one_thread(self._binned), self.shapes.mesh.without_other_devices():
            if self._binned or self._has_one_chunk:
                return function.jitted(leaves, step, *chunk)
            return function.adding(self._zeros(), np.False_, leaves, step, *chunk)

    def run(
        self,
        leaves: Leaves,
        step: int,
        chunks: Iterable[Chunk],
        still_wanted: Callable[[], bool] = lambda: True,
    ) -> Segments | None:
        """The total of the chunks' sums, or None if `still_wanted` says no between two chunks."""
        with _explaining_out_of_memory(), self.shapes.mesh.without_other_devices():
            total: Leaves = []
            for index, chunk in enumerate(chunks):
                if index and not still_wanted():
                    return None
                total = self._add(total, leaves, step, chunk)
        model = self.shapes.model  # the next one is to arrive in the same buffer
        release_freed_memory(model.size * model.dtype.itemsize)
        return (
            self._packed(total) if self._binned else DeviceSum(total or self._zeros(), self._spare)
        )

    def _add(self, total: Leaves, leaves: Leaves, step: int, chunk: Chunk) -> Leaves:
        if self._binned:
            parts = self.row_sum(leaves, np.uint32(step), *chunk)
            with on_one_thread(), jax.enable_x64():
                return add_to_bins(total, parts)
        function, arguments = self._functions[chunk.kind], (leaves, np.uint32(step), *chunk)
        if total:
            total = function.adding(total, np.True_, *arguments)
        elif self._has_one_chunk:
            total = function.jitted(*arguments)
        else:  # a spare sum that is still being sent is copied, and not overwritten
            spare = self._spare.pop() if self._spare else self._zeros()
            total = function.adding(spare, np.False_, *arguments)
        total[-1].block_until_ready()  # so that the chunk's time and errors are its own
        return total

    def _packed(self, bins: list[binned_sums.Bins]) -> Segments:
        if not bins:
            layout = self.shapes.sum_layout
            zeros = np.zeros(layout.size, binned_sums.packed_dtype(layout.dtype))
            return Segments([zeros[segment] for segment in layout.segments])
        with on_one_thread(), jax.enable_x64():
            return Segments(list(map(np.asarray, pack_bins(bins))))

    @cached_property
    def _frozen_on_device(self) -> Leaves:
        sent = len(self.shapes.model.leaves)
        return jax.device_put(self._frozen, self._shardings and self._shardings[sent:])

    @cached_property
    def _sum_shapes(self) -> Leaves:
        # An exported function's results are committed to their device. So the first total has to be
        # too, or the second chunk would compile anew.
        mesh, specs = self.shapes.mesh, self.shapes.sum_specs
        shardings = mesh.shardings(specs) or [SingleDeviceSharding(mesh.devices[0])] * len(specs)
        return _sharded(self.shapes.sum_layout.part_shapes, shardings)

    @cached_property
    def _zeros(self) -> Any:
        return _jit_zeros(tuple(self._sum_shapes))


def _sharded(shapes: Leaves, shardings: Sequence[Sharding] | None) -> Leaves:
    if shardings is None:
        return shapes
    return [like.update(sharding=x) for like, x in zip(shapes, shardings, strict=True)]


@cache
def _jit_zeros(shapes: tuple[jax.ShapeDtypeStruct, ...]) -> Any:
    def zeros() -> Leaves:
        return [jax.lax.full(like.shape, 0, like.dtype) for like in shapes]

    return jax.jit(zeros, out_shardings=[like.sharding for like in shapes])


@partial(jax.jit, donate_argnums=0)
def _add_in_place(total: Leaves, term: Leaves) -> Leaves:
    return list(map(jax.lax.add, total, term))


@contextmanager
def _explaining_out_of_memory() -> Iterator[None]:
    """Turns a device's lack of memory into an error that says what to do."""
    try:
        yield
    except JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):  # XLA may wrap it in an error of another code
            raise
        raise MemoryError(
            "The worker's device ran out of memory. Give the loss fewer rows at a time with a "
            "smaller microbatch_size, or split the model over more devices with mesh."
        ) from error


@partial(jax.jit, donate_argnums=0)
def add_to_bins(total: list[binned_sums.Bins], segments: Leaves) -> list[binned_sums.Bins]:
    """Add a chunk's sums to a binned sum, which is empty at first. It needs `jax.enable_x64`."""
    terms = [binned_sums.split(segment, jnp) for segment in segments]
    if not total:
        return terms
    return [binned_sums.added(pair, jnp) for pair in zip(total, terms, strict=True)]


@jax.jit
def pack_bins(total: list[binned_sums.Bins]) -> Leaves:
    """A binned sum's segments, as they are sent. It needs `jax.enable_x64`."""
    return [binned_sums.packed(bins, jnp) for bins in total]
