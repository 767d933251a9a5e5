"""Joining blocks of cells into one table, with missing cells handled and text one-hot encoded."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate

import numpy as np
import pyarrow as pa

from crjax.errors import InputError, printable
from crjax.files import limits
from crjax.files.missing import handle_missing
from crjax.files.table import Table, whole_if_possible
from crjax.files.tabular import cells
from crjax.files.tabular.column import Column
from crjax.files.tabular.selection import ColumnSelection
from crjax.files.threads import map_ahead
from crjax.host.memory import require_memory

_CACHED_CELLS = 200_000
_IDENTIFIER = re.compile(r".*[a-z](Id|ID)|(?i:(.*[ _.-])?(id|index|idx|row|no|nr)\.?)")
_TOTALS = ("total", "totals", "grand total", "sum")
CellBlock = tuple[Sequence[pa.Array] | Mapping[int, pa.Array], np.ndarray]
"""Some rows: their cells by the column's position in the table, and each row's line or number."""


def assemble(
    blocks: Iterable[CellBlock],
    max_rows: int,
    chosen: ColumnSelection,
    missing: str,
    notes: list[str],
) -> Table:
    """Builds a table from all its blocks.

    Args:
        blocks: the cells, a block of rows at a time.
        max_rows: an upper bound on the number of rows, by which the arrays are allocated.
        chosen: the columns to read.
        missing: "error", "drop" or "fill".
        notes: the reader's own notes, which come first in the table's.
    """
    inputs, label, origin = chosen.inputs, chosen.label, chosen.label.origin
    x, y, lines = _gather(blocks, max_rows, chosen)
    owners = [column for column in inputs for _ in range(column.width)]

    def locate(row: int, position: int) -> str:
        return f"{origin.at(lines[row])}, {label if position < 0 else owners[position]}"

    if not chosen.is_held_out:
        _refuse_identifiers(x, owners)
    if origin.delimited and _ends_in_totals([*x.T, y], [*owners, label]):
        raise InputError(
            f"{origin.at(lines[-1])} seems to hold the totals of the rows above it. Remove that "
            "line, or if it is data, move it up."
        )
    notes = notes + chosen.notes
    kept = sorted([*inputs, label], key=lambda column: column.index)
    notes += [f"decimal '{c.decimal}' in {c}" for c in kept if c.decimal != origin.decimal]
    if len(x) > 9 and not inputs[0].codes and (np.diff(x[:, 0]) == 1).all():
        notes.append(f"{inputs[0]} only counts the rows (data.ignore leaves it out)")
    text = [position for position, column in enumerate(owners) if column.codes]
    x, y, missing_notes = handle_missing(x, y, missing, locate, set(text))
    x, names = _one_hot(x, inputs, origin.name)
    if text:
        notes.append(f"one-hot: {printable(', '.join(owners[i].name for i in text), 200)}")
    texts = [column for column in inputs if column.codes]
    roles = replace(
        chosen.roles,
        categorical=frozenset(column.name for column in kept if column.codes),
        one_hot=frozenset(f"{column.name}={word}" for column in texts for word in column.codes),
    )
    return Table(
        x, _labels(y, label), notes=notes + missing_notes, feature_names=names, columns=roles
    )


def _gather(
    blocks: Iterable[CellBlock], max_rows: int, chosen: ColumnSelection
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The features, the labels and each row's line. Only one block is held as cells at a time."""
    width, where = sum(column.width for column in chosen.inputs), chosen.label.origin.name
    limits.require_dense(max_rows, width, where, "Use fewer rows, or data.ignore.")
    x, y, lines = np.empty((max_rows, width)), np.empty(max_rows), np.empty(max_rows, int)
    end = 0
    for arrays, numbers in blocks:
        start, end = end, end + len(numbers)
        *features, labels = (
            column.read(arrays[chosen.position(column)], numbers) for column in chosen.columns
        )
        if not start and any(column.codes for column in chosen.inputs):
            x = x.reshape(width, max_rows).T  # quicker to fill; `_one_hot` restores row order
        if x.flags.f_contiguous:
            np.concatenate(list(map(np.atleast_2d, features)), out=x[start:end].T)
        else:  # one transposition is much quicker than a strided write for each column
            x[start:end] = np.vstack(features).T
        y[start:end], lines[start:end] = labels, numbers
    return x[:end], y[:end], lines[:end]


def _refuse_identifiers(x: np.ndarray, owners: list[Column]) -> None:
    """Raises for a column that is named like an identifier, and has another number in each row.

    In a sorted table, a model could tell the label from it.
    """
    for values, column in zip(x.T, owners, strict=True):
        if len(x) < 10 or column.codes or column.length or not _IDENTIFIER.fullmatch(column.name):
            continue
        if (values % 1 == 0).all() and len(np.unique(values)) == len(values):
            raise column.unusable("seems to identify the rows. Rename it if it is a feature")


def _ends_in_totals(columns: list[np.ndarray], owners: list[Column]) -> bool:
    """Whether the last row has a word such as Total, or the sum of each column of numbers."""
    numeric = []
    for values, column in zip(columns, owners, strict=True):
        totals = [code for word, code in column.codes.items() if cells.folded(word) in _TOTALS]
        if len(values) > 1 and values[-1] in totals and values[-1] not in values[:-1]:
            return True
        if not column.codes:
            numeric.append(values)
    # In fewer rows or columns, it could be so by chance.
    if len(numeric) < 2 or len(numeric[0]) < 4:
        return False
    are_sums = all(np.isclose(x[-1], np.nansum(x[:-1]), rtol=1e-3) for x in numeric)
    return are_sums and any((x[-1] > x[:-1]).all() for x in numeric)


def _one_hot(x: np.ndarray, columns: list[Column], where: str) -> tuple[np.ndarray, list[str]]:
    """`x` with each text column replaced by one feature for each word, and the features' names."""
    names: list[str] = []
    texts: list[tuple[int, list[int]]] = []  # for each text column: its position, and its codes
    starts = accumulate((column.width for column in columns), initial=0)
    for position, column in zip(starts, columns, strict=False):
        if not column.codes:
            names += [f"{column.name}[{item}]" for item in range(column.length)] or [column.name]
            continue
        present = set(np.unique(x[:, position]).tolist())  # dropped rows may take values along
        words = sorted(word for word, code in column.codes.items() if code in present)
        if len(words) > max(20, len(x) / 2) and not column.categorical:
            raise InputError(
                f"{where}, {column} has {len(words)} different texts in {len(x)} rows, like an "
                f"identifier. Leave it out with data.ignore=[{column.index}], or one-hot encode "
                f"it anyway with data.categorical=[{column.index}]."
            )
        names += [f"{column.name}={word}" for word in words]
        texts.append((position, [column.codes[word] for word in words]))
    if not texts:
        return x, names
    widest = max(columns, key=lambda column: len(column.codes))
    fix = f"One-hot encoding is widest for {widest}: try data.ignore=[{widest.index}]."
    limits.require_dense(len(x), len(names), where, fix)
    encoded = np.empty((len(x), len(names)))

    def encode(rows: slice) -> None:
        source, target, done = x[rows], encoded[rows], 0
        for position, codes in texts:
            numbers, hot, target = np.hsplit(target, np.cumsum([position - done, len(codes)]))
            numbers[:], done = source[:, done:position], position + 1
            np.equal(source[:, position, None], codes, out=hot)
        target[:] = source[:, done:]

    step = max(16, _CACHED_CELLS // len(names))
    list(map_ahead(encode, (slice(start, start + step) for start in range(0, len(x), step))))
    return encoded, names


def _labels(y: np.ndarray, label: Column) -> np.ndarray:
    """The labels as the table had them: numbers, or the words that the codes stand for."""
    if not label.codes:
        return whole_if_possible(y)
    # NumPy pads every text to the longest.
    size = 4 * max(map(len, label.codes)) * max(len(y), len(label.codes))
    require_memory(size, f"As labels, the texts of {label}", "Check data.label.")
    return np.array(list(label.codes))[y.astype(int)]
