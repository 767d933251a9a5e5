"""The loss and aux of some rows, from a forward pass at the root."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from crjax.gradient.kernel import Kernel
from crjax.gradient.layout import PyTree
from crjax.gradient.objective import Objective
from crjax.gradient.reference import widened
from crjax.gradient.row_supply import SelectedRows


class Evaluator:
    """Runs an objective's forward pass over up to `most_rows` rows, a chunk at a time."""

    def __init__(self, objective: Objective, most_rows: int) -> None:
        self.objective, self._kernel = objective, Kernel.of(objective, most_rows)
        self.chunk_rows = self._kernel.lengths[0]
        self._sums = jax.jit(lambda *inputs: objective.sums(*inputs)[0])

    def compile(self, leaves: list[Any], data: PyTree) -> None:
        """Compile now, so that no step has to wait for it."""
        for length in self._kernel.lengths + self._kernel.shorts:
            self._sums.lower(leaves, np.uint32(0), *self._kernel.example(data, length)).compile()

    def means(
        self,
        leaves: list[Any],
        step: int,
        data: PyTree,
        parts: Iterable[np.ndarray],
        still_wanted: Callable[[], bool],
    ) -> tuple[Any, PyTree] | None:
        """The mean loss and aux, or None once `still_wanted` returns False.

        `leaves` are the objective's inputs. Each of `parts` numbers rows of `data`, group by group.
        """
        leaves, columns = jax.device_put(leaves), jax.tree.leaves(data)
        total: list[np.ndarray] = []
        row_count = 0
        for rows in parts:
            row_count += len(rows)
            picked = SelectedRows(columns, indices=rows, ids=rows, weights=np.ones(len(rows)))
            for chunk in self._kernel.chunks(picked):
                if not still_wanted():
                    return None
                sums = [*map(widened, self._sums(leaves, np.uint32(step), *chunk))]
                total = [*map(np.add, total, sums)] if total else sums
        with np.errstate(invalid="ignore", divide="ignore"):  # weights may add up to 0
            return self.objective.outputs(total, row_count)
