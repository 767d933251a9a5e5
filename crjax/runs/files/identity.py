"""What must stay the same for a run to go on where another stopped."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from crjax.coding.minibatch import Sampler
from crjax.gradient.inputs import plain_leaves
from crjax.gradient.layout import PyTree
from crjax.gradient.source import source_of
from crjax.runs.files.folder import read_manifest

EpochOrder = dict[str, Any] | None
_BLOCK_BYTES = 16 << 20


def digest(tree: PyTree) -> str:
    """Of all the entries of these arrays; of a source, its length and a few rows."""
    found, source = hashlib.sha256(), source_of(tree)
    leaves: list[Any] = [np.int64(len(source)), *source.sample] if source else plain_leaves(tree)
    for leaf in (np.atleast_1d(leaf) for leaf in leaves):
        rows = max(1, _BLOCK_BYTES // max(1, leaf[:1].nbytes))
        for start in range(0, len(leaf), rows):
            found.update(np.ascontiguousarray(leaf[start : start + rows]).ravel().view("u1").data)
    return found.hexdigest()


def epoch_order(sampler: Sampler) -> EpochOrder:
    """All that decides which rows an epoch has yet to take."""
    if not sampler.epochs:
        return None
    order = {"rows": sampler.rows, "batch_size": sampler.size, "seed": sampler.seed}
    return order | {"group_size": getattr(sampler, "group_size", None)}


def stored_order(*folders: Path | None) -> EpochOrder:
    """That of the first of these folders which holds a run."""
    for folder in filter(None, folders):
        if (folder / "manifest.json").exists():
            return read_manifest(folder).get("epoch_order")
    return None


def broken_epoch(earlier: EpochOrder, sampler: Sampler, step: int) -> str | None:
    """Why going on at `step` would not take each row once in that step's epoch."""
    order = epoch_order(sampler)
    if order is None or order == earlier or step % sampler.epoch_steps == 0:
        return None
    changes = [f"{key}={old}" for key, old in (earlier or {}).items() if old != order[key]]
    return (
        f"Step {step} is in the middle of an epoch, and the run so far had "
        f"{', '.join(changes) or 'sampling=random'}, so that epoch would not take each row once. "
        "Keep it as it was, or go on with sampling=random."
    )
