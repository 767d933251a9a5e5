"""Data that is read a few rows at a time, by whichever rank needs them."""

import numbers
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from crjax.errors import BadRow, InputError
from crjax.pytrees import PyTree
from crjax.rows.checks import refuse_masked
from crjax.rows.opening import indexable, refuse_fixed_augmentation
from crjax.rows.store import Store, holds_exactly, spread_rows

READS_DIFFER = (
    "The source gives other values when {part} is read again, so workers would not agree on "
    "it. Draw random changes in the loss, from its `keys` parameter."
)
# The methods that read many rows at once: PyTorch's and Hugging Face's, and Grain's.
_BATCHED_READS = ("__getitems__", "_getitems")
_READ_LOCK = threading.RLock()  # a source may seek in a file that it shares with another
# How many rows are searched for values that do not fit the integers of row 0.
_SEARCHED_ROWS, _SEARCHED_ROWS_IN_MEMORY = 32, 20_000


class _RowForm(NamedTuple):
    """The structure, shapes and dtypes that every row of a source must have."""

    structure: jax.tree_util.PyTreeDef
    leaves: dict[str, np.ndarray]  # of the first row, by their names


class Source:
    """Data that workers read themselves, when a step needs it. Pass it as `data` or `validation`.

    It reads batches from an indexable data set, and checks that all its rows have one form.

    Args:
        rows: anything with `len(rows)` and `rows[i]`, which gives the same pytree of numbers
            whenever it is asked for row i; or a memory map, or a tuple or dict of them; or the
            path of a folder of `.npy` or Parquet files.
        columns: where rows are dicts, the keys to keep.
        split: for a Parquet folder with several splits, the one to read, such as "test". The
            default is the training split, and "all" is every file.

    Examples:
        >>> import crjax
        >>> class Squares:
        ...     def __len__(self):
        ...         return 10**9
        ...     def __getitem__(self, i):
        ...         return {"x": i % 3, "y": (i % 3) ** 2}
        >>> def loss_fn(w, batch):
        ...     return (w * batch["x"] - batch["y"]) ** 2
        >>> data, scheme = crjax.Source(Squares()), crjax.CodedReduce()
        >>> crjax.testing.assert_exact(loss_fn, 1.0, data, scheme, batch_size=24, patterns=2)
    """

    def __init__(
        self, rows: object, columns: Sequence[str] | None = None, *, split: str | None = None
    ) -> None:
        self._keys = [columns] if isinstance(columns, str) else columns and list(columns)
        self._rows = indexable(rows, self._keys, split)
        refuse_fixed_augmentation(rows)
        self._length = len(self._rows)
        self._batch_method = next(
            (name for name in _BATCHED_READS if hasattr(self._rows, name)), None
        )

    def __len__(self) -> int:
        return self._length

    def as_columns(self) -> PyTree:
        """A row's pytree, with a `SourceColumn` in place of each leaf."""
        leaves = enumerate(self.sample)
        return self._form.structure.unflatten([SourceColumn(self, index, x) for index, x in leaves])

    def read(self, rows: np.ndarray) -> list[np.ndarray]:
        """The leaves of the batch with these row numbers, which may repeat and be in any order."""
        if len(rows) == 0:
            return [leaf[:0] for leaf in self.sample]
        if not (rows[1:] > rows[:-1]).all():
            ascending, order = np.unique(rows, return_inverse=True)
            return [leaf[order] for leaf in self.read(ascending)]
        try:
            return self._read_batch(rows.astype(np.int64), self._batch_method)
        except Exception:
            return self._read_singly(rows)

    @cached_property
    def sample(self) -> list[np.ndarray]:
        """The first, middle and last rows, which are pickled with the source.

        Reading them also shows whether the data set's method for many rows can be used, and gives
        an early error if every read gives other values.
        """
        first = self._read_singly(self._sample_rows)
        if self._batch_method and not _are_close(first, self.read(self._sample_rows)):
            self._batch_method = None  # a subclass has overridden only `__getitem__`
        if not _are_close(first, self.read(self._sample_rows)):
            raise InputError(READS_DIFFER.format(part="a row"))
        return first

    def paths(self) -> list[str]:
        """The files that a worker has to be able to read, as far as they are known."""
        return self._rows.paths() if isinstance(self._rows, Store) else []

    @property
    def _sample_rows(self) -> np.ndarray:
        return np.unique([0, self._length // 2, self._length - 1])

    @cached_property
    def _form(self) -> _RowForm:
        """The form of row 0, checked to hold only numbers."""
        try:
            with _READ_LOCK:
                if isinstance(self._rows, Store):
                    row = jax.tree.map(lambda x: x[0, ...], self._rows.read(np.arange(1)))
                else:
                    row = self._rows[0]
            found, structure = jax.tree.flatten_with_path(self._selected(row), _is_list_of_numbers)
            leaves = {f"row{jax.tree_util.keystr(path)}": _copied(x) for path, x in found}
        except Exception as error:
            raise _unreadable(0, error) from error
        for name, leaf in leaves.items():
            if not _is_numeric(leaf):
                raise InputError(
                    f"In the source, {name} is {str(leaf)[:40]!r}, not numbers. Encode it, or "
                    "leave it out with Source(rows, columns=[...])."
                )
        if not leaves:
            raise InputError("Row 0 of the source is empty. Let it be a pytree of arrays.")
        return self._widened(_RowForm(structure, leaves))

    def _widened(self, form: _RowForm) -> _RowForm:
        """`form` with a wider dtype for each integer leaf that cannot hold later rows' values.

        Python writes the first row of [1, 2.5] as an integer. A store knows its own dtypes.
        """
        leaves = dict(form.leaves)
        if isinstance(self._rows, Store) or all(x.dtype.kind not in "biu" for x in leaves.values()):
            return form
        count = _SEARCHED_ROWS_IN_MEMORY if type(self._rows) in (list, tuple) else _SEARCHED_ROWS
        for row in np.union1d(
            self._sample_rows, spread_rows(self._length, blocks=count, block_rows=1)
        ).tolist():
            # A row that cannot be read is reported by the step that needs it.
            with suppress(Exception), _READ_LOCK:
                found = form.structure.flatten_up_to(self._selected(self._rows[row]))
                for (name, like), leaf in zip(leaves.items(), found, strict=True):
                    if like.dtype.kind in "biu" and _needs_wider(np.asarray(leaf), like.dtype):
                        leaves[name] = like.astype(np.result_type(like, np.asarray(leaf)))
        return form._replace(leaves=leaves)

    def _read_singly(self, rows: np.ndarray) -> list[np.ndarray]:
        """Reads one row at a time, so that an error can name the row that caused it."""
        _ = self._form  # a fault in row 0 is reported as such, and not as one of these rows
        found = []
        for row in rows.tolist():
            try:
                found.append(self._read_batch(np.array([row]), None))
            except Exception as error:
                raise _unreadable(row, error) from error
        return [np.concatenate(leaves) for leaves in zip(*found, strict=True)]

    def _read_batch(self, rows: np.ndarray, batch_method: str | None) -> list[np.ndarray]:
        """Reads ascending rows, by the data set's method `batch_method` if one is named."""
        structure, like = self._form
        with _READ_LOCK:
            if isinstance(self._rows, Store):
                leaves = structure.flatten_up_to(self._selected(self._rows.read(rows)))
            else:
                ids = rows.tolist()
                read = (
                    getattr(self._rows, batch_method)(ids)
                    if batch_method
                    else (self._rows[i] for i in ids)
                )
                each = [[*map(_copied, structure.flatten_up_to(self._selected(x)))] for x in read]
                leaves = [*map(np.array, zip(*each, strict=True))]
        return [
            _conformed(leaf, rows=len(rows), name=name, like=first)
            for leaf, (name, first) in zip(leaves, like.items(), strict=True)
        ]

    def _selected(self, row: PyTree) -> PyTree:
        """A row with only the chosen keys. A mapping that JAX does not know becomes a dict."""
        if self._keys:
            return {key: row[key] for key in self._keys}
        is_opaque = isinstance(row, Mapping) and jax.tree_util.all_leaves([row])
        return dict(row) if is_opaque else row


class SourceColumn:
    """Stands for the array that one leaf of all the source's rows would make."""

    def __init__(self, source: Source, index: int, sample: np.ndarray) -> None:
        self.source, self.index = source, index
        self.shape, self.dtype = (len(source), *sample.shape[1:]), sample.dtype

    def __len__(self) -> int:
        return self.shape[0]


def source_of(data: PyTree) -> Source | None:
    """The source whose columns `data` holds, if it is not in memory."""
    return next(
        (leaf.source for leaf in jax.tree.leaves(data) if isinstance(leaf, SourceColumn)), None
    )


def _is_list_of_numbers(node: object) -> bool:
    """Whether `node` is a nested list that stands for an array, as in Hugging Face's rows."""
    if not isinstance(node, list):
        return False
    return all(isinstance(item, numbers.Number | str) or _is_list_of_numbers(item) for item in node)


def _is_numeric(array: np.ndarray) -> bool:
    return array.dtype.kind not in "OSUMm" and not array.dtype.names


def _copied(leaf: object) -> np.ndarray:
    """One leaf of a row. It is copied, since a source may fill one buffer again and again."""
    refuse_masked("A part of it", leaf)
    return np.array(leaf)


def _needs_wider(leaf: np.ndarray, dtype: np.dtype) -> bool:
    return leaf.dtype != dtype and leaf.dtype.kind in "iuf" and not holds_exactly(dtype, leaf)


def _conformed(leaf: np.ndarray, rows: int, name: str, like: np.ndarray) -> np.ndarray:
    """A batch's leaf in the dtype of row 0. It raises if the shape or the values do not fit."""
    if leaf.shape != (rows, *like.shape):
        raise ValueError(f"{name} has the shape {leaf.shape[1:]}, and in row 0 {like.shape}")
    if leaf.dtype == like.dtype:
        return leaf
    if _is_numeric(leaf) and np.iscomplexobj(leaf) <= np.iscomplexobj(like):
        with np.errstate(invalid="ignore"):
            typed = leaf.astype(like.dtype)
        if like.dtype.kind not in "biu" or np.array_equal(typed, leaf):
            return typed
    fix = ". Give it one type in every row, as with float(x)" if _is_numeric(leaf) else ""
    raise ValueError(f"{name} holds {leaf.dtype} values, and in row 0 {like.dtype}{fix}")


def _are_close(first: list[np.ndarray], second: list[np.ndarray]) -> bool:
    """Whether two batches are equal, but for the last digits, which another CPU may round."""
    return all(
        np.allclose(
            a.astype(complex),
            b.astype(complex),
            rtol=1e-6 * (a.dtype.kind in "fc"),
            atol=0,
            equal_nan=True,
        )
        for a, b in zip(first, second, strict=True)
    )


def _unreadable(row: int, error: Exception) -> BadRow:
    return BadRow(
        f"Row {row} of the source cannot be used: {type(error).__name__}: {str(error)[:500]}\n"
        "Every row must be readable, and have the structure, shapes and types of row 0."
    )
