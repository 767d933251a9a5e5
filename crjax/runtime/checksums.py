"""Making sure that arrays which are sent again are still what the other workers were sent.

The root keeps no copy of the caller's arrays, and the caller can change them in place.
"""

import zlib
from collections.abc import Iterable, Sequence

import numpy as np

from crjax.errors import RunError

BLOCK_BYTES = 4096
Rows = np.ndarray | np.flatiter


class Checksums:
    """A CRC-32 for each block of rows of some arrays, which takes a thousandth of their size.

    Args:
        name: the argument that the arrays came from, "data" or "frozen".
        arrays: with None in place of one that cannot change.
    """

    def __init__(self, name: str, arrays: Sequence[Rows | None]) -> None:
        self._name, self._arrays = name, arrays
        self._recorded: dict[int, np.ndarray] | None = None

    def record(self) -> None:
        """Take the checksums, unless that has been done."""
        if self._recorded is None:
            self._recorded = {
                index: _checksums(array, range(-(-len(array) // _block_rows(array))))
                for index, array in enumerate(self._arrays)
                if array is not None
            }

    def check(self, index: int, rows: np.ndarray | slice) -> None:
        """Raise if these rows of array number `index` have changed since `record`."""
        array = self._arrays[index]
        if self._recorded is None or array is None:
            return
        size = _block_rows(array)
        if isinstance(rows, slice):
            blocks = np.arange(rows.start // size, -(-min(rows.stop, len(array)) // size))
        else:
            blocks = np.unique(rows // size)
        if not np.array_equal(_checksums(array, blocks.tolist()), self._recorded[index][blocks]):
            raise RunError(
                f"An array in {self._name} has changed in place since the workers got it. Some "
                "of it has to be sent again now, and the gradient would mix old and new values. "
                f"Pass a copy as {self._name}, or call cluster.use({self._name}=...) after each "
                "change."
            )


def _block_rows(array: Rows) -> int:
    return max(1, BLOCK_BYTES // max(1, array[:1].nbytes))


def _checksums(array: Rows, blocks: Iterable[int]) -> np.ndarray:
    size = _block_rows(array)
    sums = (zlib.crc32(array[block * size : (block + 1) * size].tobytes()) for block in blocks)
    return np.fromiter(sums, np.uint32)
