"""Every message that one rank sends to another.

A message is small, and arrives after all earlier messages from the same rank. Models, sums and
uploads are too large for a message. Each travels as a payload (`payload.py`), which a message
announces.

A job is a problem as it is installed on a set of workers, and a round is one reduction. The root
numbers both from 1 and never reuses a number, so a receiver can tell a late message from a current
one.

To add a message, define a dataclass here with `@message`, send it with `send_message`, and add a
`case` for it to the receiver. A `Message` or a `JobMessage` goes to `Root` or `Worker`. A
`NodeMessage` or a `RoundMessage` goes to the job's node, which must itself ignore a late round.
"""

import math
import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple, TypeVar, dataclass_transform

from crjax.host.compile_cache import Entries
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


# Between the root and each worker of a `Collective`, about the program that they all run.

PROGRAM_END = 2**62  # a loop or a step that comes after all real ones
PROGRESS_PER_RECEIPT = 32


class ProgramPosition(NamedTuple):
    """One call of `reduce` in the program. Positions compare in the order of the calls."""

    loop: int = 0  # over `steps`, counted from 1
    step: int = 0
    call: int = 0  # within the step


@message
class Progress(Message):
    """Tells a worker the root's `ProgramPosition`, before which all calls are over."""

    position: tuple[int, ...]


@message
class ProgressSeen(Message):
    """Tells the root that the worker has read `PROGRESS_PER_RECEIPT` more `Progress` messages."""


@message
class ProgramFailed(Message):
    """Tells the root that the worker's program cannot go on."""

    text: str  # continues the words "Rank 3 "


# Between the root and each worker, about a job.


class Readiness(NamedTuple):
    """What a worker found while it prepared for a job."""

    refusal: str | None = None  # why it would compute something else; it follows "Rank 3 runs"
    fallback: str | None = None  # why it does without mpi4jax
    trial_digest: bytes | None = None  # with `reproducible`: of its sum over a common group of rows
    other_platform: str | None = None  # its own, if the job's program was not exported for that
    devices: tuple[str, ...] = ()  # those that it computes on, such as "cuda:0"
    device_bytes: float = math.inf  # its share of their memory
    lack_of_devices: str | None = None  # if it has too few; it follows "Rank 3 runs"


class Failure(NamedTuple):
    """An exception on a worker."""

    text: str  # what follows "Rank 3" in the error message
    machine_cause: str | None = None
    """For an error that one machine may have alone, such as a full disk: which error it is."""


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
class RowsRead(JobMessage):
    """What the worker has found in a few rows of its source, for the caller to compare."""

    summaries: bytes  # pickled, so that the root need not import what they are made of


@message
class Compiled(JobMessage):
    """What the worker's host has compiled, which the caller keeps for a later launch."""

    entries: Entries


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
    decodings: dict[int, dict[int, float]]  # under a custom code: those of the parents among them


# HedgedReduce, in which all messages go between the root and a worker. The two aliases are plain
# tuples, which are several times quicker to pickle than named ones.

Neighbours = tuple[int, Sequence[int]]
"""A node's parent and its children in one tree of a route."""
ClaimBlocks = Sequence[tuple[int, tuple[int, ...]]]
"""Claims in the order in which to compute them, each as its number and its blocks."""


class ComputeCost(NamedTuple):
    """What a claim has cost its worker. Rows are counted in blocks of the mean size."""

    seconds: float
    blocks: float  # the rows that the kernel was given, with the padding
    calls: int  # of the kernel
    call_blocks: float | None = None  # how many take as long as a call with no rows, if measured
    core_seconds: float = 0.0  # processor time times workers per core, if they share cores


@message
class Broadcast(NewRound):
    """Has a worker receive and relay the round's model. A later attempt replaces an earlier one."""

    attempt: int
    neighbours: Sequence[Neighbours]  # in each tree
    piece_bytes: int  # for all of the round's transfers
    claims: ClaimBlocks
    sum_neighbours: Sequence[Neighbours]  # if there are any: as in a first `Reduce` of these claims


@message
class Claims(RoundMessage):
    """Gives a worker new claims, and decides on earlier ones, which it names by their numbers."""

    accepted: Sequence[int]  # to be added to the worker's total
    dropped: Sequence[int]
    new: ClaimBlocks


@message
class ClaimDone(RoundMessage):
    """Tells the root that a worker has computed a claim. It keeps the sum until that is dropped."""

    claim: int
    cost: ComputeCost | None  # None where nothing is timed


@message
class Reduce(RoundMessage):
    """Has a worker send up the sum of these claims, and relay the sums of others."""

    attempt: int
    neighbours: Sequence[Neighbours]  # in each tree
    claims: Sequence[int]
    accepted: Sequence[int]  # as in `Claims`


@message
class Ping(NodeMessage):
    """Asks a worker for a `Pong`."""


@message
class Pong(RoundMessage):
    """Shows that a worker is running, and names the latest round that it has begun."""

    has_model: bool
    claim_blocks: int  # of its first claim, or 0 if it has none
    claim_seconds: float  # how long it has had for that claim so far


@message
class LinkTimes(NodeMessage):
    """How long a byte has taken on each of a worker's outgoing edges."""

    byte_seconds: dict[int, float]  # by receiver


# AllReduce.


@message
class StartAllReduce(NewRound):
    """Starts a run of steps, whose first model comes by a broadcast."""

    last_step: int | None  # None: the run is this one round, and updates nothing
