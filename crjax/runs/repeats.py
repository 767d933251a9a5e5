"""Noticing a run that goes on from another's parameters, and so meets its minibatches again."""

import hashlib
import warnings

import jax
import numpy as np

from crjax.gradient.layout import PyTree

_ends: set[bytes] = set()  # of this process's runs, on any cluster


def note_end(params: PyTree, draws: PyTree) -> None:
    """`draws` tells one sequence of minibatches and keys from another."""
    _ends.add(_digest((params, draws)))


def warn_if_continued(params: PyTree, draws: PyTree) -> None:
    if _ends and _digest((params, draws)) in _ends:
        warnings.warn(
            "These parameters are where an earlier train ended, and this one starts again at "
            "step 0, so the same minibatches and keys come again. Take all the steps in one "
            "call, or give this one another seed.",
            stacklevel=4,
        )


def _digest(tree: PyTree) -> bytes:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        digest.update(np.ascontiguousarray(leaf).reshape(-1).view(np.uint8).data)
    return digest.digest()
