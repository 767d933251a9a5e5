"""Choosing which of a table's columns are features and which is the label."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from crjax.errors import InputError, printable, suggestion
from crjax.files.options import LABEL_NAMES, ReadOptions
from crjax.files.table import ColumnRoles
from crjax.files.tabular import cells
from crjax.files.tabular.column import Column, TableOrigin
from crjax.rows.checks import match_columns
from crjax.rows.parquet import arrow

_INDEX_NAME = re.compile(r"(unnamed: \d+(\.\d+)?)?", re.IGNORECASE)
_SURE_LABEL_NAMES = set(LABEL_NAMES) - {"y"}  # y may as well be a coordinate


@dataclass(frozen=True)
class ColumnSelection:
    """The features and the label that were chosen from a table's columns."""

    inputs: list[Column]
    label: Column
    skipped: int
    """How many columns before column 0 are the index that pandas or R wrote."""
    notes: list[str]
    names: list[str]
    """The names of all the columns from column 0 on."""
    is_held_out: bool
    """Whether these are validation or test rows, whose columns follow the training data's."""

    @property
    def columns(self) -> list[Column]:
        """The columns to read: the features, and then the label."""
        return [*self.inputs, self.label]

    @property
    def roles(self) -> ColumnRoles:
        """The roles of the columns, before any is found to hold text."""
        inputs = [column.name for column in self.inputs]
        return ColumnRoles(self.names, inputs, self.label.name, frozenset(), frozenset())

    def position(self, column: Column) -> int:
        """Where `column` is in the table, counting the skipped columns too."""
        return self.skipped + column.index


def select_columns(
    names: Sequence[str | None], origin: TableOrigin, options: ReadOptions
) -> ColumnSelection:
    """Applies the options `label`, `ignore` and `categorical` to a table's columns.

    A table without a header has None for each name. The columns of held-out rows are matched by
    name with those in `options.like`.
    """
    skipped = next(
        (i for i, name in enumerate(names) if name is None or not _INDEX_NAME.fullmatch(name)),
        len(names),
    )
    columns = [
        Column(
            name or f"column {index}",
            index,
            named=bool(name),
            origin=origin,
            decimal=origin.decimal,
        )
        for index, name in enumerate(names[skipped:])
    ]
    all_names = [column.name for column in columns]
    is_held_out = options.like is not None
    notes = ["unnamed index column left out"] if skipped else []
    for column in columns:
        column.categorical = options.like is not None and column.name in options.like.categorical
    if options.like is not None and all_names != options.like.names:
        *inputs, label = _by_name(columns, options.like, origin)
        return ColumnSelection(inputs, label, skipped, notes, all_names, is_held_out)
    ignored = {_find(columns, key, "ignore").index for key in options.ignore}
    for key in options.categorical:
        _find(columns, key, "categorical").categorical = True
    # Without pandas' metadata, only its name shows that a column is an index. It keeps its number.
    index = {column.index for column in columns if arrow.UNNAMED_INDEX.fullmatch(column.name)}
    kept = [column for column in columns if column.index not in ignored | index]
    if len(kept) < 2:
        raise InputError(f"{origin.name} has no features left beside a label. Check data.ignore.")
    if options.label is None:
        label = _default_label(kept, origin)
    else:
        label = _find(columns, options.label, "label")
    if label.index in ignored:
        raise InputError(f"The label, {label}, is also in data.ignore. Take it out of there.")
    if label.index in index:
        raise InputError(f"The label, {label}, is an index that pandas saved. Name another column.")
    notes += [f"index {columns[number]} left out" for number in sorted(index - ignored)]
    notes += [f"label: {label}", *(f"{columns[number]} ignored" for number in sorted(ignored))]
    inputs = [column for column in kept if column is not label]
    ids = [x for x in inputs if cells.folded(x.name) == "id" and not x.categorical]
    if ids and len(ids) < len(inputs):
        notes += [f"{column} left out as an identifier" for column in ids]
        inputs = [column for column in inputs if column not in ids]
    return ColumnSelection(inputs, label, skipped, notes, all_names, is_held_out)


def _default_label(kept: list[Column], origin: TableOrigin) -> Column:
    """The column whose name says that it is the label, or else the last."""
    named = [column for column in kept if cells.folded(column.name) in _SURE_LABEL_NAMES]
    if len(named) > 1:
        raise InputError(
            f"{origin.name} has {named[0]} and {named[1]}, and either may be the label. Name it "
            f"with data.label={named[0].index}, and leave the other out with data.ignore if it is "
            "no feature."
        )
    return named[0] if named else kept[-1]


def _by_name(columns: list[Column], like: ColumnRoles, origin: TableOrigin) -> list[Column]:
    """The columns that were the training data's features, in that order, and then its label."""
    names = [column.name for column in columns]
    allowed = [*like.names, *filter(arrow.UNNAMED_INDEX.fullmatch, names)]
    needed = [*like.inputs, like.label]
    return [columns[n] for n in match_columns(names, needed, allowed, where=origin.name)]


def _find(columns: list[Column], key: str | int, option: str) -> Column:
    """The column that `key`, the value of `option`, refers to by its name or its index."""
    text, count = str(key).strip(), len(columns)
    found = [column for column in columns if column.name == text] or [
        column for column in columns if cells.folded(column.name) == cells.folded(text)
    ]
    if re.fullmatch(r"-?\d{1,9}", text) and -count <= int(text) < count:
        found += [] if columns[int(text)] in found else [columns[int(text)]]
    if len(found) > 1:
        raise InputError(
            f"data.{option} is '{printable(key)}', which fits more than one column. Count from the "
            f"end instead: {' or '.join(str(column.index - count) for column in found[:5])}."
        )
    if not found:
        names = [printable(column.name) for column in columns if column.named]
        by_index = f"Use an index from 0 to {count - 1}"
        by_index += f", or a name: {printable(', '.join(names), 200)}." if names else "."
        raise InputError(
            f"data.{option} is '{printable(key)}', but there is no such column. "
            f"{suggestion(text, names, by_index)}"
        )
    return found[0]
