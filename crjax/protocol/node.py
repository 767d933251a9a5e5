"""The interface between a scheme and whatever runs it.

A node is one rank's state machine in one job. It makes no MPI call and reads no clock. Its owner
passes it messages, calls `advance` after each batch of them, and on a worker computes the gradient
that `wanted` asks for. The owners are the runtime's `Root` and `Worker`, `local_round.py`, and the
simulator.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import Future
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from crjax.coding.placement import Work
from crjax.coding.tree import Decodings, Tree
from crjax.protocol.buffers import Allocate, Pool, Terms, Vector, aligned_empty, combine
from crjax.protocol.messages import ComputeCost, NodeMessage
from crjax.protocol.payload import LABEL_ENTRIES, Label, Payload, write_label
from crjax.protocol.plan import Plan
from crjax.protocol.transport import Collectives, Done

T = TypeVar("T")


class Link(Protocol):
    """A node's connection to the others: a `Transport` that addresses by position.

    Pieces between two nodes pair up in order within each of the job's `LANES` lanes.
    """

    position: int

    @property
    def collectives(self) -> Collectives | None: ...

    def send_message(self, peer: int, message: NodeMessage) -> None: ...

    def send(
        self, peer: int, piece: np.ndarray, done: Done | None = None, lane: int = 0
    ) -> None: ...

    def receive(self, peer: int, piece: np.ndarray, done: Done, lane: int = 0) -> None: ...


class Submit(Protocol):
    """Has a function called, at once or in another thread."""

    def __call__(self, work: Callable[[], T], /) -> Future[T]: ...


def run_now(work: Callable[[], T]) -> Future[T]:
    """The `Submit` that uses no thread."""
    future: Future[T] = Future()
    future.set_result(work())
    return future


class RoundModel(NamedTuple):
    """The model of one round, and what a worker is to compute with it."""

    round: int  # a line search takes several rounds in one step
    step: int
    payload: Payload
    blocks: tuple[int, ...] | None = None  # None: the worker's whole shard
    claim: int = 0  # the number under which the root has asked for these blocks


class SlowWorker(NamedTuple):
    """A worker that the root estimates to be slow."""

    position: int
    slowdown: float | None  # None: it does not answer
    since: int  # a step
    slow_link: bool = False  # whether the slowdown is that of its link, and not of its computing


class WorkSummary(NamedTuple):
    """Who computed which blocks of a round, for a scheme in which that varies."""

    work: Work
    rescued: tuple[int, ...]
    slow: list[SlowWorker]


class RoundResult(NamedTuple):
    """A round's sum and what went into it, as the root's node reports them."""

    sums: np.ndarray  # its buffer is reused only when nothing refers to it any more
    used: list[int]  # positions
    summary: WorkSummary | None = None
    decodings: Decodings | None = None  # under a custom code: those that went into the sum


class Node(ABC):
    """What the root's and the workers' state machines have in common.

    A node exchanges messages with its parent and its `children`, by default those of the tree.
    """

    def __init__(self, link: Link, plan: Plan, children: range | None = None) -> None:
        self.link, self.plan, self.position = link, plan, link.position
        self.children = plan.tree.children(link.position) if children is None else children
        self.running_children = set(self.children)
        """Those that have not yet answered `StopRounds`."""
        self.stopping = False
        self.model: RoundModel | None = None
        """The model of the open round, if there is one."""

    @abstractmethod
    def on_message(self, peer: int, message: NodeMessage, now: float) -> None:
        """Take a message of this job from the parent or a child."""

    @abstractmethod
    def on_death(self, peer: int) -> None:
        """Go on without the parent or a child."""

    @abstractmethod
    def advance(self, now: float) -> None:
        """Send whatever can be sent now."""

    @abstractmethod
    def awaited_children(self) -> list[int]:
        """The children for which the open round is waiting."""

    @abstractmethod
    def stop(self) -> None:
        """Begin to end the job, in this node's whole subtree."""

    @property
    @abstractmethod
    def stopped(self) -> bool:
        """Whether the subtree has stopped."""

    @property
    def deadline(self) -> float:
        """When `advance` has to be called, even if no message comes."""
        return math.inf


class RootNode(Node):
    """The state machine of rank 0."""

    @abstractmethod
    def begin(self, round: int, step: int, model: Vector, last_step: int | None = None) -> None:
        """Open a round. Workers that apply the optimizer themselves go on until `last_step`."""

    @abstractmethod
    def finish(self) -> RoundResult | None:
        """If the round is done, close it and return its result."""

    @property
    def holds_workers(self) -> bool:
        """Whether the workers are inside a collective, and so cannot take another job."""
        return False

    def wait_for_collective(self) -> bool:
        """If a collective is under way, wait a moment for it, and return True."""
        return False


class WorkerNode(Node):
    """The state machine of a worker."""

    def __init__(
        self, link: Link, plan: Plan, parent: int | None = None, children: range | None = None
    ) -> None:
        super().__init__(link, plan, children)
        self.parent = plan.tree.parents[link.position] if parent is None else parent

    @property
    def is_transferring(self) -> bool:
        """Whether others are waiting for payloads that this worker has yet to receive or send."""
        return False

    @property
    @abstractmethod
    def wanted(self) -> RoundModel | None:
        """What this worker should compute now, if anything."""

    def wants(self, model: RoundModel) -> bool:
        """Whether a computation that `wanted` asked for is still of use."""
        return model is self.model

    @abstractmethod
    def computed(
        self, model: RoundModel, gradient: Vector, cost: ComputeCost | None = None
    ) -> None:
        """Take the result of a computation, and if that was over blocks, its cost."""

    def computation_failed(self, model: RoundModel) -> None:
        """The computation raised an exception. In a tree, the worker then counts as late."""
        return


SendSum = Callable[[Terms, Label | None], None]
"""Sends Σ coefficient · piece to the parent, followed by the label if there is one.

It may block until the parent takes it.
"""
AllReduceStep = Callable[[Vector, list[np.ndarray], bool], Vector | None]
"""Takes a model, the pieces of this worker's sum, and whether to update.

It adds up the sums of all ranks, and returns the next model, or None if there is to be none.
"""


class Arithmetic:
    """How a worker adds up sums. This one uses NumPy, and the runtime's may use mpi4jax."""

    def sum_sender(self, link: Link, plan: Plan, term_counts: Collection[int]) -> SendSum:
        """The function that adds up one piece of this worker's sum, and sends it to the parent.

        Args:
            term_counts: the numbers of children's sums for which to compile it in advance.
        """
        parent = plan.tree.parents[link.position]
        longest = max(piece.stop - piece.start for piece in plan.sum_pieces)
        buffers = Pool(longest + LABEL_ENTRIES, plan.sum_dtype)

        def send_sum(terms: Terms, label: Label | None) -> None:
            piece = terms[0][1]
            if label:
                buffer = buffers.take()[: len(piece) + LABEL_ENTRIES]
                combine(terms, buffer[: len(piece)])
                piece = write_label(buffer, label)
            elif len(terms) > 1:
                piece = combine(terms, buffers.take()[: len(piece)])
            link.send(parent, piece)

        return send_sum

    def allreduce_step(self, plan: Plan) -> AllReduceStep:
        raise NotImplementedError("only real ranks have collectives")


class Nodes(ABC):
    """The factory of a scheme's state machines, which the scheme provides as `Scheme.nodes`.

    It is pickled for the workers, so it holds no more than settings.
    """

    uses_collectives = False
    """Whether sums go through allreduce."""
    chooses_routes = False
    """Whether the root talks to every worker, and routes payloads without regard to the tree.

    A worker then has to answer while it computes, and takes part even if its parent is absent.
    """

    @abstractmethod
    def root(
        self, link: Link, plan: Plan, submit: Submit = run_now, allocate: Allocate = aligned_empty
    ) -> RootNode:
        """The root's state machine. It passes long computations to `submit`.

        The sum of each round is at the beginning of an array that `allocate` has made.
        """

    @abstractmethod
    def worker(self, link: Link, plan: Plan, arithmetic: Arithmetic) -> WorkerNode:
        """A worker's state machine."""

    @abstractmethod
    def workers_used(
        self, tree: Tree, missing: Collection[int], decodings: Mapping[int, Mapping[int, float]]
    ) -> list[int]:
        """The workers whose sums the root takes. A round in one process runs only these.

        Args:
            missing: the workers that never answer.
            decodings: {parent: {child: coefficient}}, for each position that can answer.
        """

    def usual_blocks(self, position: int) -> tuple[int, ...] | None:
        """The blocks that a worker computes when nobody is late, or None for its whole shard."""
        return None

    def repeating(self, summary: WorkSummary) -> "Nodes":
        """Nodes whose first round divides the work as `summary` says."""
        return self
