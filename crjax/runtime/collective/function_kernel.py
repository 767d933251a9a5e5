"""The program's own function as a worker's `Kernel`."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from crjax.errors import InputError
from crjax.gradient.dataset import take_unconverted
from crjax.gradient.kernel import Kernel, KernelShapes, chunk_lengths
from crjax.gradient.layout import Array, Leaves, PyTree
from crjax.protocol.buffers import aligned
from crjax.runtime.collective.function import (
    CallLayout,
    LeafForm,
    WeightedSum,
    not_reused,
    restore,
    unpack_structure,
)

# A program may call `jax.jit` anew in every step, and must not pay for a compilation each time.
MOST_COMPILED = 8
_ChunkSum = Callable[[Leaves, Leaves, Array], Leaves]
"""Gets the model's leaves, a chunk's rows and their weights, and returns the sum's segments."""


class BoundFunction:
    """On a worker: the function of the `reduce` that is going on, as a kernel calls it.

    A jitted function is compiled together with the packing of its result, as a loss is. Packing in
    Python would cost as much as a quarter of a call.
    """

    def __init__(self, batch_structure: PyTree) -> None:
        self._batch_structure = batch_structure
        self._fn: WeightedSum | None = None
        self._own_params: PyTree = None
        self._chunk_sum: _ChunkSum | None = None  # for this `reduce`
        self._compiled: dict[Hashable, _ChunkSum] = {}

    @property
    def is_bound(self) -> bool:
        return self._fn is not None

    def bind(self, fn: WeightedSum | None, params: PyTree = None) -> None:
        """Take the arguments of a `reduce`, or with None drop them at its end."""
        self._fn, self._own_params, self._chunk_sum = fn, params, None

    def __call__(self, layout: CallLayout, leaves: Leaves, batch: Leaves, weights: Array) -> Leaves:
        """The segments of the sum over one chunk."""
        params = leaves[:-1]  # the last leaf is the position of the call
        if self._chunk_sum is None:
            self._chunk_sum = self._compiled_sum(layout) or self._python_sum(layout, params)
        return self._chunk_sum(params, batch, weights)

    def _compiled_sum(self, layout: CallLayout) -> _ChunkSum | None:
        """The function and the packing under one `jit`, or None if that would change anything."""
        # The compiled function refers to `fn`, so no other object can get its id.
        key = id(self._fn), layout, layout.params_structure, jax.tree.structure(self._own_params)
        if key not in self._compiled:
            is_traceable = (
                isinstance(self._fn, jax.stages.Wrapped)
                and all(form.kind != "python" for form in layout.params)  # it may be static
                and jax.dtypes.canonicalize_dtype(layout.dtype) == layout.dtype
            )
            if not is_traceable or len(self._compiled) >= MOST_COMPILED:
                return None
            assert self._fn is not None
            structures = self._params_structure(layout), self._batch_structure
            self._compiled[key] = jax.jit(partial(_traced_sum, self._fn, layout, structures))
        return self._compiled[key]

    def _python_sum(self, layout: CallLayout, leaves: Leaves) -> _ChunkSum:
        """The function at these parameters, which are the same for every chunk of a round."""
        fn, checked = self._fn, set[Hashable]()
        params = self._params_structure(layout).unflatten(
            restore(layout.params, _read_only(leaves))
        )

        def chunk_sum(_: Leaves, batch: Leaves, weights: Array) -> Leaves:
            assert fn is not None
            rows = self._batch_structure.unflatten(_read_only(batch))
            result = fn(params, rows, np.array(weights, layout.weights_dtype))
            values, structure = jax.tree.flatten(result)
            if (form := (structure, *map(np.shape, values))) not in checked:
                _check_result(result, layout)
                checked.add(form)
            return layout.sum_layout.gather([*map(not_reused, values), weights.sum()])

        return chunk_sum

    def _params_structure(self, layout: CallLayout) -> PyTree:
        if self._own_params is None and layout.params_structure:
            return unpack_structure(layout.params_structure)
        forms = LeafForm.of_tree(self._own_params, "params")
        _check_same("params", forms, layout.params, shapes=False)
        return jax.tree.structure(self._own_params)


class FunctionKernel(Kernel):
    """The `Kernel` for a function that need not be JAX's, so the rows stay as they were given."""

    take_rows = staticmethod(take_unconverted)

    def __init__(
        self,
        function: BoundFunction,
        layout: CallLayout,
        *,
        chunk_rows: int,
        most_rows: int,
        blocks: int,
    ) -> None:
        lengths = chunk_lengths(most_rows, chunk_rows, group_size=None, blocks=blocks)
        shapes = KernelShapes(layout.model, layout.sum_layout, lengths, 1, [], binned=False)
        super().__init__(
            lambda leaves, step, batch, ids, weights: function(layout, leaves, batch, weights),
            shapes,
            frozen=(),
        )
        self._on_cpu = True  # the function moves its arguments to a device itself

    def place(self, arrays: PyTree) -> PyTree:
        """The arrays at addresses at which a jitted function takes them without a copy."""
        return jax.tree.map(aligned, arrays)


def _traced_sum(
    fn: Callable[..., PyTree],
    layout: CallLayout,
    structures: tuple[PyTree, PyTree],
    leaves: Leaves,
    batch: Leaves,
    weights: jax.Array,
) -> Leaves:
    """A `_ChunkSum` for `jit`. `structures` are those of the parameters and of a batch."""
    params = structures[0].unflatten(map(LeafForm.as_jax_leaf, layout.params, leaves))
    dtype = jax.dtypes.canonicalize_dtype(layout.weights_dtype)
    result = fn(params, structures[1].unflatten(batch), weights.astype(dtype))
    _check_result(result, layout)
    return layout.sum_layout.gather([*jax.tree.leaves(result), weights.sum()], jnp)


def _check_result(result: PyTree, layout: CallLayout) -> None:
    _check_same("fn's result", LeafForm.of_tree(result, "fn's result"), layout.sums, shapes=True)


def _check_same(
    what: str, own: Sequence[LeafForm], expected: Sequence[LeafForm], shapes: bool
) -> None:
    def described(forms: Sequence[LeafForm]) -> list[str]:
        return [form.name + f" of shape {form.shape}" * shapes for form in forms]

    if (here := described(own)) != (there := described(expected)):
        ours, theirs = next(
            (a, b) for a, b in zip([*here, "no more"], [*there, "no more"], strict=False) if a != b
        )
        raise InputError(f"This rank has {ours}, where rank 0 has {theirs}. Give {what} one form.")


def _read_only(arrays: Leaves) -> Leaves:
    """The same arrays, protected from `fn`, since they are used again or are being passed on."""
    for array in arrays:
        array.setflags(write=False)
    return arrays
