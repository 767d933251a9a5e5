"""Artificial stragglers, as a config's `delays` block describes them."""

import math
import numbers
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from crjax.errors import InputError, suggestion, whole_number
from crjax.simulation.traces import checked_slowdowns, read_trace

DELAY_KEYS = {
    "none": (),
    "fixed": ("ranks", "seconds"),
    "shifted_exponential": ("shift", "rate"),
    "scripted": ("seconds_per_row", "events"),
    "trace": ("seconds_per_row", "slowdowns", "path", "shuffle"),
}
_EVENT_KEYS = ("ranks", "steps", "slowdown", "pause")
_EXAMPLE = "{ranks: [7], slowdown: 2}"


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

    @property
    def is_scripted(self) -> bool:
        """Whether particular steps have particular stragglers."""
        return bool(self.events) or self.trace is not None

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
    """Check a config's `delays` block against a scheme's number of workers, and convert it."""
    if block is None:
        return Delays()
    if not isinstance(block, Mapping):
        raise InputError(
            f'delays is {block!r}. Pass a dict: {{"name": "fixed", "ranks": [1], "seconds": 0.5}}.'
        )
    name = delay_kind(block)
    for key in sorted(block.keys() - {"name", *DELAY_KEYS[name]}, key=str):
        takers = [kind for kind, keys in DELAY_KEYS.items() if key in keys]
        if not takers:
            raise InputError(f"delays.{key} is unknown. {suggestion(key, DELAY_KEYS[name])}")
        if block[key] is not None:
            raise InputError(
                f"delays.{key} has no effect if delays.name is {name}. Remove it, or set "
                f"delays.name to {' or '.join(takers)}."
            )
    if name == "none":
        return Delays()
    has_time = name in ("scripted", "trace") and block.get("seconds_per_row") is not None
    row_seconds = amount(block, "seconds_per_row") if has_time else 0.0
    if name == "trace":
        return _trace(block, workers, row_seconds)
    if name == "scripted":
        events = [] if block.get("events") is None else block["events"]
        if not isinstance(events, list | tuple):
            raise InputError(f"delays.events is {events!r}. Give a list, such as [{_EXAMPLE}].")
        checked = (_event(x, f"delays.events[{index}]", workers) for index, x in enumerate(events))
        return Delays(tuple(checked), row_seconds)
    for key in DELAY_KEYS[name]:
        if block.get(key) is None:
            raise InputError(f"{name} delays need delays.{key}. Add it.")
    if name == "shifted_exponential":
        if amount(block, "rate") == 0:
            raise InputError("delays.rate is 0, so no worker would ever finish. Use more than 0.")
        return Delays(shift=amount(block, "shift"), rate=amount(block, "rate"))
    return Delays((DelayEvent(_ranks(block, "delays", workers), pause=amount(block, "seconds")),))


def delay_kind(block: Mapping[str, Any]) -> str:
    """The `name` of a `delays` block, which is a key of `DELAY_KEYS`."""
    name = "fixed" if block.get("name") is None else block["name"]
    if not isinstance(name, str) or name not in DELAY_KEYS:
        raise InputError(f"delays.name {name!r} is unknown. {suggestion(name, DELAY_KEYS)}")
    return name


def _trace(block: Mapping[str, Any], workers: int, row_seconds: float) -> Delays:
    slowdowns, path, shuffle = block.get("slowdowns"), block.get("path"), block.get("shuffle")
    if (slowdowns is None) == (path is None):
        raise InputError("trace delays need either delays.slowdowns or delays.path. Give one.")
    if not isinstance(shuffle, bool | np.bool_ | None):
        raise InputError(f"delays.shuffle is {shuffle!r}. Use true or false.")
    if path is None:
        trace = checked_slowdowns(slowdowns, workers, bool(shuffle))
    else:
        trace = read_trace(path, workers, bool(shuffle))
        path = Path(path).expanduser().absolute()
    return Delays(shift=row_seconds, trace=trace, shuffle=bool(shuffle), path=path)


def _event(block: object, where: str, workers: int) -> DelayEvent:
    if not isinstance(block, Mapping):
        raise InputError(f"{where} is {block!r}. Write an event such as {_EXAMPLE}.")
    for key in block.keys() - set(_EVENT_KEYS):
        raise InputError(f"{where}.{key} is unknown. {suggestion(key, _EVENT_KEYS)}")
    given = {key: amount(block, key, where) for key in ("slowdown", "pause") if key in block}
    if "ranks" not in block or not given:
        raise InputError(f"{where} needs ranks, and a slowdown or a pause, as in {_EXAMPLE}.")
    if given.get("slowdown", 1) < 1:
        raise InputError(
            f"{where}.slowdown is {given['slowdown']}. Use 1 or more: 2 is half speed."
        )
    steps = [0, sys.maxsize] if block.get("steps") is None else block["steps"]
    pair = isinstance(steps, list | tuple) and len(steps) == 2
    if not pair or not (span := range(*(whole_number(f"{where}.steps", x, 0) for x in steps))):
        raise InputError(
            f"{where}.steps is {steps!r}. Give the first step and the one after the last, "
            "such as [40, 60]."
        )
    return DelayEvent(_ranks(block, where, workers), span, **given)


def _ranks(block: Mapping[str, Any], where: str, workers: int) -> frozenset[int]:
    if isinstance(block["ranks"], str) or not hasattr(block["ranks"], "__iter__"):
        raise InputError(f"{where}.ranks is {block['ranks']!r}. Give a list, such as [1, 7].")
    ranks = frozenset(whole_number(f"A rank in {where}.ranks", rank, 1) for rank in block["ranks"])
    if ranks and max(ranks) > workers:
        raise InputError(
            f"{where}.ranks names rank {max(ranks)}, but the workers are ranks 1 to {workers}. "
            f"Change {where}.ranks, or switch delays off with delays=null."
        )
    return ranks


def amount(block: Mapping[str, Any], key: str, where: str = "delays") -> float:
    """The value of `key`, which must be a finite number, 0 or more."""
    value = block[key]
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"{where}.{key} is {value!r}. Use a number, 0 or more.")
    return float(value)
