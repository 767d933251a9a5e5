"""A discrete-event simulation of a scheme's own nodes under the time model."""

import heapq
import itertools
import math
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from functools import lru_cache, partial

import numpy as np

from crjax.coding.chunk_lengths import with_shorter_lengths
from crjax.coding.placement import BLOCKS, mean_block_rows
from crjax.errors import InputError, TooManyStragglers, name_ranks
from crjax.protocol.hedged.claim_costs import claim_lengths
from crjax.protocol.hedged.routes import PIECE_SECONDS, SUM_LANES
from crjax.protocol.messages import ComputeCost, NodeMessage
from crjax.protocol.node import Arithmetic, Node, RoundModel, RoundResult, WorkerNode
from crjax.protocol.plan import Plan
from crjax.protocol.transport import Done
from crjax.schemes import Scheme
from crjax.simulation.timing import LONGEST_SECONDS, TOO_LONG, TimeModel, fastest_allreduce

Action = Callable[[], None]
_Transfer = tuple[np.ndarray, Done | None]
_Line = tuple[int, int, int]  # a source, a target and a lane
_INSTANT = 1e-9
MOST_PIECES, PIECES_OF_ALL_WORKERS = 64, 4096  # a routed payload's, to bound the simulator's time
LEAST_PIECES = 8  # the lowest that the second limit may go
# Once a round has lasted PROMPT_SECONDS, the interval between the root's timers is at least
# TIMER_SHARE of the time since then. Otherwise the root would ping its workers 20 times a second
# for however long the round takes.
PROMPT_SECONDS, TIMER_SHARE = 10.0, 0.02


class EventClock:
    """Times the rounds of a scheme by running its nodes.

    Args:
        rows: in a step.
        units: the rows or groups that are cut into blocks, if they are too few to fill them all.
        shard_rows: by rank, the rows that a worker computes if its node asks for the whole shard.
            By default they are its exact share of `rows`.
        chunk_lengths: those in which claims are computed. By default, a share is one chunk.
    """

    def __init__(
        self,
        scheme: Scheme,
        rows: float,
        model: TimeModel,
        units: int | None = None,
        shard_rows: Sequence[float] = (),
        chunk_lengths: Sequence[int] = (),
    ) -> None:
        workers, self._routed = range(1, scheme.workers + 1), scheme.nodes.chooses_routes
        self._allreduce_seconds = 0.0
        if scheme.nodes.uses_collectives:  # the nodes then only find when the last worker is done
            self._allreduce_seconds = fastest_allreduce(scheme.workers, model).seconds
            model = TimeModel(model.delays, {"message_seconds": 0}, model.seed)
        share = math.ceil(rows / scheme.workers)
        plan = Plan(
            scheme.tree,
            np.dtype(float),
            model_pieces=_pieces(model.downlink_seconds * self._routed, scheme.workers),
            sum_pieces=_pieces(model.message_seconds * self._routed, scheme.workers),
            small=False,
            networked=bool(model.downlink_seconds or model.message_seconds),
            units=units,
            block_rows=mean_block_rows(scheme.workers, units, rows),
            chunk_lengths=chunk_lengths or with_shorter_lengths(share, max(2, -(-share // BLOCKS))),
        )
        self._plan, self._model = plan, model
        self._shard_rows = shard_rows or [rows * float(share) for share in scheme.tree.shares()]
        self._control_seconds = model.control_seconds * self._routed
        self._root = scheme.nodes.root(_SimulatedLink(self, 0), plan)
        self.nodes: list[Node] = [self._root]
        self.nodes += [
            scheme.nodes.worker(_SimulatedLink(self, rank), plan, Arithmetic()) for rank in workers
        ]
        self.now, self._rounds, self._sequence = 0.0, itertools.count(1), itertools.count()
        self._began = 0.0  # the open round
        self._events: list[tuple[float, int, int, Action]] = []
        self._sends: defaultdict[_Line, deque[_Transfer]] = defaultdict(deque)
        self._receives: defaultdict[_Line, deque[_Transfer]] = defaultdict(deque)
        self._port_free: defaultdict[tuple[int, bool], float] = defaultdict(float)
        # All by rank.
        self._computing: list[RoundModel | None] = [None] * len(self.nodes)
        self._busy_until, self._last_round = [0.0] * len(self.nodes), [0] * len(self.nodes)
        self._waiting: list[list[Action]] = [[] for _ in self.nodes]  # until it is no longer busy
        self._called: list[set[float]] = [set() for _ in self.nodes]  # the lengths in its round
        self._deadlines = [math.inf] * len(self.nodes)
        self._seconds_per_row = lru_cache(4)(
            lambda step: model.seconds_per_row([step], scheme.workers)[0].tolist()
        )

    def play(self, step: int) -> tuple[float, RoundResult]:
        """The next round's length, and which workers went into its sum."""
        self._began = self.now
        self._root.begin(next(self._rounds), step, np.zeros(self._plan.model_size))
        self.schedule(self.now, 0, _nothing)
        if not self._routed:  # in the paper's model, what is late for a round does not hold a port
            self._port_free.clear()
        silent = self._model.silent_ranks(step, self._plan.tree.workers)
        # A root that chooses routes keeps on pinging. Other nodes run out of events.
        patience = self._model.timeout_seconds if self._routed else math.inf
        give_up = min(self.now + patience, LONGEST_SECONDS)
        while True:
            if silent and (not self._events or self._events[0][0] > give_up):
                raise TooManyStragglers(
                    f"Step {step} never ends, since the trace has no answer from "
                    f"{name_ranks(silent)}. Use a scheme with more stragglers."
                )
            if not self._events:  # a time has overflowed
                self._go_to(math.inf, step)
            time, rank, _, action = heapq.heappop(self._events)
            self._go_to(time, step)
            waiting = self._waiting[rank]
            if action is not _resume and (waiting or self.now < self._busy_until[rank]):
                if not waiting:
                    self.schedule(self._busy_until[rank], rank, _resume)
                waiting.append(action)
                continue
            actions, self._waiting[rank] = waiting or [action], []
            self._busy_until[rank] = self.now
            for action in actions:
                action()
            self._advance(rank)
            if rank == 0 and (result := self._root.finish()):
                self._go_to(self.now + self._allreduce_seconds, step)
                return self.now - self._began, result

    def _go_to(self, time: float, step: int) -> None:
        if time > LONGEST_SECONDS:
            raise InputError(f"Step {step} does not end in time: {TOO_LONG}")
        self.now = max(self.now, time)

    def round_seconds(self, steps: int) -> np.ndarray:
        """The lengths of the first `steps` rounds."""
        return np.array([self.play(step)[0] for step in range(steps)])

    def pause(self, rank: int, start: float, seconds: float) -> None:
        """Have a rank do nothing at all from the time `start` on, as if it were frozen."""

        def freeze() -> None:
            self._busy_until[rank] = self.now + seconds

        self.schedule(start, rank, freeze)

    def schedule(self, time: float, rank: int, action: Action) -> None:
        # A tie goes to the lower rank, and so does not depend on earlier rounds.
        heapq.heappush(self._events, (time, rank, next(self._sequence), action))

    def send_message(self, source: int, target: int, message: NodeMessage) -> None:
        """Deliver a message at once, but for the time that the root needs for it."""
        node = self.nodes[target]

        def deliver() -> None:
            node.on_message(source, message, self.now)
            if target == 0:
                self._spend_root_time()

        self.schedule(self._spend_root_time() if source == 0 else self.now, target, deliver)

    def post(self, line: _Line, transfer: _Transfer, sending: bool) -> None:
        """Post a send or a receive, and start the transfer once there are both."""
        sends, receives = self._sends[line], self._receives[line]
        (sends if sending else receives).append(transfer)
        if line[0 if sending else 1] == 0:
            self._spend_root_time()
        if not (sends and receives):
            return
        (piece, sent), (buffer, received) = sends.popleft(), receives.popleft()
        buffer[: len(piece)] = piece
        source, target, lane = line
        if not len(piece):
            end = self.now
        elif self._routed:
            end = self._cross_links(source, target, is_sum=lane in SUM_LANES)
        else:
            end = self._cross_parent_port(source, target)
        if sent:
            self.schedule(end, source, sent)
        self.schedule(end, target, received or _nothing)

    def _cross_parent_port(self, source: int, target: int) -> float:
        """When a whole payload arrives. A parent takes one at a time in each direction."""
        model, up = self._model, source > target
        seconds = model.message_seconds + model.latency_seconds if up else model.downlink_seconds
        port = min(source, target), up
        self._port_free[port] = max(self.now, self._port_free[port]) + seconds
        return self._port_free[port]

    def _cross_links(self, source: int, target: int, is_sum: bool) -> float:
        """When a piece arrives. Each rank's link carries one at a time in each direction."""
        model, plan, ports = self._model, self._plan, self._port_free
        seconds = model.downlink_seconds / plan.model_size
        if is_sum:
            seconds = model.message_seconds / plan.sum_size
        for port in (source, False), (target, True):
            ports[port] = max(self.now, ports[port]) + seconds
        return max(ports[source, False], ports[target, True]) + model.latency_seconds * is_sum

    def _spend_root_time(self) -> float:
        """Keep the root busy for one more message or piece, and return when it is done."""
        self._busy_until[0] += self._control_seconds
        return self._busy_until[0]

    def _advance(self, rank: int) -> None:
        node = self.nodes[rank]
        node.advance(self.now)
        if node.deadline != self._deadlines[rank] or node.deadline <= self.now:
            self._deadlines[rank] = node.deadline
            if node.deadline < math.inf:
                gap = 0 if rank else TIMER_SHARE * max(0, self.now - self._began - PROMPT_SECONDS)
                self.schedule(max(self.now + gap, node.deadline), rank, _nothing)
        computing = self._computing[rank]
        if computing and not self._model.delays.interruptible:
            return
        if isinstance(node, WorkerNode) and not (computing and node.wants(computing)):
            self._computing[rank] = node.wanted
            if model := self._computing[rank]:
                self._start_computing(node, model)

    def _start_computing(self, node: WorkerNode, model: RoundModel) -> None:
        rank, pause, plan, delays = node.position, 0.0, self._plan, self._model.delays
        if self._last_round[rank] != model.round:
            self._last_round[rank], self._called[rank] = model.round, set()
            pause = delays.pause(rank, model.step)
            self._busy_until[rank] = self.now + pause
        row_seconds = self._seconds_per_row(model.step)[rank]
        if row_seconds == math.inf:
            return
        call_blocks = delays.call_seconds / (row_seconds * plan.block_rows or _INSTANT)
        lengths: Sequence[float] = [self._shard_rows[rank]]
        if model.blocks is not None:  # a probe is as long as a block
            lengths = claim_lengths(plan, max(1, len(model.blocks)), call_blocks)
        seconds = pause + len(lengths) * delays.call_seconds + sum(lengths) * row_seconds
        self._called[rank].update(lengths)
        is_measured = len(self._called[rank]) > 1  # a real worker compares two lengths
        cost = ComputeCost(
            max(seconds, _INSTANT),  # 0 would mean unknown
            blocks=sum(lengths) / plan.block_rows,
            calls=len(lengths),
            call_blocks=call_blocks if is_measured else None,
        )
        seconds += 2 * self._control_seconds  # a claim comes in one message, and ends in another
        finish = partial(self._finish_computing, node, model, cost)
        # Just after the pause, so that the rank first reads what has come in the meantime.
        self.schedule(self.now + seconds + _INSTANT * bool(pause and self._routed), rank, finish)

    def _finish_computing(self, node: WorkerNode, model: RoundModel, cost: ComputeCost) -> None:
        if model is self._computing[node.position]:
            self._computing[node.position] = None
            node.computed(model, np.zeros(self._plan.sum_size), cost)


class _SimulatedLink:
    """One node's `Link`."""

    collectives = None

    def __init__(self, clock: EventClock, position: int) -> None:
        self._clock, self.position = clock, position

    def send_message(self, peer: int, message: NodeMessage) -> None:
        self._clock.send_message(self.position, peer, message)

    def send(self, peer: int, piece: np.ndarray, done: Done | None = None, lane: int = 0) -> None:
        self._clock.post((self.position, peer, lane), (piece, done), sending=True)

    def receive(self, peer: int, piece: np.ndarray, done: Done, lane: int = 0) -> None:
        self._clock.post((peer, self.position, lane), (piece, done), sending=False)


def _pieces(payload_seconds: float, workers: int) -> list[slice]:
    """Pieces of one number each, as many as a route cuts a payload into. Two edges share a link."""
    most = min(max(PIECES_OF_ALL_WORKERS // workers, LEAST_PIECES), MOST_PIECES)
    count = min(max(2 * round(min(payload_seconds / PIECE_SECONDS, most) + 0.4), 1), most)
    return [slice(index, index + 1) for index in range(count)]


def _nothing() -> None:
    pass


def _resume() -> None:
    """The event at which a rank that was busy handles all that has come in the meantime."""
