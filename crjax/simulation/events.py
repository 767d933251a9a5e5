"""HedgedReduce's own state machines under the time model, one event after another."""

import heapq
import itertools
import math
from collections import defaultdict, deque
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from crjax.coding.placement import BLOCKS
from crjax.protocol.downlink import RoundModel
from crjax.protocol.hedged import HedgedRoot, HedgedWorker, Outcome
from crjax.protocol.link import Plan
from crjax.schemes import Scheme
from crjax.simulation.timing import TimeModel

Action = Callable[[], None]
_INSTANT = 1e-9


class HedgedClock:
    """Rounds over `rows` rows, in order: the ranks learn from each, as real ones do."""

    def __init__(
        self, scheme: Scheme, rows: float, model: TimeModel, units: int | None = None
    ) -> None:
        vectors = np.dtype(float), [slice(0, 1)], [slice(0, 1)]
        plan = self._plan = Plan(scheme.tree, *vectors, False, hedged=True, units=units)
        self._model, self._block_rows = model, rows / (BLOCKS * scheme.workers - len(plan.empty))
        ports = [_Port(self, rank, scheme.tree.parents[rank]) for rank in range(scheme.workers + 1)]
        self._root = HedgedRoot(ports[0], plan)
        self.nodes: list[Any] = [self._root]
        self.nodes += [HedgedWorker(port, plan, port.rank, port.send_sum) for port in ports[1:]]
        self.now, self._rounds, self._order = 0.0, itertools.count(1), itertools.count()
        self._events: list[tuple[float, int, int, Action]] = []
        self._sends: defaultdict[tuple[int, int], deque[Any]] = defaultdict(deque)
        self._receives: defaultdict[tuple[int, int], deque[Any]] = defaultdict(deque)
        self._port_free: defaultdict[tuple[int, bool], float] = defaultdict(float)
        self._errands: list[RoundModel | None] = [None] * len(ports)
        self._awake, self._alarms = [0.0] * len(ports), [math.inf] * len(ports)
        self._paused_in = [0] * len(ports)
        self._paces = lru_cache(4)(
            lambda step: model.seconds_per_row([step], scheme.workers)[0].tolist()
        )

    def play(self, step: int) -> tuple[float, Outcome]:
        """The next round's length, and how it went."""
        began, total = self.now, np.empty(1)
        self._root.begin(next(self._rounds), step, np.zeros(1))
        self.schedule(began, 0, _nothing)
        while True:
            self.now, order, rank, action = heapq.heappop(self._events)
            if self.now < self._awake[rank]:
                heapq.heappush(self._events, (self._awake[rank], order, rank, action))
                continue
            action()
            self._attend(rank)
            if rank == 0 and self._root.finish(total) is not None:
                assert self._root.outcome
                return self.now - began, self._root.outcome

    def round_seconds(self, steps: int) -> np.ndarray:
        return np.array([self.play(step)[0] for step in range(steps)])

    def schedule(self, time: float, rank: int, action: Action) -> None:
        heapq.heappush(self._events, (time, next(self._order), rank, action))

    def transfer(self, source: int, target: int, done: Action, sending: bool) -> None:
        """A parent's port takes one message at a time in each direction."""
        sends, receives = self._sends[source, target], self._receives[source, target]
        (sends if sending else receives).append(done)
        if sends and receives:
            model, up = self._model, source > target
            seconds = (
                model.message_seconds + model.latency_seconds if up else model.downlink_seconds
            )
            port = min(source, target), up
            end = self._port_free[port] = max(self.now, self._port_free[port]) + seconds
            self.schedule(end, source, sends.popleft())
            self.schedule(end, target, receives.popleft())

    def _attend(self, rank: int) -> None:
        node = self.nodes[rank]
        node.advance(self.now)
        if node.deadline != self._alarms[rank] or node.deadline <= self.now:
            self._alarms[rank] = node.deadline
            if node.deadline < math.inf:
                self.schedule(max(self.now, node.deadline), rank, _nothing)
        if rank == 0 or ((errand := self._errands[rank]) and node.wants(errand)):
            return
        if errand := node.wanted:
            pause = 0.0
            if self._paused_in[rank] != errand.round:
                self._paused_in[rank] = errand.round
                pause = self._model.delays.pause(rank, errand.step)
                self._awake[rank] = self.now + pause
            blocks = self._plan.load(errand.blocks) if errand.blocks else 1
            seconds = pause + blocks * self._block_rows * self._paces(errand.step)[rank]
            for_one = max(seconds / blocks, _INSTANT) if blocks else None  # 0 would mean unknown
            end = partial(self._end, rank, errand, for_one)
            # Just after the pause, so that the rank first reads what has come in the meantime.
            self.schedule(self.now + seconds + _INSTANT * bool(pause), rank, end)
        self._errands[rank] = errand

    def _end(self, rank: int, errand: RoundModel, seconds: float | None) -> None:
        if errand is self._errands[rank]:
            self._errands[rank] = None
            self.nodes[rank].computed(errand, np.zeros(1), seconds)


class _Port:
    """One rank's `Link`. Control messages take no time, and no number is really sent."""

    def __init__(self, clock: HedgedClock, rank: int, parent: int) -> None:
        self._clock, self.rank, self._parent = clock, rank, parent

    def tell(self, peer: int, *message: Any) -> None:
        clock = self._clock
        node = clock.nodes[peer]
        clock.schedule(clock.now, peer, lambda: node.on_message(self.rank, message, clock.now))

    def send(self, peer: int, piece: np.ndarray, done: Action) -> None:
        self._clock.transfer(self.rank, peer, done, sending=True)

    def receive(self, peer: int, piece: np.ndarray, done: Action) -> None:
        self._clock.transfer(peer, self.rank, done, sending=False)

    def send_sum(self, terms: Any) -> None:
        self.send(self._parent, terms[0][1], _nothing)


def _nothing() -> None:
    pass
