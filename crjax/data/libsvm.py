"""The reader of LIBSVM (SVMlight) text, whose lines are `label index:value ...`."""

import io
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from crjax.data import limits
from crjax.data.input_file import InputFile
from crjax.data.missing import handle_missing
from crjax.data.options import ReadOptions
from crjax.data.table import Table, whole_if_possible
from crjax.errors import InputError, printable

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

_START = re.compile(r"\s*([^\s:]+\s+)?(qid:\d+\s+)?\d+:[^\s:]+(\s+\d+:|\s*$|\s*#)")
_BLOCK_CHARACTERS = 1 << 22
_SPARSE = "Features are held dense: number them without gaps, or keep fewer."


def is_libsvm(sample: list[str]) -> bool:
    """Whether most of a file's first lines have the form of LIBSVM rows."""
    rows = [row for line in sample if len(row := line.partition("#")[0].strip()[:200].split()) > 1]
    return 2 * sum(bool(_START.match(" ".join(row))) for row in rows) > len(rows)


def read_libsvm(source: InputFile, options: ReadOptions) -> Table:
    options.allow_only(("missing", "encoding"), "a LIBSVM file, whose label comes first")
    max_rows, rows, width = source.max_lines(), 0, 0
    base = 1  # the first index, which is 0 only if some line has that index
    blocks, lines = [], []
    for numbers, texts in _blocks(source):
        sparse, labels = _parse_block(numbers, texts, source.name)
        if sparse.nnz:
            base = min(base, int(sparse.indices.min()))
            if (highest := int(sparse.indices.max())) >= width:
                width = highest + 1
                row = np.searchsorted(sparse.indptr, sparse.indices.argmax(), "right") - 1
                where = f"{source.name}, line {numbers[row]} has index {highest}"
                limits.require_dense(max_rows, width, where, _SPARSE)
        rows += len(labels)
        blocks.append((sparse, labels))
        lines.append(np.array(numbers))
    limits.require_dense(rows, width, source.name, _SPARSE)
    y, line_of = np.concatenate([labels for _, labels in blocks]), np.concatenate(lines)
    x = np.zeros((rows, width - base))
    while blocks:  # from the end, freeing each block once it is copied
        entries = blocks.pop()[0].tocoo()
        rows -= entries.shape[0]
        x[rows + entries.row.astype(int), entries.col - base] = entries.data

    def locate(row: int, column: int) -> str:
        cell = "the label" if column < 0 else f"index {column + base}"
        return f"{source.name}, line {line_of[row]}, {cell}"

    x, y, settled = handle_missing(x, y, options.missing, locate)
    return Table(x, whole_if_possible(y), notes=[f"LIBSVM, indices from {base}", *settled])


def _blocks(source: InputFile) -> Iterator[tuple[list[int], list[str]]]:
    """The lines that hold data, without comments, in blocks: their numbers and their texts."""
    numbers, texts, size = [], [], 0
    for number, line in enumerate(source.lines(), 1):
        if text := line.partition("#")[0].strip():
            numbers.append(number)
            texts.append(text)
            size += len(text)
        if size > _BLOCK_CHARACTERS:
            yield numbers, texts
            numbers, texts, size = [], [], 0
    if texts:
        yield numbers, texts


def _parse(texts: list[str]) -> tuple["csr_matrix", np.ndarray]:
    from sklearn.datasets import load_svmlight_file

    content = "\n".join(texts).replace("\xa0", " ").encode()
    sparse, labels = load_svmlight_file(io.BytesIO(content), zero_based=True)
    if np.isinf(sparse.data).any() or np.isinf(labels).any():
        raise ValueError("a value is infinite")
    return sparse, labels


def _parse_block(
    numbers: list[int], texts: list[str], where: str
) -> tuple["csr_matrix", np.ndarray]:
    """The sparse features and the labels of some lines. An error names the first bad line."""
    try:
        return _parse(texts)
    except (ValueError, OverflowError) as error:
        cause = (
            "an index is too large" if isinstance(error, OverflowError) else printable(error, 100)
        )
    if half := len(texts) // 2:  # the parser names no line, so bisect for it
        _parse_block(numbers[:half], texts[:half], where)
        _parse_block(numbers[half:], texts[half:], where)
    label = texts[0].split()[0]
    if re.fullmatch(r"\d+(,\d+)+", label):
        raise InputError(
            f"{where}, line {numbers[0]} has several labels ({printable(label)}), and multi-label "
            "data is not supported. Keep one label a row, with a point for any decimals."
        )
    raise InputError(
        f"{where}, line {numbers[0]} ('{printable(texts[0], 30)}') is not LIBSVM: {cause}. "
        "Write a numeric label, then index:value pairs with rising indices."
    )
