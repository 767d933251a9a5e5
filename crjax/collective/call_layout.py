"""How the parameters of one `reduce` and its sum lie in the flat vectors of a job.

All calls share one job, whose vectors fit the largest of them, since a new job has to wait for
slow ranks. Each model therefore ends in a description of its own call.
"""

import pickle
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from crjax.errors import InputError
from crjax.loss.layout import Layout
from crjax.protocol.buffers import Segments, Vector
from crjax.protocol.messages import ProgramPosition
from crjax.pytrees import Leaves, PyTree, is_key, plain, plain_leaves

_HOST_KINDS = ("numpy", "python")
_TRAILER_BYTES = 8 * (len(ProgramPosition._fields) + 1)  # a position, and a description's length


class LeafForm(NamedTuple):
    """A leaf of the parameters or of the sum, without its values."""

    shape: tuple[int, ...]
    dtype: np.dtype
    kind: str  # "jax", "numpy", "python", or the name of a PRNG key's implementation

    @classmethod
    def of(cls, leaf: Any, what: str) -> "LeafForm":
        """The form of a leaf of the pytree that messages call `what`."""
        if isinstance(leaf, jax.Array):
            array: Any = plain(leaf)
            return cls(
                array.shape, array.dtype, str(jax.random.key_impl(leaf)) if is_key(leaf) else "jax"
            )
        if (array := np.asarray(leaf)).dtype.kind in "OSUMm":
            raise InputError(f"{what} holds {leaf!r:.60}. Every leaf must be an array or a number.")
        is_python = type(leaf) in (bool, int, float, complex)
        return cls(array.shape, array.dtype, "python" if is_python else "numpy")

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


class Call(NamedTuple):
    """The arguments and the result of a `reduce` on rank 0, without their values."""

    params: tuple[LeafForm, ...]
    params_structure: bytes | str
    """Pickled with its static fields, or as `structure_text` if it cannot be."""
    sums: tuple[LeafForm, ...]
    sum_names: tuple[str, ...]
    weights_dtype: np.dtype


@dataclass(frozen=True, eq=False)
class CallLayout:
    """The layouts of a call in vectors of this dtype. `layout_of` makes one."""

    call: Call
    dtype: np.dtype

    @cached_property
    def model(self) -> Layout:
        """The parameters, and then the header, whose bytes end in the trailer."""
        leaves = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in self.call.params]
        # A power of two, so that a slightly longer description needs no new job.
        header_bytes = 1 << (len(self._description) + _TRAILER_BYTES).bit_length()
        return Layout([*leaves, jax.ShapeDtypeStruct((header_bytes,), np.uint8)], self.dtype)

    @cached_property
    def sum_layout(self) -> Layout:
        """The leaves in the vector's precision, and then the sum of the weights."""
        complex_dtype = np.result_type(self.dtype, np.complex64)
        leaves = [
            jax.ShapeDtypeStruct(x.shape, complex_dtype if x.dtype.kind == "c" else self.dtype)
            for x in self.call.sums
        ]
        return Layout([*leaves, jax.ShapeDtypeStruct((), self.dtype)], self.dtype)

    def pack_model(self, params: PyTree, position: ProgramPosition, job_layout: Layout) -> Segments:
        """The model of this call, as a vector of the job's layout."""
        trailer = np.array([*position, len(self._description)], np.int64).tobytes()
        header = (self._description + trailer).rjust(self.model.leaves[-1].size, b"\0")
        leaves = [*plain_leaves(params), np.frombuffer(header, np.uint8)]
        return Segments(_gathered(leaves, self.model, job_layout, np))

    def pack_sums(self, leaves: Leaves, job_layout: Layout, numpy: ModuleType) -> Leaves:
        """The segments of the job's vector for a result's leaves and the sum of the weights."""
        return _gathered(leaves, self.sum_layout, job_layout, numpy)

    def params_leaves(self, model: np.ndarray) -> Leaves:
        return self.model.views(model)[:-1]

    def sum_leaves(self, sums: np.ndarray) -> Leaves:
        return restore(self.call.sums, self.sum_layout.views(sums)[:-1])

    @cached_property
    def _description(self) -> bytes:
        return pickle.dumps(self.call)


layout_of = lru_cache(maxsize=64)(CallLayout)


def position_in(model: Vector, size: int, dtype: np.dtype) -> ProgramPosition:
    """The call that a model of this size belongs to."""
    trailer = model[size - _TRAILER_BYTES // dtype.itemsize : size]
    return ProgramPosition(*trailer.view(np.int64)[:-1].tolist())


def layout_in(model: np.ndarray) -> CallLayout:
    """The layout that a model describes for itself."""
    data = model.view(np.uint8)
    length = int(data[-8:].view(np.int64)[0])
    return _described(data[-_TRAILER_BYTES - length : -_TRAILER_BYTES].tobytes(), model.dtype)


@lru_cache(maxsize=64)
def _described(description: bytes, dtype: np.dtype) -> CallLayout:
    return layout_of(pickle.loads(description), dtype)


def _gathered(leaves: Leaves, own: Layout, job_layout: Layout, numpy: ModuleType) -> Leaves:
    """`own.gather`, as the segments of the job's vector. The last leaf moves to the end of that."""
    segments = own.gather(leaves, numpy)
    if own.segments == job_layout.segments:
        return segments
    vector, last = numpy.concatenate(segments), own.spans[-1].start
    padding = numpy.zeros(job_layout.size - own.size, job_layout.dtype)
    vector = numpy.concatenate([vector[:last], padding, vector[last:]])
    return [vector[segment] for segment in job_layout.segments]


def pack_structure(structure: PyTree) -> bytes | None:
    """A pytree's structure for another rank, or None if it has a node that cannot be sent."""
    try:
        return pickle.dumps(structure)
    except (pickle.PicklingError, AttributeError, TypeError):
        return None


def structure_text(structure: PyTree) -> str:
    """A pytree's structure with its static fields, in a form that ranks can compare."""
    return re.sub(r" at 0x\w+", "", str(structure))


def float_dtype(dtypes: Sequence[np.dtype]) -> np.dtype:
    """float32 if that is as precise as all the floats among these, and otherwise float64."""
    bits = [jnp.finfo(dtype).bits for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact)]
    return np.dtype(np.float32 if bits and max(bits) <= 32 else np.float64)
