"""The caller's handle on its ranks, however they were started, with a deadline on every wait."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from crjax.errors import InputError, RanksLost, TooManyStragglers, log, name_ranks
from crjax.host import machine
from crjax.host.awake_clock import AwakeClock
from crjax.protocol.buffers import Segments
from crjax.runtime.launch.mpiexec import NEEDS_ULFM, check_fault_tolerance, check_memory
from crjax.runtime.launch.self_started import StartedRanks
from crjax.runtime.launch.shutdown import MIN_START_SECONDS
from crjax.runtime.launch.under_mpirun import LauncherRanks, launcher_ranks
from crjax.runtime.replies import Reduced, Waiting
from crjax.runtime.root import Root

WARN_SECONDS = 3.0  # between two warnings about a long round
PROGRESS_SECONDS = 10.0  # between two log lines about a long start-up
T = TypeVar("T")


class RankOptions(NamedTuple):
    """The options of `Cluster` that say what its ranks survive."""

    timeout_seconds: float
    survive_crashes: bool
    heal: bool


def check_ranks(workers: int, survive_crashes: bool, shard_bytes: int = 0) -> None:
    """Check that the launcher, or else this machine, can provide these workers and a root."""
    if (world := machine.world_rank()) is None:
        check_memory(workers + 1, shard_bytes)
        if survive_crashes:
            check_fault_tolerance()
    elif world.size != workers + 1:
        raise InputError(
            f"The launcher started {world.size} ranks, but the scheme has {workers} workers and "
            f"a root. Use `mpirun -n {workers + 1}`, or leave mpirun out."
        )
    elif survive_crashes and machine.launcher() == machine.HYDRA:
        raise InputError(NEEDS_ULFM.format("the launcher belongs to MPICH or an MPI based on it"))
    elif survive_crashes and not machine.ulfm_enabled():
        raise InputError(
            "survive_crashes and heal need the launcher's help. Use `mpirun --with-ft ulfm`."
        )


class Deadlines:
    """Repeats calls on a root, each of which returns within about a second, until they are done."""

    def __init__(self, timeout_seconds: float) -> None:
        self._timeout, self._last_round = timeout_seconds, 0.0

    def await_start(self, call: Callable[[], T | Waiting]) -> T:
        """Repeat a call of the start-up until it is done."""
        clock, logged = AwakeClock(), 0.0
        while isinstance(answer := call(), Waiting):
            waited = clock.seconds()
            if waited - logged > PROGRESS_SECONDS:
                logged = waited
                log.info("Still starting: %s", _describe(answer) or "the ranks are loading JAX")
            if waited > max(self._timeout, MIN_START_SECONDS):
                raise RanksLost(
                    f"The ranks did not get ready in time: {_describe(answer) or 'MPI is stuck'}. "
                    "`crjax doctor` checks the set-up, and timeout_seconds allows for longer."
                )
        return answer

    def await_round(
        self,
        reduce: Callable[..., Reduced | Waiting],
        model: Segments,
        step: int,
        evaluation_only: bool,
        out: np.ndarray,
    ) -> Reduced:
        """Run one round. If too many workers straggle, warn about them, and fail at the timeout."""
        clock, warned = AwakeClock(), 0.0
        usual = self._last_round  # a round as long as the last one needs no warning
        answer = reduce(model, step, evaluation_only, out)
        while isinstance(answer, Waiting):
            if answer.is_launching:  # that has deadlines of its own
                clock, warned = AwakeClock(), 0.0
            waited = clock.seconds()
            cause = _describe(answer) or "the last answers are just coming in"
            if waited > self._timeout:
                raise TooManyStragglers(
                    f"Step {step} is not done after {waited:.0f} s: {cause}. "
                    f"{self._timeout_advice()}"
                )
            if waited > 2 * usual and waited - warned > WARN_SECONDS:
                warned = waited
                log.warning("Step %d has taken %.0f s: %s.", step, waited, cause)
            answer = reduce(None, step, evaluation_only, out)
        self._last_round = clock.seconds()
        return answer

    def _timeout_advice(self) -> str:
        return "Raise timeout_seconds, or use a scheme with more stragglers."


class RankGroup(Deadlines):
    """The ranks of one cluster: those of the launcher if there is one, or else self-started ones.

    Creating the group starts the ranks, but does not wait for them.
    """

    def __init__(self, workers: int, options: RankOptions) -> None:
        super().__init__(options.timeout_seconds)
        self._heal = options.heal
        self.processes: dict[int, tuple[str, int]] = {}
        """After `connect`: each rank's host and process id."""
        self._owner: LauncherRanks | StartedRanks
        if machine.world_rank() is None:
            log.info("Starting %d ranks", workers + 1)
            self._owner = StartedRanks(workers + 1, **options._asdict())
        else:
            self._owner = launcher_ranks(options.timeout_seconds)
            self._owner.acquire()
        self.root: Root | StartedRanks = self._owner.root

    def connect(self) -> None:
        """Wait until the ranks have started."""
        if not self.processes:
            self.await_start(partial(self.root.open, self._heal))
        self.processes = self.await_start(self.root.processes)

    def close(self, reusable: bool = True) -> None:
        """End self-started ranks, or release the launcher's for the next cluster."""
        self._owner.close(reusable)


def _describe(waiting: Waiting) -> str:
    """Say which ranks each parent is waiting for, from the root down."""
    parents, clauses = [0], []
    for parent in parents:
        if ranks := waiting.awaited.get(parent):
            clauses.append(
                f"{f'rank {parent}' if parent else 'the root'} waits for {name_ranks(ranks)}"
            )
            parents += ranks
    return "; ".join(clauses)
