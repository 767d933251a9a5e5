"""A discrete-event simulation of a scheme's own nodes under the time model."""

import heapq
import itertools
import math
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from functools import lru_cache, partial

import numpy as np

from crjax.protocol.messages import NodeMessage
from crjax.protocol.node import Arithmetic, Node, RoundModel, RoundResult, WorkerNode
from crjax.protocol.plan import Plan
from crjax.protocol.transport import Done
from crjax.schemes import Scheme
from crjax.simulation.timing import TimeModel

Action = Callable[[], None]
_Transfer = tuple[np.ndarray, Done | None]
_INSTANT = 1e-9


class EventClock:
    """Times the rounds of a scheme by running its nodes.

    Args:
        rows: in a step.
        units: the rows or groups that are cut into blocks, if they are too few to fill them all.
        shard_rows: by rank, the rows that a worker computes if its node asks for the whole shard.
    """

    def __init__(
        self,
        scheme: Scheme,
        rows: float,
        model: TimeModel,
        units: int | None = None,
        shard_rows: Sequence[float] = (),
    ) -> None:
        one_number, workers = [slice(0, 1)], range(1, scheme.workers + 1)
        plan = Plan(scheme.tree, np.dtype(float), one_number, one_number, small=False, units=units)
        blocks = sum(plan.count_nonempty(scheme.nodes.usual_blocks(rank) or ()) for rank in workers)
        self._plan, self._model = plan, model
        self._block_rows, self._shard_rows = rows / max(blocks, 1), shard_rows
        self._root = scheme.nodes.root(_SimulatedLink(self, 0), plan)
        self.nodes: list[Node] = [self._root]
        self.nodes += [
            scheme.nodes.worker(_SimulatedLink(self, rank), plan, Arithmetic()) for rank in workers
        ]
        self.now, self._rounds, self._sequence = 0.0, itertools.count(1), itertools.count()
        self._events: list[tuple[float, int, int, Action]] = []
        # Both by source and target.
        self._sends: defaultdict[tuple[int, int], deque[_Transfer]] = defaultdict(deque)
        self._receives: defaultdict[tuple[int, int], deque[_Transfer]] = defaultdict(deque)
        self._port_free: defaultdict[tuple[int, bool], float] = defaultdict(float)
        # All by rank.
        self._computing: list[RoundModel | None] = [None] * len(self.nodes)
        self._paused_until, self._paused_in = [0.0] * len(self.nodes), [0] * len(self.nodes)
        self._deadlines = [math.inf] * len(self.nodes)
        self._seconds_per_row = lru_cache(4)(
            lambda step: model.seconds_per_row([step], scheme.workers)[0].tolist()
        )

    def play(self, step: int) -> tuple[float, RoundResult]:
        """The next round's length, and which workers went into its sum."""
        began, total = self.now, np.empty(1)
        self._root.begin(next(self._rounds), step, np.zeros(1))
        self.schedule(began, 0, _nothing)
        while True:
            self.now, sequence, rank, action = heapq.heappop(self._events)
            if self.now < self._paused_until[rank]:
                heapq.heappush(self._events, (self._paused_until[rank], sequence, rank, action))
                continue
            action()
            self._advance(rank)
            if rank == 0 and (result := self._root.finish(total)):
                return self.now - began, result

    def round_seconds(self, steps: int) -> np.ndarray:
        """The lengths of the first `steps` rounds."""
        return np.array([self.play(step)[0] for step in range(steps)])

    def schedule(self, time: float, rank: int, action: Action) -> None:
        heapq.heappush(self._events, (time, next(self._sequence), rank, action))

    def post(self, source: int, target: int, transfer: _Transfer, sending: bool) -> None:
        """Post a send or a receive. A parent's port takes one piece at a time in each direction."""
        sends, receives = self._sends[source, target], self._receives[source, target]
        (sends if sending else receives).append(transfer)
        if not (sends and receives):
            return
        (piece, sent), (buffer, received) = sends.popleft(), receives.popleft()
        buffer[: len(piece)] = piece
        model, up = self._model, source > target
        seconds = model.message_seconds + model.latency_seconds if up else model.downlink_seconds
        port = min(source, target), up
        end = self._port_free[port] = max(self.now, self._port_free[port]) + seconds
        self.schedule(end, source, sent or _nothing)
        self.schedule(end, target, received or _nothing)

    def _advance(self, rank: int) -> None:
        node = self.nodes[rank]
        node.advance(self.now)
        if node.deadline != self._deadlines[rank] or node.deadline <= self.now:
            self._deadlines[rank] = node.deadline
            if node.deadline < math.inf:
                self.schedule(max(self.now, node.deadline), rank, _nothing)
        computing = self._computing[rank]
        if isinstance(node, WorkerNode) and not (computing and node.wants(computing)):
            self._computing[rank] = node.wanted
            if model := self._computing[rank]:
                self._start_computing(node, model)

    def _start_computing(self, node: WorkerNode, model: RoundModel) -> None:
        rank, pause = node.position, 0.0
        if self._paused_in[rank] != model.round:
            self._paused_in[rank] = model.round
            pause = self._model.delays.pause(rank, model.step)
            self._paused_until[rank] = self.now + pause
        blocks = self._plan.count_nonempty(model.blocks) if model.blocks else 1
        rows = self._shard_rows[rank] if model.blocks is None else blocks * self._block_rows
        seconds = pause + rows * self._seconds_per_row(model.step)[rank]
        block_seconds = max(seconds / blocks, _INSTANT) if blocks else None  # 0 would mean unknown
        finish = partial(self._finish_computing, node, model, block_seconds)
        # Just after the pause, so that the rank first reads what has come in the meantime.
        self.schedule(self.now + seconds + _INSTANT * bool(pause), rank, finish)

    def _finish_computing(self, node: WorkerNode, model: RoundModel, seconds: float | None) -> None:
        if model is self._computing[node.position]:
            self._computing[node.position] = None
            node.computed(model, np.zeros(1), seconds)


class _SimulatedLink:
    """One node's `Link`. Messages take no time, and payloads that of the time model."""

    collectives = None

    def __init__(self, clock: EventClock, position: int) -> None:
        self._clock, self.position = clock, position

    def send_message(self, peer: int, message: NodeMessage) -> None:
        clock = self._clock
        node = clock.nodes[peer]
        clock.schedule(clock.now, peer, lambda: node.on_message(self.position, message, clock.now))

    def send(self, peer: int, piece: np.ndarray, done: Done | None = None) -> None:
        self._clock.post(self.position, peer, (piece, done), sending=True)

    def receive(self, peer: int, piece: np.ndarray, done: Done) -> None:
        self._clock.post(peer, self.position, (piece, done), sending=False)


def _nothing() -> None:
    pass
