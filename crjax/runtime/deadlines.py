"""The time limits of start-ups and rounds.

A call on a root returns within about a second, with `Waiting` if it has to be repeated. A launch
that is starting has limits of its own, so the time for which it holds up a call does not count.
"""

from collections.abc import Callable
from typing import TypeVar

from crjax.errors import RanksLost, TooManyStragglers, log, name_ranks
from crjax.host.awake_clock import AwakeClock
from crjax.runtime.fault_policy import FaultPolicy
from crjax.runtime.root_calls import Waiting

WARN_SECONDS = 3.0  # between two warnings about a long round
PROGRESS_SECONDS = 10.0  # between two log lines about a long start-up
T = TypeVar("T")


def await_start(call: Callable[[], T | Waiting], policy: FaultPolicy) -> T:
    """Repeat a call of the start-up until it is done."""
    clock, logged = AwakeClock(), 0.0
    while isinstance(answer := call(), Waiting):
        if answer.is_launching:
            clock, logged = AwakeClock(), 0.0
        waited = clock.seconds()
        if waited - logged > PROGRESS_SECONDS:
            logged = waited
            log.info("Still starting: %s", _describe(answer) or "the ranks are loading JAX")
        if waited > policy.start_seconds:
            raise RanksLost(
                f"The ranks did not get ready in time: {_describe(answer) or 'MPI is stuck'}. "
                "`crjax doctor` checks the set-up, and timeout_seconds allows for longer."
            )
    return answer


class RoundTimer:
    """Times one round after another. It warns about a long one, and fails it at the timeout."""

    def __init__(self, policy: FaultPolicy) -> None:
        self._policy, self._last_round = policy, 0.0

    def begin(self, step: int) -> None:
        self._step, self._clock, self._warned = step, AwakeClock(), 0.0

    def check(self, waiting: Waiting) -> None:
        """Call this whenever the round turns out not to be done yet."""
        if waiting.is_launching:
            self.begin(self._step)
        waited = self._clock.seconds()
        cause = _describe(waiting) or "the last answers are just coming in"
        if waited > self._policy.timeout_seconds:
            raise TooManyStragglers(
                f"Step {self._step} is not done after {waited:.0f} s: {cause}. "
                "Raise timeout_seconds, or use a scheme with more stragglers."
            )
        # A round that is about as long as the last one needs no warning.
        if waited > 2 * self._last_round and waited - self._warned > WARN_SECONDS:
            self._warned = waited
            log.warning("Step %d has taken %.0f s: %s.", self._step, waited, cause)

    def end(self) -> None:
        self._last_round = self._clock.seconds()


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
