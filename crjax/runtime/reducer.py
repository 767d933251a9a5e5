"""The interface between the training loop and whatever gives it gradients."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from crjax.gradient.layout import PyTree
from crjax.gradient.objective import OptimizerStep
from crjax.gradient.problem import Problem


class Round(NamedTuple):
    sums: np.ndarray  # what the root decoded; `Problem.means` reads it
    used: tuple[int, ...]  # the workers whose gradients are in it
    metrics: dict[str, Any]  # what else the scheme has to say of it


class Reducer(Protocol):
    """A loop passes its `optimizer_step`, for schemes whose workers apply the update themselves."""

    @property
    def problem(self) -> Problem: ...

    def prepare(
        self, params: PyTree, state: PyTree = None, optimizer_step: OptimizerStep | None = None
    ) -> None:
        """Compile for parameters of this shape. `reduce` does so by itself where it must."""

    def reduce(
        self,
        params: PyTree,
        step: int,
        state: PyTree = None,
        optimizer_step: OptimizerStep | None = None,
    ) -> Round: ...

    def now(self) -> float:
        """The clock by which rounds are timed."""
