"""The ranks, real or simulated, that the runs of one command use one after another."""

from crjax.cli.config.schema import Config
from crjax.host import gpus, machine
from crjax.loss.problem import Problem
from crjax.options import ClusterOptions, pick
from crjax.reducers.mpi import MPIReducer
from crjax.reducers.reducer import Reducer
from crjax.simulation.delays import read_delays
from crjax.training.simulated import simulated_reducer


def untimed_reducer(config: Config, problem: Problem) -> Reducer:
    """A simulated reducer for a config of any command, for work in which times do not count."""
    delays = config.delays
    # Real ranks slow down their real computing, so such delays need not give a time for it.
    if delays and delays.get("name") in ("trace", "scripted") and not delays.get("seconds_per_row"):
        delays = delays | {"seconds_per_row": 1e-3}
    return simulated_reducer(problem, ClusterOptions(delays=delays), config.network.model_dump())


class SharedRanks:
    """Keeps the real ranks of the last run, for as long as the next one can use them."""

    def __init__(self, simulate: bool) -> None:
        if machine.world_rank():  # now, since making the model starts JAX
            gpus.take_gpus(machine.host_rank().rank)
        self._simulate = simulate
        self._reducer: MPIReducer | None = None
        self._started_for: object = None

    def reducer(self, config: Config, problem: Problem) -> Reducer:
        """A reducer for this problem, with the config's options. It starts no ranks yet."""
        if self._simulate:
            return simulated_reducer(problem, config, config.network.model_dump())
        return self.real_reducer(config, problem)

    def real_reducer(self, config: Config, problem: Problem) -> MPIReducer:
        fixed = pick(ClusterOptions, dict(config) | {"delays": None})
        needs = problem.scheme.workers, config.reproducible, fixed
        if self._reducer and (needs != self._started_for or self._reducer.dead):
            self.close()
        if self._reducer:
            self._reducer.problem = problem
            self._reducer.delays = read_delays(config.delays, problem.scheme.workers)
        else:
            self._reducer, self._started_for = MPIReducer(problem, config), needs
        return self._reducer

    def close(self) -> None:
        """End the ranks, if any were started."""
        reducer, self._reducer = self._reducer, None
        if reducer:
            reducer.close()
