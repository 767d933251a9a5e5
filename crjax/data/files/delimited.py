"""CSV, TSV and whitespace-separated tables."""

import re
from collections.abc import Iterator
from itertools import islice

import numpy as np

from crjax.data import limits
from crjax.data.files import cells
from crjax.data.files.columns import Column
from crjax.data.files.layout import Layout, Row, find_layout, split
from crjax.data.files.missing import settle_missing
from crjax.data.files.options import Options
from crjax.data.files.source import Source, plain
from crjax.data.table import Table, whole_if_possible
from crjax.errors import InputError, suggestion

_BLOCK_CELLS = 200_000
_INDEX_NAME = re.compile(r"(unnamed: \d+(\.\d+)?)?", re.IGNORECASE)


def read_delimited(source: Source, sample: list[str], options: Options) -> Table:
    layout = find_layout(sample, options, source.name)
    columns, skipped = _columns(layout, options, source.name)
    ignored = {_find(columns, key, "ignore").index for key in options.ignore}
    for key in options.categorical:
        _find(columns, key, "categorical").categorical = True
    kept = [column for column in columns if column.index not in ignored]
    if len(kept) < 2:
        raise InputError(f"{source.name} has no features left beside a label. Check data.ignore.")
    label = kept[-1] if options.label is None else _find(columns, options.label, "label")
    if label.index in ignored:
        raise InputError(f"The label, {label}, is also in data.ignore. Take it out of there.")
    inputs = [column for column in kept if column is not label]
    x, y, lines = _read(source, layout, skipped, inputs, label)

    def locate(row: int, column: int) -> str:
        return f"{source.name}, line {lines[row]}, {label if column < 0 else inputs[column]}"

    notes = [*layout.notes, *["unnamed index column left out"] * bool(skipped), f"label: {label}"]
    notes += [f"{columns[index]} ignored" for index in sorted(ignored)]
    notes += [f"decimal '{c.decimal}' in {c}" for c in kept if c.decimal != layout.decimal]
    if len(x) > 9 and not inputs[0].codes and (np.diff(x[:, 0]) == 1).all():
        notes.append(f"{inputs[0]} only counts the rows (data.ignore leaves it out)")
    text = [position for position, column in enumerate(inputs) if column.codes]
    x, y, settled = settle_missing(x, y, options.missing, locate, set(text))
    x, names = _one_hot(x, inputs, source.name)
    if text:
        notes.append(f"one-hot: {plain(', '.join(inputs[i].name for i in text), 200)}")
    return Table(x, _labels(y, label), notes=notes + settled, feature_names=names)


def _columns(layout: Layout, options: Options, where: str) -> tuple[list[Column], int]:
    """The columns, and how many before them are the index that pandas or R wrote."""
    names = layout.names or [""] * layout.width
    skipped = 0
    while layout.names and skipped < len(names) and _INDEX_NAME.fullmatch(names[skipped]):
        skipped += 1
    declared = options.decimal is not None
    return [
        Column(name or f"column {index}", index, bool(name), where, layout.decimal, declared)
        for index, name in enumerate(names[skipped:])
    ], skipped


def _find(columns: list[Column], key: str | int, option: str) -> Column:
    text, count = str(key).strip(), len(columns)
    found = [column for column in columns if column.name == text] or [
        column for column in columns if cells.folded(column.name) == cells.folded(text)
    ]
    if re.fullmatch(r"-?\d{1,9}", text) and -count <= int(text) < count:
        found += [columns[int(text)]] * (columns[int(text)] not in found)
    if len(found) > 1:
        raise InputError(
            f"data.{option} is '{plain(key)}', which fits more than one column. Count from the "
            f"end instead: {' or '.join(str(column.index - count) for column in found[:5])}."
        )
    if not found:
        names = [plain(column.name) for column in columns if column.named]
        by_index = f"Use an index from 0 to {count - 1}"
        by_index += f", or a name: {plain(', '.join(names), 200)}." if names else "."
        raise InputError(
            f"data.{option} is '{plain(key)}', but there is no such column. "
            f"{suggestion(text, names, by_index)}"
        )
    return found[0]


def _read(
    source: Source, layout: Layout, skipped: int, inputs: list[Column], label: Column
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Features, labels, and the line of each row. Only one block is ever held as text."""
    most = source.most_lines()
    limits.require_dense(most, len(inputs), source.name, "Use fewer rows, or data.ignore.")
    x, y, lines = np.empty((most, len(inputs))), np.empty(most), np.empty(most, int)
    rows, end = _rows(source, layout), 0
    while block := list(islice(rows, max(16, _BLOCK_CELLS // layout.width))):
        start, end = end, end + len(block)
        numbers = [line for line, _ in block]
        texts = list(zip(*(row for _, row in block), strict=False))[skipped:]
        for position, column in enumerate(inputs):
            x[start:end, position] = column.read(texts[column.index], numbers)
        y[start:end], lines[start:end] = label.read(texts[label.index], numbers), numbers
    return x[:end], y[:end], lines[:end]


def _rows(source: Source, layout: Layout) -> Iterator[Row]:
    lines, width = islice(source.lines(), layout.first_line - 1, None), layout.width
    for line, row in split(lines, layout.separator, layout.first_line, source.name):
        if len(row) != width and (len(row) < width or "".join(row[width:]).strip()):
            raise InputError(
                f"{source.name}, line {line} ('{plain(layout.separator.join(row), 30)}') has "
                f"{len(row)} cells, and the table {width}. Correct it, or set data.separator."
            )
        if layout.names and row[-1] == layout.names[-1] and row == layout.names:
            raise InputError(f"{source.name}, line {line} repeats the header. Remove that line.")
        yield line, row


def _one_hot(x: np.ndarray, columns: list[Column], where: str) -> tuple[np.ndarray, list[str]]:
    names: list[str] = []
    sources: list[tuple[int, int | None]] = []  # for each feature: its column, and its code
    for position, column in enumerate(columns):
        if not column.codes:
            names.append(column.name)
            sources.append((position, None))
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
        sources += [(position, column.codes[word]) for word in words]
    if not any(column.codes for column in columns):
        return x, names
    widest = max(columns, key=lambda column: len(column.codes))
    fix = f"One-hot encoding is widest for {widest}: try data.ignore=[{widest.index}]."
    limits.require_dense(len(x), len(names), where, fix)
    encoded = x.take([position for position, _ in sources], axis=1)
    for feature, (_, code) in enumerate(sources):
        if code is not None:
            encoded[:, feature] = encoded[:, feature] == code
    return encoded, names


def _labels(y: np.ndarray, label: Column) -> np.ndarray:
    if not label.codes:
        return whole_if_possible(y)
    # NumPy pads every text to the longest.
    size = 4 * max(map(len, label.codes)) * max(len(y), len(label.codes))
    limits.require_memory(size, f"As labels, the texts of {label}", "Check data.label.")
    return np.array(list(label.codes))[y.astype(int)]
