"""Tells whether two processes, or two moments, have the same data, without reading all of it.

Data in files is identified by those files, and any other by a sample of its rows.
"""

import hashlib
import os
import time
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from crjax.errors import BadRow, Disagreement
from crjax.pytrees import Leaves, PyTree, plain_leaves
from crjax.rows.batches import row_bytes, take_unconverted
from crjax.rows.source import READS_DIFFER, source_of

HASHED_BYTES = 1 << 30  # of all files together; beyond this, evenly spread parts of each
SAMPLED_ROWS = 1024
SAMPLED_SECONDS = 1.0  # a source that is slow to read gets a smaller sample
SAME_ROWS_ADVICE = (
    "Keep the same files on every host, and let a row depend on nothing but its number. Python's "
    "hash() of a string differs between processes, and random changes belong in the loss's `keys`."
)
_PART_BYTES = 1 << 20
_ROWS_BESIDE_FILES = 8
_FINGERPRINT_SECONDS = 15.0  # longer, since no later check looks at further rows
_ROWS_AT_A_TIME, _BYTES_AT_A_TIME = 32, 16 << 20
_TOLERANCE = 1e-6  # another CPU may round the last digits of a computed float in another way


class RowSummary(NamedTuple):
    """A few numbers that stand for one row."""

    checksum: int  # of its integers, and of where its floats are not finite
    projections: list[float]  # for each leaf of floats: their sum, with fixed random weights
    sizes: list[float]  # for each such leaf: its norm

    def matches(self, other: "RowSummary", tolerance: float = _TOLERANCE) -> bool:
        numbers = zip(self.projections, other.projections, self.sizes, strict=True)
        is_close = all(abs(ours - theirs) <= tolerance * size for ours, theirs, size in numbers)
        return self.checksum == other.checksum and is_close


RowSummaries = dict[int, RowSummary]
"""By the row's number."""
Fingerprint = dict[str, Any]
"""What a run folder stores to recognize arrays or a source, wherever their files are."""


class _File(NamedTuple):
    """A file as one process has found it."""

    status: tuple[int, ...]  # its size, inode and times, which change with its content
    most_bytes: int  # how much of it goes into the digest
    digest: bytes


@dataclass(frozen=True)
class DataIdentity:
    """What one process has found in the data, for any process to compare its own data with."""

    form: str
    files: dict[str, _File]
    rows: RowSummaries

    @classmethod
    def of(cls, data: PyTree, seconds: float = SAMPLED_SECONDS) -> "DataIdentity":
        """The identity of a pytree of arrays, or of a source's columns."""
        source = source_of(data)
        paths = source.paths() if source else []
        if paths:
            statuses = {path: _status(path) for path in paths}
            share = min(1.0, HASHED_BYTES / max(1, sum(x[0] for x in statuses.values())))
            limits = {path: int(share * status[0]) for path, status in statuses.items()}
            files = {
                path: _File(status, limits[path], _file_digest(path, status, limits[path]))
                for path, status in statuses.items()
            }
            return cls(_form(data), files, rows={})
        return cls(_form(data), files={}, rows=_sample(data, SAMPLED_ROWS, seconds))

    def difference(self, data: PyTree) -> str | None:
        """The part of `data` that is not what this identity describes, or None if there is none."""
        if _form(data) != self.form:
            return f"the shape or type of the data ({_form(data)}, and not {self.form})"
        for path, file in self.files.items():
            status = _status(path)
            if status != file.status and _file_digest(path, status, file.most_bytes) != file.digest:
                return f"the file {path}"
        return differing_row(self.rows, summarize(data, self.rows, all_readable=True))


def identify_source(data: PyTree) -> DataIdentity | None:
    """The identity of a source, which must give the same rows twice. None for data in memory."""
    if not source_of(data):
        return None
    identity = DataIdentity.of(data)
    if part := identity.difference(data):
        raise Disagreement(READS_DIFFER.format(part=part))
    return identity


def fingerprint(tree: PyTree) -> Fingerprint:
    """The fingerprint of a pytree of arrays, or of a source's columns."""
    if not source_of(tree):
        leaves = [np.asarray(leaf) for leaf in plain_leaves(tree)]
        summary = summary_of(_blocks(leaves))
        return {"form": _form(leaves), "sha256": digest(leaves), "summary": summary}
    identity = DataIdentity.of(tree, _FINGERPRINT_SECONDS)
    # The same files give other rows if other columns or another split are read.
    rows = identity.rows or _sample(tree, _ROWS_BESIDE_FILES, _FINGERPRINT_SECONDS)
    files = [file.digest.hex() for file in identity.files.values()]
    return {"form": identity.form, "files": files, "rows": [*rows.items()]}


def has_fingerprint(tree: PyTree, stored: Fingerprint, found: Fingerprint, exact: bool) -> bool:
    """Whether `tree`, whose own fingerprint is `found`, is what `stored` was taken of.

    Unless `exact`, arrays may differ in their rounding. A source's rows always may.
    """
    if stored["form"] != found["form"] or stored.get("files") != found.get("files"):
        return False
    if "rows" in stored:
        rows = {row: RowSummary(*summary) for row, summary in stored["rows"]}
        ours = dict(found["rows"])
        return not differing_row(rows, ours | summarize(tree, rows.keys() - ours.keys()))
    is_close = not exact and found["summary"].matches(RowSummary(*stored["summary"]))
    return is_close or stored["sha256"] == found["sha256"]


def digest(tree: PyTree) -> str:
    """The SHA-256 of all the entries of these arrays."""
    found = hashlib.sha256()
    for block in _blocks(plain_leaves(tree)):
        found.update(block.view("u1").data)
    return found.hexdigest()


def summarize(data: PyTree, ids: Iterable[int], all_readable: bool = False) -> RowSummaries:
    """The summaries of these rows.

    Unless they are known to be `all_readable`, a bad row is left to the step that needs it.
    """
    found: RowSummaries = {}
    rows, columns = np.unique(np.fromiter(ids, np.int64)), jax.tree.leaves(data)
    at_a_time = max(1, _BYTES_AT_A_TIME // max(1, row_bytes(columns)))
    pending = [rows[start : start + at_a_time] for start in range(0, len(rows), at_a_time)]
    for some in pending:
        try:
            leaves = take_unconverted(columns, some)
        except BadRow:
            if all_readable:
                raise
            pending += np.array_split(some, 2) if len(some) > 1 else []
        else:
            found |= {row: summary_of(x[i] for x in leaves) for i, row in enumerate(some.tolist())}
    return found


def differing_row(first: RowSummaries, second: RowSummaries) -> str | None:
    """Names the first row that both have, and that differs."""
    differing = (row for row in first.keys() & second.keys() if not first[row].matches(second[row]))
    row = min(differing, default=None)
    return None if row is None else f"row {row}"


def summary_of(row: Iterable[np.ndarray]) -> RowSummary:
    """The summary of a row with these leaves."""
    checksum, projections, sizes = 0, [], []
    for leaf in map(np.ravel, row):
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            entries = leaf.astype(complex).view(float) if leaf.dtype.kind == "c" else leaf
            finite, factors = np.isfinite(entries), _factors(len(entries))
            entries, leaf = np.where(finite, entries, 0).astype(float), finite
            projections.append(float(factors @ entries))
            sizes.append(float(np.linalg.norm(entries)))
        checksum = zlib.crc32(leaf.tobytes(), checksum)
    return RowSummary(checksum, projections, sizes)


def _sample(data: PyTree, count: int, seconds: float) -> RowSummaries:
    """The summaries of about `count` rows, or of as many as can be read in `seconds`."""
    length, deadline = len(jax.tree.leaves(data)[0]), time.monotonic() + seconds
    # At random, since a regular stride can miss a pattern such as every tenth row.
    drawn = np.random.default_rng(0).choice(length, min(length, count), replace=False)
    ids = [*dict.fromkeys([0, length - 1, *drawn])]
    rows: RowSummaries = {}
    for start in range(0, len(ids), _ROWS_AT_A_TIME):
        rows |= summarize(data, ids[start : start + _ROWS_AT_A_TIME])
        if time.monotonic() > deadline:
            break
    return rows


def _blocks(leaves: Leaves) -> Iterator[np.ndarray]:
    """All the entries, in flat arrays that are small enough to copy."""
    for leaf in map(np.atleast_1d, leaves):
        rows = max(1, _PART_BYTES // max(1, leaf[:1].nbytes))
        for start in range(0, len(leaf), rows):
            yield np.ascontiguousarray(leaf[start : start + rows]).ravel()


@lru_cache(maxsize=16)
def _factors(size: int) -> np.ndarray:
    # NumPy promises the same numbers in all its versions only for this generator.
    return np.random.RandomState(0).uniform(-1, 1, size)


def _form(data: PyTree) -> str:
    return ", ".join(f"{leaf.dtype.name}{list(leaf.shape)}" for leaf in jax.tree.leaves(data))


def _status(path: str) -> tuple[int, ...]:
    found = os.stat(path)
    return found.st_size, found.st_ino, found.st_mtime_ns, found.st_ctime_ns


@lru_cache(maxsize=1 << 16)
def _file_digest(path: str, status: tuple[int, ...], most_bytes: int) -> bytes:
    """The digest of a file with this status: of all of it, or of parts with `most_bytes` in all."""
    size, digest = status[0], hashlib.sha256(str(status[0]).encode())
    part = _PART_BYTES if most_bytes >= size else min(_PART_BYTES, max(4096, most_bytes // 16))
    starts = np.linspace(0, max(0, size - part), max(2, most_bytes // part + 2)).astype(int)
    with open(path, "rb") as file:
        for start in dict.fromkeys(starts.tolist()):
            file.seek(start)
            digest.update(file.read(part))
    return digest.digest()
