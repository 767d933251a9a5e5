"""Digests of a run's data, model and loss, which must stay the same for it to be resumed."""

import hashlib
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from crjax.errors import BadRow
from crjax.gradient.dataset import batch_shapes
from crjax.gradient.inputs import Arguments, Leaves, plain_leaves
from crjax.gradient.layout import PyTree
from crjax.gradient.problem import Problem
from crjax.gradient.source import RowSource, source_of
from crjax.gradient.store import spread_rows
from crjax.training.storage.trace_digest import trace_digest

_BLOCK_BYTES = 16 << 20
_TRACED_ROWS = 8
_SOURCE_BLOCKS, _SOURCE_BLOCK_ROWS = 16, 64
_SOURCE_BLOCK_BYTES = 1 << 20  # large rows make shorter blocks, so that a run starts soon


@dataclass(frozen=True)
class RunIdentity:
    """What a run trains, and on which data. The fields are keys of the manifest."""

    data_sha256: str
    source_sha256: list[str | None] | None
    model: dict[str, Any]
    loss_sha256: str | None

    @classmethod
    def of(cls, data: PyTree, model: dict[str, Any], loss_sha256: str | None) -> "RunIdentity":
        """The identity of a run on this data. `model` is any description that JSON can hold."""
        source = source_of(data)
        blocks = _block_digests(source) if source else None
        return cls(digest(data), source_sha256=blocks, model=model, loss_sha256=loss_sha256)

    def difference(self, manifest: dict[str, Any]) -> str | None:
        """What forbids resuming the run with this manifest. Keys that it lacks are not compared."""
        blocks = zip(manifest.get("source_sha256") or (), self.source_sha256 or (), strict=False)
        other_rows = any(old and new and old != new for old, new in blocks)
        if other_rows or manifest.get("data_sha256", self.data_sha256) != self.data_sha256:
            return "other data"
        return "another model" if manifest.get("model", self.model) != self.model else None

    def has_other_loss(self, manifest: dict[str, Any]) -> bool:
        """Whether both this run and the manifest have a digest of the loss, and the two differ."""
        old, new = manifest.get("loss_sha256"), self.loss_sha256
        return bool(old and new and old != new)


def digest(tree: PyTree) -> str:
    """The SHA-256 of all the entries of these arrays, or of a source's length and a few rows."""
    found, source = hashlib.sha256(), source_of(tree)
    leaves: Leaves = [np.int64(len(source)), *source.sample] if source else plain_leaves(tree)
    for leaf in (np.atleast_1d(leaf) for leaf in leaves):
        rows = max(1, _BLOCK_BYTES // max(1, leaf[:1].nbytes))
        for start in range(0, len(leaf), rows):
            found.update(np.ascontiguousarray(leaf[start : start + rows]).ravel().view("u1").data)
    return found.hexdigest()


def loss_digest(problem: Problem, params: PyTree, state: PyTree) -> str | None:
    """A digest of the operations and constants that give the loss, apart from its aux.

    It is None for a loss that cannot be traced. The run itself then explains why.
    """
    loss = replace(problem.loss, seed=0)  # another seed is not another loss
    rows = loss.group_size or _TRACED_ROWS

    def value(arguments: Arguments, batch: PyTree, step: jax.Array, ids: jax.Array) -> PyTree:
        return loss(arguments, batch, step, ids)[0]

    def shape_of(leaf: jax.typing.ArrayLike) -> jax.ShapeDtypeStruct:
        dtype = leaf.dtype if isinstance(leaf, jax.Array) else jnp.result_type(leaf)
        return jax.ShapeDtypeStruct(np.shape(leaf), dtype)

    try:
        data = problem.arrays_for(params, state).tree
        arguments = jax.tree.map(shape_of, Arguments(params, problem.sent(state), problem.frozen))
        batch = batch_shapes(data, rows)
        return trace_digest(value, (arguments, batch, np.uint32(0), np.zeros(rows, np.uint32)))
    except Exception:
        return None


def _block_digests(source: RowSource) -> list[str | None]:
    """A digest for each of some blocks of rows, which are spread over the source.

    A block with an unreadable row has None, because the run may never need that row.
    """
    row_bytes = max(1, sum(leaf[:1].nbytes for leaf in source.sample))
    block_rows = max(1, min(_SOURCE_BLOCK_ROWS, _SOURCE_BLOCK_BYTES // row_bytes))
    rows = spread_rows(len(source), blocks=_SOURCE_BLOCKS, block_rows=block_rows)
    digests: list[str | None] = []
    for block in np.array_split(rows, min(_SOURCE_BLOCKS, len(rows))):
        try:
            digests.append(digest(source.read(block)))
        except BadRow:
            digests.append(None)
    return digests
