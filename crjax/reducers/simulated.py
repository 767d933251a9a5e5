"""Real gradients in one process, from the workers that a virtual clock says were in time."""

import os
import socket

import numpy as np

from crjax.loss.prepared import PreparedProblem
from crjax.loss.problem import Problem
from crjax.pytrees import PyTree
from crjax.reducers.local import LocalReducer
from crjax.reducers.reducer import Meanwhile, Round
from crjax.runtime.allreduce_update import OptimizerStep
from crjax.simulation.events import EventClock
from crjax.simulation.timing import TimeModel


class SimulatedReducer(LocalReducer):
    """The `Reducer` whose rounds take as long as the time model says."""

    transport = "simulated"
    dead: tuple[int, ...] = ()
    idle_local_workers = 0

    def __init__(self, problem: Problem, model: TimeModel) -> None:
        super().__init__(problem)
        self._model, self.delays, self._seconds = model, model.delays, 0.0
        self._set_clock(problem, [])

    def prepare(
        self,
        params: PyTree,
        state: PyTree = None,
        optimizer: OptimizerStep | None = None,
        meanwhile: Meanwhile | None = None,
    ) -> PreparedProblem:
        prepared = super().prepare(params, state)
        # A callback may have changed either, and the precision of the loss the code.
        new, timed = prepared.problem, self._timed_problem
        lengths = prepared.shapes.lengths if new.scheme.nodes.chooses_routes else []
        same_problem = new.scheme is timed.scheme and new.sampler == timed.sampler
        if not same_problem or lengths != self._lengths:
            self._set_clock(new, lengths)
        return prepared

    def _set_clock(self, problem: Problem, chunk_lengths: list[int]) -> None:
        scheme, sampler, model = problem.scheme, problem.sampler, self._model
        self._timed_problem, self._lengths = problem, chunk_lengths
        held = np.array([0, *map(len, problem.shards.values())])
        shard_rows = held * sampler.size / sampler.rows
        self._clock = EventClock(
            scheme,
            sampler.size,
            model,
            units=sampler.units,
            shard_rows=shard_rows.tolist(),
            chunk_lengths=chunk_lengths,
        )

    def reduce(
        self,
        params: PyTree,
        step: int,
        state: PyTree = None,
        optimizer: OptimizerStep | None = None,
    ) -> Round:
        self.prepare(params, state)
        seconds, result = self._clock.play(step)
        self._seconds += seconds
        if result.summary:
            return self.run_round(params, step, state, summary=result.summary)
        if result.decodings:
            return self.run_round(params, step, state, decodings=result.decodings)
        unused = self.problem.shards.keys() - result.used
        return self.run_round(params, step, state, missing=unused)

    def now(self) -> float:
        return self._seconds

    def describe_ranks(self) -> list[dict[str, object]]:
        ranks, here = range(self.problem.scheme.workers + 1), (socket.gethostname(), os.getpid())
        return self._timed_problem.describe_ranks(dict.fromkeys(ranks, here))
