"""What a run survives: the options `survive_crashes`, `heal` and `timeout_seconds` as one value."""

import numbers
from typing import NamedTuple, Self

from crjax.errors import InputError, flag
from crjax.host.awake_clock import LEAST_START_SECONDS
from crjax.options import ClusterOptions
from crjax.schemes import Scheme


class FaultPolicy(NamedTuple):
    """What a run does about ranks that are slow, silent or dead."""

    timeout_seconds: float
    """The longest that a round may take."""
    survives_deaths: bool = False
    """Whether a dead worker counts as a straggler. That needs ULFM."""
    heals: bool = False
    """Whether trees are formed over the workers that answer, and lost launches are replaced."""

    @classmethod
    def of(cls, options: ClusterOptions) -> Self:
        seconds, heals = options.timeout_seconds, flag("heal", options.heal)
        if not isinstance(seconds, numbers.Real) or not float(seconds) > 0:
            raise InputError(f"timeout_seconds is {seconds!r}. Use a number above 0.")
        survives_deaths = flag("survive_crashes", options.survive_crashes) or heals
        return cls(min(float(seconds), 1e8), survives_deaths, heals)  # system calls take no more

    @property
    def start_seconds(self) -> float:
        """The longest that the ranks may take to start, or to get ready for a job."""
        return max(self.timeout_seconds, LEAST_START_SECONDS)


def survival_advice(scheme: Scheme, survives_deaths: bool = False) -> str:
    """The options that would have let a run under `scheme` go on, as sentences."""
    sentences = []
    if _can_heal(scheme):
        sentences.append("With heal=true, training goes on after any deaths of workers.")
    if survives_deaths:
        sentences.append("A scheme with more stragglers can cover for more dead workers.")
    elif scheme.stragglers:
        sentences.append(
            "With survive_crashes=true, it goes on while the scheme can cover for dead workers."
        )
    return " ".join(sentences or ["To survive that, use the scheme cr or hr with heal=true."])


def _can_heal(scheme: Scheme) -> bool:
    try:
        scheme.over(scheme.workers)
    except InputError:
        return False
    return True
