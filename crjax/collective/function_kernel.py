"""The program's own function as a worker's `RowSum`."""

import pickle
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial
from itertools import zip_longest
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from crjax.collective.call_layout import CallLayout, LeafForm, layout_in, restore, structure_text
from crjax.collective.function import UserFunction, is_jitted, result_forms
from crjax.errors import InputError
from crjax.loss.chunks import Chunk, KernelShapes
from crjax.loss.kernel import Kernel
from crjax.loss.layout import Layout
from crjax.loss.recent import Recent
from crjax.protocol.buffers import Pool, Segments, Vector, aligned, combine
from crjax.pytrees import Array, Leaves, PyTree
from crjax.rows.batches import take_unconverted

_ChunkSum = Callable[[Leaves, Array], Leaves]
"""Gets a chunk's rows and their weights, and returns the sum's segments."""


class BoundFunction:
    """On a worker: the function of the `reduce` that is going on, as a kernel calls it.

    A jitted function is compiled together with the packing of its result, as a loss is. Packing in
    Python would cost as much as a quarter of a call.
    """

    def __init__(self, batch_structure: PyTree) -> None:
        self._batch_structure = batch_structure
        self._fn: UserFunction | None = None
        self._own_params: PyTree = None
        self._chunk_sum: tuple[Layout, _ChunkSum] | None = None  # for this `reduce`, in one job
        self._recent: Recent[Any] = Recent()

    @property
    def is_bound(self) -> bool:
        return self._fn is not None

    def bind(self, fn: UserFunction | None, params: PyTree = None) -> None:
        """Take the arguments of a `reduce`, or with None drop them at its end."""
        self._fn, self._own_params, self._chunk_sum = fn, params, None

    def __call__(
        self,
        job_layout: Layout,
        leaves: Leaves,
        step: int,
        batch: Leaves,
        ids: Array,
        weights: Array,
    ) -> Leaves:
        """A `RowSum` whose only leaf is the model's vector. `job_layout` is its result's."""
        if self._chunk_sum is None or self._chunk_sum[0] is not job_layout:
            layout = layout_in(leaves[0])
            params = layout.params_leaves(leaves[0])
            if jitted := self._jitted_sum(layout, job_layout):
                self._chunk_sum = job_layout, partial(jitted, params)
            else:
                self._chunk_sum = job_layout, self._python_sum(layout, job_layout, params)
        return self._chunk_sum[1](batch, weights)

    def _jitted_sum(self, layout: CallLayout, job_layout: Layout) -> Callable[..., Leaves] | None:
        """The function and the packing under one `jit`, or None if that would change anything.

        It is made when a function comes again, since a program may call `jax.jit` in every step.
        """
        is_traceable = (
            is_jitted(self._fn)
            and isinstance(layout.call.params_structure, bytes)
            and all(form.kind != "python" for form in layout.call.params)  # it may be static
            and jax.dtypes.canonicalize_dtype(layout.dtype) == layout.dtype
        )
        if not is_traceable:
            return None
        fn = self._fn
        assert fn

        def traced() -> Any:
            structures = self._params_structure(layout), self._batch_structure
            return jax.jit(partial(_traced_sum, fn, layout, job_layout, structures))

        is_repeated = (fn, layout, job_layout) in self._recent
        jitted = self._recent.get((fn, layout, job_layout), traced)
        return jitted if is_repeated else None

    def _python_sum(self, layout: CallLayout, job_layout: Layout, leaves: Leaves) -> _ChunkSum:
        """The function at these parameters, which are the same for every chunk of a round."""
        fn, call, checked = self._fn, layout.call, set[Hashable]()
        params = self._params_structure(layout).unflatten(restore(call.params, _read_only(leaves)))

        def chunk_sum(batch: Leaves, weights: Array) -> Leaves:
            assert fn is not None
            rows = self._batch_structure.unflatten(_read_only(batch))
            result = fn(params, rows, np.array(weights, call.weights_dtype))
            values, structure = jax.tree.flatten(result)
            if (form := (structure, *map(np.shape, values))) not in checked:
                _check_result(result, layout)
                checked.add(form)
            # A leaf may be sent as it is, and `fn` may fill the same NumPy array again.
            values = [x.copy() if isinstance(x, np.ndarray) else x for x in values]
            return layout.pack_sums([*values, weights.sum()], job_layout, np)

        return chunk_sum

    def _params_structure(self, layout: CallLayout) -> PyTree:
        """Rank 0's, or this rank's own if that cannot be sent and the two look the same."""
        if isinstance(theirs := layout.call.params_structure, bytes):
            return pickle.loads(theirs)
        if structure_text(own := jax.tree.structure(self._own_params)) != theirs:
            raise InputError(
                f"Rank 0's params have the structure {theirs}, which cannot be pickled, and this "
                f"rank's have {structure_text(own)}. Pass params of that structure on every rank."
            )
        return own


class FunctionKernel(Kernel):
    """The `Kernel` for a function that need not be JAX's.

    The rows stay as they were given, and the chunks are added on the host.
    """

    take_rows = staticmethod(take_unconverted)

    def __init__(self, function: BoundFunction, shapes: KernelShapes) -> None:
        super().__init__({}, shapes)
        self._function, self._layout = function, shapes.sum_layout
        self._totals = Pool(self._layout.size, self._layout.dtype)

    def load(self, model: Vector) -> Leaves:
        return self.shapes.model.views(model)  # the function moves them to a device itself

    def run(
        self,
        leaves: Leaves,
        step: int,
        chunks: Iterable[Chunk],
        still_wanted: Callable[[], bool] = lambda: True,
    ) -> Segments | None:
        total: Leaves = []
        out: Leaves = []
        for chunk in chunks:
            if total and not still_wanted():
                return None
            parts = list(map(np.asarray, self._function(self._layout, leaves, step, *chunk)))
            if total:
                out = out or self._split(self._totals.take())
                both = zip(total, parts, out, strict=True)
                parts = [combine([(1, old), (1, new)], into) for old, new, into in both]
            total = parts
        return Segments(total or self._split(np.zeros(self._layout.size, self._layout.dtype)))

    def _split(self, vector: np.ndarray) -> list[np.ndarray]:
        return [vector[segment] for segment in self._layout.segments]

    def place(self, arrays: PyTree) -> PyTree:
        """The arrays at addresses at which a jitted function takes them without a copy."""
        return jax.tree.map(aligned, arrays)


def _traced_sum(
    fn: Callable[..., PyTree],
    layout: CallLayout,
    job_layout: Layout,
    structures: tuple[PyTree, PyTree],
    leaves: Leaves,
    batch: Leaves,
    weights: jax.Array,
) -> Leaves:
    """A chunk's sum, for `jit`. `structures` are those of the parameters and of a batch."""
    params = structures[0].unflatten(map(LeafForm.as_jax_leaf, layout.call.params, leaves))
    dtype = jax.dtypes.canonicalize_dtype(layout.call.weights_dtype)
    result = fn(params, structures[1].unflatten(batch), weights.astype(dtype))
    _check_result(result, layout)
    return layout.pack_sums([*jax.tree.leaves(result), weights.sum()], job_layout, jnp)


def _check_result(result: PyTree, layout: CallLayout) -> None:
    def described(names: Sequence[str], forms: Sequence[LeafForm]) -> list[str]:
        return [f"{name} of shape {form.shape}" for name, form in zip(names, forms, strict=True)]

    here, there = (
        described(*result_forms(result)),
        described(layout.call.sum_names, layout.call.sums),
    )
    for ours, theirs in zip_longest(here, there, fillvalue="no more"):
        if ours != theirs:
            raise InputError(
                f"This rank has {ours}, where rank 0 has {theirs}. Give fn's result one form."
            )


def _read_only(arrays: Leaves) -> Leaves:
    """The same arrays, protected from `fn`, since they are used again or are being passed on."""
    for array in arrays:
        array.setflags(write=False)
    return arrays
