"""The interface between the training loop and whatever gives it gradients."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from crjax.loss.prepared import PreparedProblem
from crjax.loss.problem import Problem
from crjax.pytrees import PyTree
from crjax.runtime.allreduce_update import OptimizerStep
from crjax.simulation.delays import Delays

Meanwhile = Callable[[PreparedProblem], object]
"""The caller's own compiling, which may be done ahead of time while the workers do theirs."""


class Round(NamedTuple):
    """A finished and checked round, as a `Reducer` gives it to the training step."""

    prepared: PreparedProblem
    """What was computed. `prepared.means(sums)` gives the mean loss, aux and gradient."""
    sums: np.ndarray
    """The sums over the step's rows, as the root decoded them."""
    used: tuple[int, ...]
    """The workers whose gradients are in the sums."""
    metrics: dict[str, Any]
    """The scheme's own entries for the step's metrics."""


class Reducer(Protocol):
    """Computes a problem's gradients, on MPI ranks or on simulated ones."""

    problem: Problem
    """The problem that the next round computes. It may be replaced between rounds."""
    delays: Delays

    @property
    def transport(self) -> str:
        """What moves the gradients, as the manifest records it."""

    @property
    def dead(self) -> tuple[int, ...]:
        """The ranks that have died."""

    @property
    def idle_local_workers(self) -> int:
        """The workers on this machine that hold no model yet."""

    def prepare(
        self,
        params: PyTree,
        state: PyTree = None,
        optimizer: OptimizerStep | None = None,
        meanwhile: Meanwhile | None = None,
    ) -> PreparedProblem:
        """Compile for parameters of these shapes, unless that is done. `reduce` does so too."""

    def reduce(
        self,
        params: PyTree,
        step: int,
        state: PyTree = None,
        optimizer: OptimizerStep | None = None,
    ) -> Round:
        """Run one round over the rows of this step.

        Given the `optimizer`, the real workers of AllReduce apply it themselves if they can, and
        go on to the next step without waiting for its model.
        """

    def describe_ranks(self) -> list[dict[str, Any]]:
        """`Problem.describe_ranks` for the current tree."""

    def now(self) -> float:
        """The time in seconds, on the clock by which rounds are timed."""
