"""What passes between `Root` and the caller, who may be in another process."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from crjax.coding.tree import Decodings
from crjax.protocol.buffers import Vector
from crjax.protocol.messages import Failure, JobMessage, Readiness
from crjax.protocol.node import WorkSummary


class RoundRequest(NamedTuple):
    """A round that the caller asks for."""

    model: Vector
    step: int
    last_step: int | None = None  # up to which AllReduce's workers apply the optimizer themselves


class NextJob(NamedTuple):
    """The job that is being installed, and has had no round yet."""

    number: int
    channel: int  # on which its payloads will be alone


class WorkerStatus(NamedTuple):
    """What the root knows about the health and the progress of the workers."""

    clock: float  # as `Heartbeats` counts
    dead: set[int]
    silences: dict[int, float]  # for how long each has owed an answer to a heartbeat
    uploading: set[int]  # those that have not yet taken an upload
    ready: dict[int, Readiness]  # for the next job
    reported: dict[int, int]  # the newest job that each has answered, even with an error
    failures: dict[int, Failure]  # under `heal`: this job's errors that have a `machine_cause`


class Waiting(NamedTuple):
    """The reply to a call that is not done yet, and should be made again."""

    awaited: dict[int, list[int]]  # for each parent, the ranks that it waits for
    status: WorkerStatus | None = None
    is_launching: bool = False  # a launch is starting, and no round can go on without it


class Reduced(NamedTuple):
    """A finished round, as `Root` reports it: the node's `RoundResult`, with ranks for positions.

    It has a `status` while heartbeats are on, and once a rank has died.
    """

    sums: np.ndarray  # its buffer is reused only when nothing refers to it any more
    used: list[int]  # ranks
    summary: WorkSummary | None
    status: WorkerStatus | None
    decodings: Decodings | None = None
    reports: Sequence[tuple[int, JobMessage]] = ()  # the workers' new ones, with their ranks
