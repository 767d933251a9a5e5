"""Artificial stragglers, as a config's `delays` block describes them."""

import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from crjax.errors import InputError
from crjax.simulation.traces import checked_slowdowns, read_trace


class DelayEvent(NamedTuple):
    """A slowdown factor and a pause in seconds, which apply to some ranks in some steps."""

    ranks: frozenset[int]
    steps: range = range(sys.maxsize)
    slowdown: float = 1.0
    pause: float = 0.0


@dataclass(frozen=True)
class Delays:
    """The delays of a job: a random computing time per row, scripted events, and a trace.

    Real ranks sleep for them, and the simulator adds them to its clock.
    """

    events: tuple[DelayEvent, ...] = ()
    shift: float = 0.0  # the paper's a: the minimum seconds per row
    rate: float = math.inf  # its μ: rows per second, for the exponential part
    trace: np.ndarray | None = field(default=None, compare=False)
    """Slowdowns by step and column. It repeats, and inf means no answer in that step."""
    shuffle: bool = False
    """Whether the seed chooses the trace's first step, and each worker's column."""
    path: Path | None = None
    """The trace's file, if it came from one."""
    call_seconds: float = 0.0
    """What each call of the loss takes besides its rows."""
    interruptible: bool = True
    """Whether a worker can give up a call, as it can an injected delay but not a real loss."""

    @property
    def is_scripted(self) -> bool:
        """Whether particular steps have particular stragglers."""
        return bool(self.events) or self.trace is not None

    def for_workers(self, workers: int) -> "Delays":
        """These delays without the trace's unused columns. It raises if they need other ranks."""
        highest = max((rank for event in self.events for rank in event.ranks), default=0)
        if highest > workers:
            raise InputError(
                f"The delays name rank {highest}, but the workers are ranks 1 to {workers}. "
                "Change their ranks, or switch delays off with delays=null."
            )
        if self.trace is None:
            return self
        if self.trace.shape[1] < workers:
            raise InputError(
                f"{self.path or 'delays.slowdowns'} has times for {self.trace.shape[1]} workers, "
                f"and the scheme has {workers}. Use a trace of more workers, or a smaller scheme."
            )
        return self if self.shuffle else replace(self, trace=self.trace[:, :workers])

    def pause(self, rank: int, step: int) -> float:
        """How long `rank` does nothing at all, MPI included, in each round of this step."""
        return sum(x.pause for x in self.events if rank in x.ranks and step in x.steps)

    def slowdowns(self, seed: int, step: int, workers: int) -> np.ndarray:
        """By rank, the factor by which events or the trace change its computing time."""
        factors = np.ones(workers + 1)
        for event in self.events:
            if step in event.steps:
                factors[list(event.ranks)] = computing_seconds(
                    factors[list(event.ranks)], event.slowdown
                )
        if self.trace is not None:
            first, columns = 0, np.arange(workers)
            if self.shuffle:
                random = np.random.default_rng([seed, 11])
                first = int(random.integers(len(self.trace)))
                columns = random.permutation(self.trace.shape[1])[:workers]
            factors[1:] = self.trace[(first + step) % len(self.trace), columns]
        return factors

    @property
    def has_compute_time(self) -> bool:
        """Whether the delays give each row a computing time."""
        return self.shift > 0 or self.rate < math.inf

    def seconds_per_row(self, seed: int, step: int, workers: int) -> np.ndarray:
        """Each rank's seconds per row in this step, the same on real ranks as in the simulator."""
        seconds = np.full(workers + 1, self.shift)
        if self.rate < math.inf:
            draws = np.random.default_rng([seed, 3, step]).standard_exponential(workers + 1)
            with np.errstate(over="ignore"):
                seconds += draws / self.rate
        if self.is_scripted:
            return computing_seconds(seconds, self.slowdowns(seed, step, workers))
        return seconds


def computing_seconds(amounts: ArrayLike, factors: ArrayLike) -> np.ndarray:
    """Their product, where a worker with an infinite factor never finishes even nothing."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.where(np.isinf(factors), np.inf, np.multiply(amounts, factors))


def read_delays(block: Mapping[str, Any] | None, workers: int) -> Delays:
    """Check a `delays` block against a scheme's number of workers, and convert it."""
    return delays_of(block).for_workers(workers)


def delays_of(block: Mapping[str, Any] | None) -> Delays:
    """Check a `delays` block, and convert it."""
    if block is None:
        return Delays()
    from crjax.blocks import validated
    from crjax.simulation import blocks

    match given := blocks.checked_delays(block):
        case blocks.FixedDelays():
            return Delays((DelayEvent(given.ranks, pause=given.seconds),))
        case blocks.ShiftedExponentialDelays():
            return Delays(shift=given.shift, rate=given.rate, call_seconds=given.seconds_per_call)
        case blocks.ScriptedDelays():
            checked = (
                validated(blocks.EventBlock, event, f"delays.events[{index}]")
                for index, event in enumerate(given.events)
            )
            events = (DelayEvent(x.ranks, range(*x.steps), x.slowdown, x.pause) for x in checked)
            return Delays(
                tuple(events), shift=given.seconds_per_row, call_seconds=given.seconds_per_call
            )
        case blocks.TraceDelays():
            path = given.path and given.path.expanduser().absolute()
            trace = read_trace(path) if path else checked_slowdowns(given.slowdowns)
            return Delays(
                shift=given.seconds_per_row,
                trace=trace,
                shuffle=given.shuffle,
                path=path,
                call_seconds=given.seconds_per_call,
            )
    return Delays()
