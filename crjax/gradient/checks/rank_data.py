"""Warns of a script that passes other data on each rank. Only rank 0's data is trained on."""

import hashlib
import warnings
from collections.abc import Mapping

import jax
import numpy as np

from crjax.errors import name_ranks
from crjax.gradient.dataset import as_rows
from crjax.gradient.layout import PyTree
from crjax.gradient.source import source_of

SAMPLED_ROWS = 64


def sample_digest(data: PyTree) -> bytes | None:
    """A digest of the data's shapes and of a few rows, or None if `data` is not a data set."""
    try:
        data, rows = as_rows(data, by_name=True)
    except Exception:  # the other ranks may pass anything, since it is never used
        return None
    if source := source_of(data):
        samples = source.sample
    else:
        spread = np.linspace(0, rows - 1, min(rows, SAMPLED_ROWS)).astype(int)
        samples = [leaf[spread] for leaf in jax.tree.leaves(data)]
    digest = hashlib.sha256(str(rows).encode())
    for sample in samples:
        digest.update(str(sample.shape).encode() + sample.tobytes())
    return digest.digest()


def warn_of_other_data(own: bytes | None, by_rank: Mapping[int, bytes | None]) -> None:
    """Warn if a worker's digest is not rank 0's."""
    if others := [rank for rank, digest in by_rank.items() if digest not in (None, own)]:
        warnings.warn(
            f"The script passed other data on {name_ranks(others)} than on rank 0. Only rank 0's "
            "data is trained on: crjax splits it over the workers itself, and ignores what the "
            "other ranks pass. Pass the whole data set on rank 0, and the same or None elsewhere.",
            stacklevel=2,
        )
