"""The layout of the arguments and the result of the program's own function, and its check."""

import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from crjax.errors import InputError
from crjax.gradient.inputs import is_key, plain, plain_leaves
from crjax.gradient.layout import Layout, Leaves, PyTree
from crjax.gradient.objective import CHUNK_BYTES, FEWEST_CHUNK_ROWS
from crjax.protocol.buffers import Segments, Vector
from crjax.protocol.messages import ProgramPosition

WeightedSum = Callable[[PyTree, PyTree, np.ndarray], PyTree]
"""The program's `fn(params, batch, weights)`."""
SAMPLE_ROWS = 4  # on which rank 0 tries the function
LINEARITY_TOLERANCE = 0.03  # bfloat16 passes, and a misuse of the weights is off by 0.14 or more
_HOST_KINDS = ("numpy", "python")
_POSITION = jax.ShapeDtypeStruct((len(ProgramPosition._fields),), np.dtype(np.int64))


class LeafForm(NamedTuple):
    """A leaf of the parameters or of the sum, without its values."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    kind: str  # "jax", "numpy", "python", or the name of a PRNG key's implementation

    @classmethod
    def of_tree(cls, tree: PyTree, name: str) -> tuple["LeafForm", ...]:
        leaves = jax.tree.leaves_with_path(tree)
        return tuple(cls._of(name + jax.tree_util.keystr(path), leaf) for path, leaf in leaves)

    @classmethod
    def _of(cls, name: str, leaf: Any) -> "LeafForm":
        array: Any = plain(leaf) if isinstance(leaf, jax.Array) else np.asarray(leaf)
        if array.dtype.kind in "OSUMm":
            raise InputError(f"{name} is {leaf!r:.60}. Every leaf must be an array or a number.")
        kind = "python" if type(leaf) in (bool, int, float, complex) else "numpy"
        if isinstance(leaf, jax.Array):
            kind = str(jax.random.key_impl(leaf)) if is_key(leaf) else "jax"
        return cls(name, array.shape, array.dtype, kind)

    def as_jax_leaf(self, array: jax.Array) -> jax.Array:
        """The array, or the PRNG key whose data it is."""
        is_plain = self.kind in (*_HOST_KINDS, "jax")
        return array if is_plain else jax.random.wrap_key_data(array, impl=self.kind)


_to_device = jax.jit(lambda arrays: arrays)  # several times quicker than `jax.device_put`


def restore(forms: Sequence[LeafForm], arrays: Leaves) -> Leaves:
    """The arrays as leaves of these forms."""
    leaves = [x.astype(form.dtype, copy=False) for form, x in zip(forms, arrays, strict=True)]
    for_jax = [x for form, x in zip(forms, leaves, strict=True) if form.kind not in _HOST_KINDS]
    on_device = iter(_to_device(for_jax) if for_jax else ())

    def restored(form: LeafForm, array: np.ndarray) -> Any:
        if form.kind in _HOST_KINDS:
            return array.item() if form.kind == "python" else array[()]
        return form.as_jax_leaf(next(on_device))

    return list(map(restored, forms, leaves))


@dataclass(frozen=True)
class CallLayout:
    """How the parameters of a `reduce` and its sum lie in flat vectors. Rank 0 decides that.

    A model ends in the position of its call, so that no worker takes it for that of another.
    """

    params: tuple[LeafForm, ...]
    sums: tuple[LeafForm, ...]
    weights_dtype: np.dtype
    params_structure: bytes | None = field(compare=False)
    """For the workers that pass None as their parameters."""

    @cached_property
    def dtype(self) -> np.dtype:
        return _float_dtype([leaf.dtype for leaf in self.sums])

    @cached_property
    def model(self) -> Layout:
        leaves = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in self.params]
        return Layout([*leaves, _POSITION], self.dtype)

    @cached_property
    def sum_layout(self) -> Layout:
        """The leaves in the vector's precision, and then the sum of the weights."""
        complex_dtype = np.result_type(self.dtype, np.complex64)
        leaves = [
            jax.ShapeDtypeStruct(
                leaf.shape, complex_dtype if leaf.dtype.kind == "c" else self.dtype
            )
            for leaf in self.sums
        ]
        return Layout([*leaves, jax.ShapeDtypeStruct((), self.dtype)], self.dtype)

    def pack(self, params: PyTree, position: ProgramPosition) -> Segments:
        return Segments(self.model.gather([*plain_leaves(params), position]))

    def position_in(self, model: Vector) -> ProgramPosition:
        return ProgramPosition(*model[self.model.spans[-1]].view(_POSITION.dtype).tolist())

    def sum_leaves(self, sums: np.ndarray) -> Leaves:
        return restore(self.sums, self.sum_layout.views(sums)[:-1])

    def chunk_rows(self, row_shapes: Sequence[jax.ShapeDtypeStruct]) -> int:
        """The rows of one call. As for a loss, a large model needs more to be worth a call."""
        row_bytes = max(64, sum(leaf.size * leaf.dtype.itemsize for leaf in row_shapes))
        wanted = max(CHUNK_BYTES, 16 * self.sum_layout.size * self.dtype.itemsize)
        return max(FEWEST_CHUNK_ROWS, wanted // row_bytes)


def try_function(
    fn: WeightedSum, params: PyTree, sample: PyTree, check: bool
) -> tuple[CallLayout, PyTree]:
    """On rank 0: call `fn` on a few rows, for its layout and the structure of its result."""
    if not callable(fn):
        raise InputError(f"fn is {fn!r:.60}. Pass a function of (params, batch, weights).")
    forms = LeafForm.of_tree(params, "params")
    weights_dtype = _float_dtype([leaf.dtype for leaf in (*forms, *jax.tree.leaves(sample))])

    def call(rows: np.ndarray, factor: float) -> PyTree:
        batch = jax.tree.map(lambda leaf: leaf[rows % len(leaf)], sample)
        result = fn(params, batch, (factor * (1 + rows / 8)).astype(weights_dtype))
        return jax.tree.map(not_reused, result)

    whole = call(rows := np.arange(SAMPLE_ROWS), factor=1)
    sums = LeafForm.of_tree(whole, "fn's result")
    if not sums:
        raise InputError("fn returns no array. Let it return the weighted sums.")
    for leaf in sums:
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            raise InputError(
                f"{leaf.name} holds {leaf.dtype} values, but weights need not be whole numbers. "
                "Return floats, and count rows as weights.sum()."
            )
    if check:
        first, second = np.split(rows, 2)
        _check_linear(sums, whole, [(call(first, 2), 2), (call(second, 4), 4)])
    layout = CallLayout(forms, sums, weights_dtype, pack_structure(jax.tree.structure(params)))
    return layout, jax.tree.structure(whole)


def _check_linear(
    forms: Sequence[LeafForm], whole: PyTree, halves: list[tuple[PyTree, int]]
) -> None:
    """Raise unless the sum over the rows is that of two halves, whose weights were multiplied."""
    totals = [np.asarray(leaf, complex) for leaf in jax.tree.leaves(whole)]
    parts = [
        [np.asarray(x, complex) / factor for x in jax.tree.leaves(half)] for half, factor in halves
    ]
    sizes = [sum(map(np.linalg.norm, leaves)) for leaves in zip(totals, *parts, strict=True)]
    # A leaf that should be zero holds only the rounding errors of the others.
    floor = 1e-4 * max((size for size in sizes if np.isfinite(size)), default=0)
    for form, size, total, first, second in zip(forms, sizes, totals, *parts, strict=True):
        is_alike = total.shape == first.shape == second.shape
        if not is_alike or np.linalg.norm(total - first - second) > LINEARITY_TOLERANCE * max(
            size, floor
        ):
            raise InputError(
                f"{form.name} is not a weighted sum over the rows, so the total would be wrong: "
                f"{SAMPLE_ROWS} rows give another result than their two halves. Multiply each "
                "row's term by its weight, and divide by `count` only on rank 0. If fn draws "
                "random numbers, pass check_loss=False."
            )


def pack_structure(structure: PyTree) -> bytes | None:
    """A pytree's structure for another rank, or None if it has a node that cannot be sent."""
    try:
        return pickle.dumps(structure)
    except Exception:
        return None


def unpack_structure(packed: bytes | None) -> PyTree:
    assert packed
    return pickle.loads(packed)


def not_reused(leaf: Any) -> Any:
    """A leaf may be sent as it is, and `fn` may fill the same NumPy array again."""
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


def _float_dtype(dtypes: Sequence[np.dtype]) -> np.dtype:
    """float32 if that is as precise as all the floats among these, and otherwise float64."""
    bits = [jnp.finfo(dtype).bits for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact)]
    return np.dtype(np.float32 if bits and max(bits) <= 32 else np.float64)
