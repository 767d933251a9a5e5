"""Real gradients in one process, from the workers that a virtual clock says were in time."""

import os
import socket
from typing import Any

import numpy as np

from crjax.gradient.layout import PyTree
from crjax.gradient.objective import OptimizerStep
from crjax.gradient.problem import Problem
from crjax.runtime.local_reducer import LocalReducer
from crjax.runtime.reducer import Round
from crjax.simulation.events import HedgedClock
from crjax.simulation.timing import Clock, TimeModel


class SimulatedReducer:
    transport = "simulated"
    dead: tuple[int, ...] = ()

    def __init__(self, problem: Problem, model: TimeModel) -> None:
        self.problem, self._nodes = problem, LocalReducer(problem)
        self.prepare = self._nodes.prepare
        self._model, self._seconds = model, 0.0
        self._clock: Clock | HedgedClock
        if problem.scheme.hedged:
            sampler = problem.sampler
            self._clock = HedgedClock(problem.scheme, sampler.size, model, sampler.units)
        else:
            rows = np.array([0, *map(len, problem.shards.values())]) * problem.sampler.size
            self._clock = Clock(problem.scheme, rows / problem.sampler.rows, model)

    def reduce(
        self,
        params: PyTree,
        step: int,
        state: PyTree = None,
        optimizer_step: OptimizerStep | None = None,
    ) -> Round:
        if isinstance(self._clock, HedgedClock):
            length, outcome = self._clock.play(step)
            self._seconds += length
            return self._nodes.replay(params, step, state, outcome)
        paces = self._model.seconds_per_row([step], self.problem.scheme.workers)
        (seconds,), (late,) = self._clock.play(paces, step)
        self._seconds += float(seconds)
        return self._nodes.reduce(params, step, state, missing=np.flatnonzero(late).tolist())

    def now(self) -> float:
        return self._seconds

    def describe_ranks(self) -> list[dict[str, Any]]:
        ranks, here = range(self.problem.scheme.workers + 1), (socket.gethostname(), os.getpid())
        return self.problem.describe_ranks(dict.fromkeys(ranks, here))
