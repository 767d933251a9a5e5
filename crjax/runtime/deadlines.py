"""Repeats calls on a root, each of which returns within about a second, until they are done."""

from collections.abc import Callable
from typing import TypeVar

from crjax.errors import RanksLost, TooManyStragglers, log, name_ranks
from crjax.host.awake_clock import AwakeClock
from crjax.protocol.buffers import Segments
from crjax.runtime.fault_policy import FaultPolicy
from crjax.runtime.replies import Reduced, Waiting

WARN_SECONDS = 3.0  # between two warnings about a long round
PROGRESS_SECONDS = 10.0  # between two log lines about a long start-up
T = TypeVar("T")


class Deadlines:
    """The time limits of start-ups and rounds. A launch that is starting has limits of its own."""

    def __init__(self, policy: FaultPolicy) -> None:
        self._policy, self._last_round = policy, 0.0

    def await_start(self, call: Callable[[], T | Waiting]) -> T:
        """Repeat a call of the start-up until it is done."""
        clock, logged = AwakeClock(), 0.0
        while isinstance(answer := call(), Waiting):
            if answer.is_launching:
                clock, logged = AwakeClock(), 0.0
            waited = clock.seconds()
            if waited - logged > PROGRESS_SECONDS:
                logged = waited
                log.info("Still starting: %s", _describe(answer) or "the ranks are loading JAX")
            if waited > self._policy.start_seconds:
                raise RanksLost(
                    f"The ranks did not get ready in time: {_describe(answer) or 'MPI is stuck'}. "
                    "`crjax doctor` checks the set-up, and timeout_seconds allows for longer."
                )
        return answer

    def await_round(
        self, reduce: Callable[[Segments | None], Reduced | Waiting], model: Segments, step: int
    ) -> Reduced:
        """Run one round. If too many workers straggle, warn about them, and fail at the timeout.

        `reduce` begins the round when it gets the model, and continues it when it gets None.
        """
        clock, warned = AwakeClock(), 0.0
        usual = self._last_round  # a round as long as the last one needs no warning
        answer = reduce(model)
        while isinstance(answer, Waiting):
            if answer.is_launching:
                clock, warned = AwakeClock(), 0.0
            waited = clock.seconds()
            cause = _describe(answer) or "the last answers are just coming in"
            if waited > self._policy.timeout_seconds:
                raise TooManyStragglers(
                    f"Step {step} is not done after {waited:.0f} s: {cause}. "
                    "Raise timeout_seconds, or use a scheme with more stragglers."
                )
            if waited > 2 * usual and waited - warned > WARN_SECONDS:
                warned = waited
                log.warning("Step %d has taken %.0f s: %s.", step, waited, cause)
            answer = reduce(None)
        self._last_round = clock.seconds()
        return answer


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
