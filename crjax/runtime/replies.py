"""What rank 0 answers to the calls that are made on it."""

from typing import NamedTuple

from crjax.protocol.hedged import Outcome


class Readiness(NamedTuple):
    """A worker's answer to a job."""

    mismatch: tuple[str, int | None] | None = None  # how its code differs from the caller's
    fallback: str | None = None  # why it does without mpi4jax
    proof: bytes | None = None  # with `reproducible`: a digest of its sum over the common group
    own_data: bytes | None = None  # under a launcher: a digest of the data that its script passed


class Failure(NamedTuple):
    """An exception on a worker."""

    text: str  # what follows "Rank 3" in the error message
    machine_cause: str | None = None
    """For an error that one machine may have alone, such as a full disk: which error it is."""
    unusable_kernel: bool = False  # the worker cannot run the kernel that the root compiled


class Draft(NamedTuple):
    """The job that is to come next."""

    generation: int
    channel: int  # on which its tree will be alone


class WorkerStatus(NamedTuple):
    """What the root knows about the health and the progress of the workers."""

    clock: float  # as `RollCall` counts
    dead: set[int]
    silences: dict[int, float]
    untaken: set[int]  # those with a parcel on its way
    answers: dict[int, Readiness]  # to the job that is to come next
    reported: dict[int, int]  # the newest generation that each has answered, even with an error
    failures: dict[int, Failure]  # with `heal`: this job's errors that have a `machine_cause`


class Waiting(NamedTuple):
    """The answer of a call that is not done yet, and should be made again."""

    holdups: dict[int, list[int]]  # for each parent, the ranks that it waits for
    roll: WorkerStatus | None = None


class Reduced(NamedTuple):
    """A finished round. It has a `roll` while heartbeats are on, and once a rank has died."""

    used: list[int]
    outcome: Outcome | None  # with HedgedReduce; it speaks of seats
    roll: WorkerStatus | None
