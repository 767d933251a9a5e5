"""Noticing a run that goes on from another's parameters, and so meets its minibatches again."""

import warnings

from crjax.gradient.layout import PyTree
from crjax.training.storage.identity import digest

_ends: set[str] = set()  # of this process's runs, on any cluster


def note_end(params: PyTree, draws: PyTree) -> None:
    """`draws` tells one sequence of minibatches and keys from another."""
    _ends.add(digest((params, draws)))


def warn_if_continued(params: PyTree, draws: PyTree) -> None:
    if _ends and digest((params, draws)) in _ends:
        warnings.warn(
            "These parameters are where an earlier train ended, and this one starts again at "
            "step 0, so the same minibatches and keys come again. Go on from it with "
            "start=result, or give this one another seed.",
            stacklevel=4,
        )
