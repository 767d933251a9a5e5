"""One node's coded gradient: the objective, jitted once and run over a shard in chunks."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from crjax.buffers import Pool, combine
from crjax.gradient.dataset import take
from crjax.gradient.layout import PyTree
from crjax.gradient.objective import Objective


class Chunk(NamedTuple):
    batch: list[Any]
    ids: np.ndarray
    weights: np.ndarray


class Kernel:
    """Computes shards of up to `most_rows` rows, all in chunks of one static shape."""

    def __init__(self, objective: Objective, most_rows: int) -> None:
        self.objective = objective
        chunks = max(1, -(-most_rows // objective.chunk_rows))
        self.rows = max(1, -(-most_rows // chunks))
        if chunks > 1 and self.rows > 16:
            self.rows += -self.rows % 16  # so that every chunk starts on an aligned address
        self._jitted = jax.jit(objective.coded_gradient)
        self._totals = Pool(objective.message.size, objective.dtype)

    def chunks(
        self, data: PyTree, places: np.ndarray, ids: np.ndarray, weights: np.ndarray
    ) -> Iterator[Chunk]:
        """The rows of `data` at `places`, which ascend. `ids` number them in the whole data."""
        for start in range(0, len(places), self.rows):
            index = places[start : start + self.rows]
            padding = (0, self.rows - len(index))
            # Pad with a real row: zeros could make the loss NaN, which a weight of 0 would keep.
            in_place = index[-1] - index[0] + 1 == len(index) == self.rows
            rows = slice(index[0], index[-1] + 1) if in_place else np.pad(index, padding, "edge")
            padded_ids = np.pad(ids[start : start + self.rows], padding, "edge")
            padded = np.pad(weights[start : start + self.rows], padding)
            yield Chunk(
                take(jax.tree.leaves(data), rows),
                padded_ids.astype(np.uint32),
                padded.astype(self.objective.dtype),
            )

    def compile(self, chunk: Chunk) -> None:
        """Compile ahead of the first round, without running the loss."""
        leaves = self.objective.model.views(
            np.empty(self.objective.model.size, self.objective.dtype)
        )
        self._jitted.lower(leaves, np.uint32(0), *chunk).compile()

    def run(
        self,
        model: np.ndarray,
        step: int,
        chunks: Iterable[Chunk],
        still_wanted: Callable[[], bool] = lambda: True,
    ) -> np.ndarray | None:
        """The sum of the chunks' messages, or None if it was not wanted between two of them."""
        leaves = self.objective.model.views(model)
        if jax.default_backend() != "cpu":
            leaves = jax.device_put(leaves)
        total, out = None, None
        for chunk in chunks:
            if total is not None and not still_wanted():
                return None
            message = np.asarray(self._jitted(leaves, np.uint32(step), *chunk))
            if total is None:
                total = message
            else:
                out = self._totals.take() if out is None else out
                total = combine([(1, total), (1, message)], out)
        if total is None:
            return np.zeros(self.objective.message.size, self.objective.dtype)
        return total
