"""Tells whether the caller's arrays are still what the workers were sent.

crjax keeps no copy of those arrays, and the user's program can change them in place.
"""

import zlib
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from typing import cast

import jax
import numpy as np
from jax.typing import ArrayLike

from crjax.errors import RunError

BLOCK_BYTES = 4096
Rows = np.ndarray | np.flatiter


class Checksums:
    """A CRC-32 for each block of rows of some arrays, which takes a thousandth of their size.

    Args:
        name: the argument that the arrays came from, "data" or "frozen".
        flat: whether each entry counts as a row.
    """

    def __init__(self, name: str, leaves: Sequence[ArrayLike], flat: bool = False) -> None:
        self._name, self._leaves, self._is_sent = name, leaves, False
        self._arrays = [_mutable_rows(leaf, flat) for leaf in leaves]
        self.form = [(np.shape(leaf), jax.dtypes.result_type(leaf)) for leaf in leaves]
        """The shapes and dtypes in which the arrays are sent."""

    @cached_property
    def contents(self) -> list[Hashable]:
        """What is equal for arrays with the same values, as they were when it was first read."""
        return [
            id(leaf) if array is None else _checksums(array, _blocks(array)).tobytes()
            for leaf, array in zip(self._leaves, self._arrays, strict=True)
        ]

    def equals(self, other: "Checksums") -> bool:
        return self is other or (self.form == other.form and self.contents == other.contents)

    def note_sent(self) -> None:
        """Take the checksums, with which whatever is sent from now on has to agree."""
        self._is_sent = bool(self.contents)

    def check(self, index: int, rows: np.ndarray | slice) -> None:
        """Raise if these rows of array number `index` have changed since `note_sent`."""
        array = self._arrays[index]
        if not self._is_sent or array is None:
            return
        size = _block_rows(array)
        if isinstance(rows, slice):
            blocks = np.arange(rows.start // size, -(-min(rows.stop, len(array)) // size))
        else:
            blocks = np.unique(rows // size)
        recorded = np.frombuffer(cast(bytes, self.contents[index]), np.uint32)
        if not np.array_equal(_checksums(array, blocks.tolist()), recorded[blocks]):
            raise RunError(
                f"An array in {self._name} has changed in place since the workers got it. Some "
                "of it has to be sent again now, and the gradient would mix old and new values. "
                f"Pass a copy as {self._name}, or call cluster.use({self._name}=...) after each "
                "change."
            )


def _mutable_rows(leaf: ArrayLike, flat: bool) -> Rows | None:
    """A view of the leaf's rows. A JAX array cannot change, and gives None."""
    if isinstance(leaf, jax.Array):
        return None
    array = np.asarray(leaf)
    if not flat:
        return array
    return array.reshape(-1) if array.flags.c_contiguous else array.flat


def _blocks(array: Rows) -> range:
    return range(-(-len(array) // _block_rows(array)))


def _block_rows(array: Rows) -> int:
    return max(1, BLOCK_BYTES // max(1, array[:1].nbytes))


def _checksums(array: Rows, blocks: Iterable[int]) -> np.ndarray:
    size = _block_rows(array)
    sums = (zlib.crc32(array[block * size : (block + 1) * size].tobytes()) for block in blocks)
    return np.fromiter(sums, np.uint32)
