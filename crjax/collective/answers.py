"""What rank 0 answers to the calls that are made on it."""

from typing import NamedTuple

from crjax.protocol.hedged import Outcome


class Readiness(NamedTuple):
    """A worker's answer to a job."""

    objection: tuple[str, int | None] | None = None  # how its code differs from the caller's
    fallback: str | None = None  # why it does without mpi4jax
    proof: bytes | None = None  # with `reproducible`: a digest of its sum over the common group


class Roll(NamedTuple):
    """With `heal`: how the workers stand."""

    clock: float  # as `RollCall` counts
    dead: set[int]
    silences: dict[int, float]
    untaken: set[int]  # those with a parcel on its way
    answers: dict[int, Readiness]  # to the job that is to come next


class Waiting(NamedTuple):
    """The answer of a call that is not done yet, and should be made again."""

    holdups: dict[int, list[int]]  # for each parent, the ranks that it waits for
    roll: Roll | None = None


class Reduced(NamedTuple):
    used: list[int]
    dead: list[int]
    outcome: Outcome | None  # with HedgedReduce; it speaks of seats
    roll: Roll | None
