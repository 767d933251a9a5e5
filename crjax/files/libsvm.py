"""The reader of LIBSVM (SVMlight) text, whose lines are `label index:value ...`."""

import io
import re
from typing import TYPE_CHECKING

import numpy as np

from crjax.errors import InputError, printable
from crjax.files import limits
from crjax.files.input_file import InputFile
from crjax.files.missing import handle_missing
from crjax.files.options import ReadOptions
from crjax.files.table import Table, whole_if_possible
from crjax.host.memory import require_memory

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

_START = re.compile(r"\s*([^\s:]+\s+)?(qid:\d+\s+)?\d+:[^\s:]+(\s+\d+:|\s*$|\s*#)")
_SPARSE = "Features are held dense: number them without gaps, or keep fewer."


def is_libsvm(sample: list[str]) -> bool:
    """Whether most of a file's first lines have the form of LIBSVM rows."""
    starts = (line.partition("#")[0].strip()[:200].split() for line in sample)
    rows = [row for row in starts if len(row) > 1]
    return 2 * sum(bool(_START.match(" ".join(row))) for row in rows) > len(rows)


def read_libsvm(source: InputFile, sample: list[str], options: ReadOptions) -> Table:
    """Reads a LIBSVM file whose first lines are `sample`."""
    options.allow_only(("missing", "encoding"), "a LIBSVM file, whose label comes first")
    # The first lines show most files that are too wide, before the slow parse of all of them.
    first_rows, _ = _parse("".join(sample).encode(), source.name)
    limits.require_dense(source.max_lines(), first_rows.shape[1], source.name, _SPARSE)
    require_memory(source.path.stat().st_size, f"The text of {source.name}", "Use fewer rows.")
    sparse, y = _parse(b"".join(source.text_blocks(1 << 22)), source.name)
    rows, width = sparse.shape
    limits.require_dense(rows, width, source.name, _SPARSE)
    base = 0 if 0 in sparse.indices else 1
    x = sparse[:, base:].toarray()

    def locate(row: int, column: int) -> str:
        cell = "the label" if column < 0 else f"index {column + base}"
        return f"{source.name}, row {row} (from 0), {cell}"

    if len(infinite := np.flatnonzero(np.isinf(x).any(axis=1) | np.isinf(y))):
        raise InputError(
            f"{source.name}, row {infinite[0]} (from 0) has an infinite value. Correct it."
        )
    x, y, notes = handle_missing(x, y, options.missing, locate)
    return Table(x, whole_if_possible(y), notes=[f"LIBSVM, indices from {base}", *notes])


def _parse(content: bytes, where: str) -> tuple["csr_matrix", np.ndarray]:
    """The features, with a column for index 0, and the labels. An error names the bad line."""
    from sklearn.datasets import load_svmlight_file

    content = content.replace("\xa0".encode(), b" ")
    file = io.BytesIO(content)
    try:
        return load_svmlight_file(file, zero_based=True)
    except OverflowError:
        cause = "an index is too large"
    except ValueError as error:
        cause = printable(error, 100)
    end = file.tell() - 1  # the parser reads a line at a time, and names none
    line = content.count(b"\n", 0, end) + 1
    text = content[content.rfind(b"\n", 0, end) + 1 : end + 1].decode().strip()
    if labels := re.match(r"\d+(,\d+)+", text):
        raise InputError(
            f"{where}, line {line} has several labels ({printable(labels[0])}), and multi-label "
            "data is not supported. Keep one label a row, with a point for any decimals."
        )
    raise InputError(
        f"{where}, line {line} ('{printable(text, 30)}') is not LIBSVM: {cause}. "
        "Write a numeric label, then index:value pairs with rising indices."
    )
