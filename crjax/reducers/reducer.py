"""The interface between the training loop and whatever gives it gradients."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from crjax.gradient.layout import PyTree
from crjax.gradient.objective import Stepper
from crjax.reducers.problem import Problem


class Round(NamedTuple):
    sums: np.ndarray  # what the root decoded; `Problem.means` reads it
    used: tuple[int, ...]  # the workers whose gradients are in it
    metrics: dict[str, Any]  # what else the scheme has to say of it


class Reducer(Protocol):
    """A loop passes its `stepper`, for schemes whose workers apply the update themselves."""

    @property
    def problem(self) -> Problem: ...

    def prepare(self, params: PyTree, state: PyTree = None, stepper: Stepper | None = None) -> None:
        """Compile for parameters of this shape. `reduce` does so by itself where it must."""

    def reduce(
        self, params: PyTree, step: int, state: PyTree = None, stepper: Stepper | None = None
    ) -> Round: ...

    def now(self) -> float:
        """The clock by which rounds are timed."""
