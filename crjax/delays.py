"""Injected stragglers."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from crjax.errors import InputError, suggestion, whole_number

_KEYS = {"none": (), "fixed": ("ranks", "seconds"), "shifted_exponential": ("shift", "rate")}


@dataclass(frozen=True)
class Delays:
    ranks: frozenset[int] = frozenset()
    seconds: float = 0.0
    shift: float = 0.0  # the paper's a: the least seconds a row takes
    rate: float = math.inf  # its μ: rows a second, for the random part

    def pause(self, rank: int) -> float:
        """How long `rank` does nothing at all, MPI included, in every round."""
        return self.seconds if rank in self.ranks else 0.0

    @property
    def slow(self) -> bool:
        return self.shift > 0 or self.rate < math.inf

    def seconds_per_row(self, seed: int, step: int, workers: int) -> np.ndarray:
        """Every rank's pace in this step: the same on real ranks as in the simulator."""
        draws = np.random.default_rng([seed, 3, step]).standard_exponential(workers + 1)
        return self.shift + draws / self.rate


def read_delays(block: Mapping[str, Any] | None, workers: int) -> Delays:
    """Check a config's `delays` block against a scheme's number of workers."""
    if block is None:
        return Delays()
    if not isinstance(block, Mapping):
        raise InputError(
            f'delays is {block!r}. Pass a dict: {{"name": "fixed", "ranks": [1], "seconds": 0.5}}.'
        )
    name = block.get("name", "fixed")
    if name not in _KEYS:
        raise InputError(f"delays.name {name!r} is unknown. {suggestion(name, _KEYS)}")
    if name == "none":
        return Delays()
    known = [key for keys in _KEYS.values() for key in keys]
    for key in block.keys() - {"name", *known}:
        raise InputError(f"delays.{key} is unknown. {suggestion(key, _KEYS[name])}")
    for key in _KEYS[name]:
        if block.get(key) is None:
            raise InputError(f"{name} delays need delays.{key}. Add it.")
    if name == "shifted_exponential":
        if _amount(block, "rate") == 0:
            raise InputError("delays.rate is 0, so no worker would ever finish. Use more than 0.")
        return Delays(shift=_amount(block, "shift"), rate=_amount(block, "rate"))
    if isinstance(block["ranks"], str) or not hasattr(block["ranks"], "__iter__"):
        raise InputError(f"delays.ranks is {block['ranks']!r}. Give a list, such as [1, 7].")
    ranks = frozenset(whole_number("A rank in delays.ranks", rank, 1) for rank in block["ranks"])
    if ranks and max(ranks) > workers:
        raise InputError(
            f"delays.ranks names rank {max(ranks)}, but the workers are ranks 1 to {workers}. "
            "Change delays.ranks, or switch delays off with delays=null."
        )
    return Delays(ranks, _amount(block, "seconds"))


def _amount(block: Mapping[str, Any], key: str) -> float:
    value = block[key]
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"delays.{key} is {value!r}. Use a number, 0 or more.")
    return float(value)
