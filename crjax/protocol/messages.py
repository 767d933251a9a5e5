"""Every message that one rank sends to another.

A message is small, and arrives after all earlier messages from the same rank. Models, sums and
uploads are too large for a message. Each travels as a payload (`payload.py`), which a message
announces.

A job is a problem as it is installed on a set of workers, and a round is one reduction. The root
numbers both from 1 and never reuses a number, so a receiver can tell a late message from a current
one.

To add a message, define a dataclass here with `@message`, send it with `send_message`, and add a
`case` for it to the receiver. docs/design.md lists the receivers.
"""

import pickle
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import NamedTuple, TypeVar, dataclass_transform

from crjax.coding.placement import Work
from crjax.host.process_identity import ProcessIdentity


class Message:
    """The base class of all messages."""

    __slots__ = ()


MessageType = TypeVar("MessageType", bound=Message)
_TYPES: list[Callable[..., Message]] = []
_ENCODINGS: dict[type[Message], tuple[int, list[str]]] = {}  # a type's number and field names


@dataclass_transform(frozen_default=True)
def message(kind: type[MessageType]) -> type[MessageType]:
    """A class decorator that makes a frozen dataclass, and registers it for `encode`."""
    kind = dataclass(frozen=True, slots=True)(kind)
    _ENCODINGS[kind] = len(_TYPES), [field.name for field in fields(kind)]  # type: ignore[arg-type]
    _TYPES.append(kind)
    return kind


def encode(sent: Message) -> bytes:
    """The message as bytes. Pickling the dataclass itself would take several times as long."""
    number, names = _ENCODINGS[type(sent)]
    return pickle.dumps((number, [getattr(sent, name) for name in names]))


def decode(data: bytes | memoryview) -> Message:
    """The inverse of `encode`."""
    number, values = pickle.loads(data)
    return _TYPES[number](*values)


# Between the root and each worker, outside any job.


@message
class Hello(Message):
    """A worker's first message, which tells the root where it runs."""

    host: str
    pid: int
    identity: ProcessIdentity | None


@message
class Heartbeat(Message):
    """The root's request for a sign of life. The worker answers with the same message."""


@message
class Exit(Message):
    """Tells a worker to end its process."""

    finalize: bool  # False if MPI_Finalize could not complete, because a rank is dead or frozen


# Between the root and each worker, about a job.


class Mismatch(NamedTuple):
    """How a worker's loss differs from the caller's."""

    evidence: str
    constant: int | None = None  # the index of the trace's constant that differs, if one does


class Readiness(NamedTuple):
    """What a worker found while it prepared for a job."""

    mismatch: Mismatch | None = None  # how its loss differs from the caller's
    fallback: str | None = None  # why it does without mpi4jax
    trial_digest: bytes | None = None  # with `reproducible`: of its sum over a common group of rows
    data_digest: bytes | None = None  # under a launcher: of the data that its own script passed


class Failure(NamedTuple):
    """An exception on a worker."""

    text: str  # what follows "Rank 3" in the error message
    machine_cause: str | None = None
    """For an error that one machine may have alone, such as a full disk: which error it is."""
    unusable_kernel: bool = False  # the worker cannot run the kernel that the root compiled


@message
class JobMessage(Message):
    """The base class of the messages that belong to one job."""

    job: int


@message
class Upload(JobMessage):
    """Announces a pickled payload for the next job: rows, frozen arrays, or the job itself."""

    size: int  # in bytes
    base_job: int  # the worker keeps what it has from that job, and drops all later ones
    in_background: bool  # whether to unpack it in a thread, so that the worker keeps answering


@message
class Ready(JobMessage):
    """The worker has its rows, and has compiled the job."""

    readiness: Readiness


@message
class Failed(JobMessage):
    """The worker raised an exception while it prepared for the job or computed for it."""

    failure: Failure


@message
class ComputeTime(JobMessage):
    """How long the worker took for its shard, in a job that measures this."""

    round: int
    rows: int
    seconds: float


@message
class Blocked(JobMessage):
    """A parent has long been waiting for these ranks. The root names them in its warnings."""

    round: int
    ranks: list[int]


# Between a parent and a child in a job's tree, under every scheme.


@message
class NodeMessage(JobMessage):
    """The base class of the messages between two nodes of one job."""


@message
class StopRounds(NodeMessage):
    """Tells a child that the job has no more rounds."""


@message
class Stopped(NodeMessage):
    """Answers `StopRounds`, once the child's subtree has nothing in flight."""


@message
class RoundMessage(NodeMessage):
    """The base class of the messages that belong to one round."""

    round: int


@message
class NewRound(RoundMessage):
    """Starts a round on a child, and ends its previous one."""

    step: int


@message
class ModelFollows(NewRound):
    """Starts a round, and announces its model."""

    pre_granted: bool  # the child may send its sum without waiting for a `Grant`


# CodedReduce and the other schemes of `coded.py`.


@message
class Offer(RoundMessage):
    """Tells the parent that the child can begin to send its sum."""

    follows: bool  # whether the sum is already on its way, without a `Grant`


@message
class Grant(RoundMessage):
    """Asks a child for the sum that it has offered."""


@message
class Contributors(RoundMessage):
    """Tells the parent which workers went into the child's sum, before the sum's last piece."""

    positions: int  # a bit set


# HedgedReduce.


class Assignment(NamedTuple):
    """Who in a subtree computes which blocks, and the root's estimates of their speeds."""

    work: Work
    slowdowns: dict[int, float]


class WorkReport(NamedTuple):
    """Which blocks are in a sum, and who computed them."""

    work: Work | None  # None: as assigned
    rescued: tuple[int, ...]  # the positions whose blocks were requested from others too


class Timing(NamedTuple):
    """How fast a worker computed in one round."""

    position: int
    round: int
    seconds: float | None  # for one block; None if the step had no rows for the worker


@message
class Request(RoundMessage):
    """Asks a child for the sum over some blocks of its subtree."""

    request_id: int
    assignment: Assignment | None  # None: the same as in the last round's first request
    block_seconds: float  # how long the usual worker takes for a block


@message
class Cancel(RoundMessage):
    """Tells a child that a requested sum is no longer needed."""

    request_id: int


@message
class SumFollows(RoundMessage):
    """Announces the sum that answers a request."""

    request_id: int


@message
class Report(RoundMessage):
    """Describes a sum, before its last piece, and passes on the subtree's timings.

    It may also carry timings alone.
    """

    request_id: int | None
    report: WorkReport | None
    timings: list[Timing]


# AllReduce.


@message
class StartAllReduce(NewRound):
    """Starts a run of steps, whose first model comes by a broadcast."""

    evaluation_only: bool  # the run is this one round, and updates nothing
