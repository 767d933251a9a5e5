"""MPI ranks that the runs of one command use one after another."""

from crjax.cli.config.schema import Config
from crjax.gradient.prepared import PreparedProblem
from crjax.gradient.problem import Problem
from crjax.runtime.mpi_reducer import MPIReducer
from crjax.simulation.delays import read_delays

_FIXED_KEYS = {"transport", "timeout_seconds", "survive_crashes", "heal", "hosts", "reproducible"}


class SharedRanks:
    """Keeps the ranks of the last run, for as long as the next one can use them."""

    def __init__(self) -> None:
        self._reducer: MPIReducer | None = None
        self._started_for: object = None

    def reducer(
        self, config: Config, problem: Problem, prepared: PreparedProblem | None = None
    ) -> MPIReducer:
        """A reducer for this problem, with the config's options. It starts no ranks yet."""
        needs = problem.scheme.workers, config.model_dump(include=_FIXED_KEYS)
        if self._reducer and (needs != self._started_for or self._reducer.dead):
            self.close()
        if self._reducer:
            self._reducer.problem = problem
            self._reducer.delays = read_delays(config.delays, problem.scheme.workers)
            return self._reducer
        self._reducer = MPIReducer(
            problem,
            delays=config.delays,
            transport=config.transport,
            timeout_seconds=config.timeout_seconds,
            survive_crashes=config.survive_crashes,
            heal=config.heal,
            hosts=config.hosts,
            prepared=prepared,
        )
        self._started_for = needs
        return self._reducer

    def close(self) -> None:
        """End the ranks, if any were started."""
        reducer, self._reducer = self._reducer, None
        if reducer:
            reducer.close()
