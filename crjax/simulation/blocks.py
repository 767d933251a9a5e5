"""The keys of the `delays` and `network` blocks, which configs and the Python API share."""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from crjax.blocks import Block, validated
from crjax.errors import InputError, suggestion
from crjax.options import Amount

_EVENT = "{ranks: [7], slowdown: 2}"
Ranks = Annotated[
    frozenset[PositiveInt], Field(description="Give a list of ranks from 1 on, such as [1, 7].")
]


class NetworkBlock(Block):
    """How long messages take in a simulation."""

    message_seconds: Amount = 0.05
    latency_seconds: Amount = 0.0
    downlink_seconds: Amount = 0.0
    control_seconds: Amount = 4e-5  # as experiments/benchmarks/root_cost.py measures it


class EventBlock(Block):
    """One of the `events` of scripted delays."""

    ranks: Ranks
    steps: tuple[NonNegativeInt, NonNegativeInt] = Field(
        (0, sys.maxsize),
        description="Give the first step and the one after the last, such as [40, 60].",
    )
    slowdown: float = Field(1.0, ge=1, description="Use 1 or more: 2 is half speed.")
    pause: Amount = 0.0

    @model_validator(mode="after")
    def _has_effect(self) -> Self:
        if not self.model_fields_set & {"slowdown", "pause"}:
            raise ValueError(f"an event needs ranks, and a slowdown or a pause, as in {_EVENT}")
        if not range(*self.steps):
            raise ValueError("give as steps the first and the one after the last, as in [40, 60]")
        return self


class DelaysBlock(Block):
    """A `delays` block. Each subclass has the keys for one `name`."""

    name: str = "fixed"


class FixedDelays(DelaysBlock):
    ranks: Ranks
    seconds: Amount


class ShiftedExponentialDelays(DelaysBlock):
    shift: Amount
    rate: PositiveFloat
    seconds_per_call: Amount = 0.0


class ScriptedDelays(DelaysBlock):
    seconds_per_row: Amount = 0.0
    seconds_per_call: Amount = 0.0
    events: list[Any] = Field([], description=f"Give a list, such as [{_EVENT}].")


class TraceDelays(DelaysBlock):
    seconds_per_row: Amount = 0.0
    seconds_per_call: Amount = 0.0
    slowdowns: Any = None
    path: Path | None = Field(None, description="Give the path of a CSV file.")
    shuffle: bool = False

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if (self.slowdowns is None) == (self.path is None):
            raise ValueError("a trace needs either delays.slowdowns or delays.path. Give one")
        return self


DELAYS_BLOCKS: dict[str, type[DelaysBlock]] = {
    "none": DelaysBlock,
    "fixed": FixedDelays,
    "shifted_exponential": ShiftedExponentialDelays,
    "scripted": ScriptedDelays,
    "trace": TraceDelays,
}


def delays_kind(block: Mapping[str, Any]) -> type[DelaysBlock]:
    """The class for a block's `name`."""
    name = "fixed" if block.get("name") is None else str(block["name"])
    if name not in DELAYS_BLOCKS:
        raise InputError(f"delays.name {name!r} is unknown. {suggestion(name, DELAYS_BLOCKS)}")
    return DELAYS_BLOCKS[name]


def checked_delays(block: object) -> DelaysBlock:
    """A `delays` block, checked against the keys of its `name`."""
    if not isinstance(block, Mapping):
        return validated(DelaysBlock, block, "delays")
    kind = delays_kind(block)
    for key, value in block.items():
        takers = [name for name, other in DELAYS_BLOCKS.items() if key in other.model_fields]
        if takers and value is not None and key not in kind.model_fields:
            raise InputError(
                f"delays.{key} has no effect with this delays.name. Remove it, or set "
                f"delays.name to {' or '.join(takers)}."
            )
    return validated(kind, dict(block), "delays")
