"""Text cells that are plain numbers, converted without a Python object for each."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from crjax.files.tabular import cells

_ENDS_A_NUMBER = np.isin(np.arange(256), list(b"0123456789."))


def packed(texts: pa.StringArray) -> tuple[bytes, np.ndarray]:
    """The bytes of all the cells end to end, and the offsets of the bounds between them."""
    _, offsets, content = texts.buffers()
    bounds = np.frombuffer(offsets, np.int32, len(texts) + 1, 4 * texts.offset)
    return content[bounds[0] : bounds[-1]].to_pybytes(), bounds - bounds[0]


def plain_numbers(texts: pa.StringArray, decimal: str) -> np.ndarray | None:
    """The cells as floats, with NaN where one is missing.

    It returns None if any cell is a word, groups its thousands or has the other decimal mark.
    """
    content, bounds = packed(texts)
    if b" " in content:
        texts = pc.ascii_trim_whitespace(texts)
        content, bounds = packed(texts)
    if not content or (b"," if decimal == "." else b".") in content:
        return None
    content = content.replace(b",", b".") if decimal == "," else content
    ends = bounds[1:]
    filled = _ENDS_A_NUMBER.take(np.frombuffer(content, np.uint8).take(ends - 1))
    filled &= ends > bounds[:-1]
    if not filled.all():
        others = texts.take(np.flatnonzero(~filled)).unique()
        if not all(cells.is_missing(text.as_py()) for text in others):
            return None
    buffers = map(pa.py_buffer, (bounds, content, np.packbits(filled, bitorder="little")))
    try:
        numbers = pa.StringArray.from_buffers(len(texts), *buffers).cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    return numbers.to_numpy(zero_copy_only=False)


def rule_out_other_mark(texts: pa.StringArray, decimal: str) -> bool:
    """Whether any of these plain numbers rules out the other decimal mark."""
    if any(map(cells.shown_mark, texts[:4].to_pylist())):  # seldom is more needed
        return True
    marked = texts.filter(pc.match_substring(texts, decimal))
    doubtful = pc.match_substring_regex(marked, rf"^\s*{cells.AMBIGUOUS.pattern}\s*$")
    return doubtful.false_count > 0
