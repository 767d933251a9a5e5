"""The protocol's nodes on a fake network, where a seed decides every order of events."""

import math
import random
from collections import Counter, defaultdict, deque
from concurrent.futures import Future
from functools import cache, partial

import numpy as np

import crjax
from crjax.coding.placement import BLOCKS, Placement
from crjax.protocol.messages import ComputeCost, Stopped
from crjax.protocol.node import Arithmetic
from crjax.protocol.plan import Plan

SIZE = 48


class Port(Arithmetic):
    """One rank's `Link`. As in MPI, sends and receives between two ranks pair up in order.

    It is the rank's `Arithmetic` too, whose sends may block as mpi4jax's do.
    """

    collectives = None

    def __init__(self, network, position):
        self.network, self.position = network, position
        self.blocked = False  # inside a blocking send

    def send_message(self, peer, message):
        self.network.control[self.position, peer].append(message)
        self.network.news[peer].add(self.position)

    def send(self, peer, piece, done=None, lane=0):
        self.network.sends[self.position, peer][lane].append((piece, done))
        self.network.news[peer].add(self.position)

    def receive(self, peer, piece, done, lane=0):
        piece.fill(np.nan)  # so that reading it too early shows
        self.network.receives[peer, self.position][lane].append((piece, done))
        self.network.news[self.position].add(peer)

    def sum_sender(self, link, plan, term_counts):
        def send_sum(terms, label):
            self.blocked = self.network.blocking_sends
            piece = np.append(sum(factor * values for factor, values in terms), label or [])
            self.send(plan.tree.parents[self.position], piece, self._unblock)

        return send_sum

    def _unblock(self):
        self.blocked = False


class Network:
    """The nodes of a scheme, whose events happen in an order that the seed decides."""

    def __init__(self, scheme, seed):
        self.random, self.tree = random.Random(seed), scheme.tree
        self.hedged = isinstance(scheme, crjax.HedgedReduce)
        length = self.random.choice([SIZE, SIZE, 16, *[4] * self.hedged])
        pieces = [slice(start, start + length) for start in range(0, SIZE, length)]
        small = len(pieces) == 1 and self.random.random() < 0.4
        units = None if seed % 3 else 1 + seed % (4 * scheme.workers)  # few leave blocks empty
        networked = self.hedged and self.random.random() < 0.7
        plan = self._plan = Plan(
            self.tree, np.dtype(float), pieces, pieces, small, networked=networked, units=units
        )
        # Short blocks are not worth small claims.
        self.block_seconds = self.random.choice([1e-4, 0.003, 0.05])
        self.blocking_sends = len(pieces) == 1 and self.random.random() < 0.5
        # By source and target, and the transfers then by lane.
        self.control = defaultdict(deque)
        self.sends, self.receives = (defaultdict(lambda: defaultdict(deque)) for _ in range(2))
        self.ports = [Port(self, rank) for rank in range(scheme.workers + 1)]
        self.root = scheme.nodes.root(self.ports[0], plan, self._plan_later)
        self.nodes = [self.root, *(scheme.nodes.worker(x, plan, x) for x in self.ports[1:])]
        self.callbacks = [[] for _ in self.nodes]
        self.news = [set() for _ in self.nodes]  # the peers from which something may have come
        self.alarms = [0.0] * len(self.nodes)
        self.speeds = [self.random.choice([1, 1, 1, 0.2]) for _ in self.nodes]
        self.frozen, self.dead, self.stopped = set(), set(), set()
        self.call_blocks = [0.0, 0.0, 0.2, None][seed % 4]
        self.now, self.computing = 0.0, {}
        self.rounds_seen = defaultdict(list)
        self.seen = Counter()  # of the situations that a schedule is meant to bring about
        self._data, self._sums, self._held = _rows(scheme)
        self._blocks = [x for x in range(len(self._data)) if not self.hedged or x not in plan.empty]
        self.truth = self._data[self._blocks].sum(axis=0)

    def kill(self, rank):
        self.dead.add(rank)
        for peer in (self.nodes[rank].parent, *self.nodes[rank].children):
            self.control[rank, peer].append("death")
            self.news[peer].add(rank)

    def tick(self):
        """Give every rank that runs, and has something to do, a chance to do a little."""
        self.now += self.random.choice([0.001, 0.001, 0.05])
        running = [rank for rank in range(len(self.nodes)) if self._runs(rank)]
        ranks = [
            r for r in running if self.news[r] or self.callbacks[r] or self.alarms[r] < self.now
        ]
        if not ranks or self.random.random() < 0.05:  # the ticks of real ranks
            self.now, ranks = self.now + 0.1 * (not ranks), running
        self._shuffle(ranks)
        for rank in ranks:
            if self.random.random() < self.speeds[rank]:
                self._act(rank)

    def _act(self, rank):
        node, callbacks, peers = self.nodes[rank], self.callbacks[rank], sorted(self.news[rank])
        self._shuffle(peers)
        for peer in peers:
            more = False
            for lane, sends in self.sends[peer, rank].items():
                receives = sends and self.receives[peer, rank][lane]
                while sends and receives and self._runs(peer) and self._happens():
                    (piece, sent), (place, received) = sends.popleft(), receives.popleft()
                    callbacks.append(partial(_arrive, place, piece.copy(), received))
                    self.callbacks[peer] += [sent] if sent else []
                more |= bool(sends and receives and peer not in self.dead)
            if not (self.control[peer, rank] or more):
                self.news[rank].remove(peer)
        self._shuffle(callbacks)  # requests complete in any order
        while callbacks and self._happens():
            callbacks.pop()()
        if self.ports[rank].blocked:
            return
        for peer in peers:
            while self.control[peer, rank] and self._happens():
                message = self.control[peer, rank].popleft()
                if message == "death":
                    node.on_death(peer)
                else:
                    self._count(message)
                    node.on_message(peer, message, self.now)
        if rank and (model := self.computing.pop(rank, None) or node.wanted):
            if self._happens():
                self._compute(rank, model)
            elif self.hedged:  # it answers in the middle of a call, which it cannot give up
                self.computing[rank] = model
        node.advance(self.now)
        is_busy = rank in self.computing or (rank and node.wanted)
        self.alarms[rank] = -math.inf if is_busy else node.deadline
        if rank and node.stopped and rank not in self.stopped and not self.in_flight(rank):
            self.stopped.add(rank)
            self.ports[rank].send_message(node.parent, Stopped(self._plan.job))

    def _compute(self, rank, model):
        self.rounds_seen[rank].append(model.round)
        self.seen["computed in vain"] += not self.nodes[rank].wants(model)
        if self.hedged:
            assert self._held[rank].issuperset(model.blocks)
        own = self._data[list(model.blocks)].sum(axis=0) if self.hedged else self._sums[rank]
        blocks = max(1, len(model.blocks or ()))
        cost = ComputeCost(
            blocks * self.block_seconds / self.speeds[rank],
            blocks,
            calls=1,
            call_blocks=self.call_blocks,
        )
        self.nodes[rank].computed(model, own * model.payload.vector, cost)

    def _count(self, message):
        name = type(message).__name__
        self.seen[name] += 1
        self.seen[f"{name} again"] += bool(getattr(message, "attempt", 0))
        self.seen["claim dropped"] += bool(getattr(message, "dropped", ()))
        self.seen["second claim"] += len(getattr(message, "claims", ())) > 1 and name == "Broadcast"
        self.seen["two trees"] += len(getattr(message, "neighbours", ())) == 2

    def _plan_later(self, planning):
        future = Future()
        self.callbacks[0].append(lambda: future.set_result(planning()))
        self.seen["plan"] += 1
        return future

    def in_flight(self, rank):
        sends = [lanes for (source, _), lanes in self.sends.items() if source == rank]
        receives = [lanes for (_, target), lanes in self.receives.items() if target == rank]
        queues = [queue for lanes in sends + receives for queue in lanes.values()]
        return sum(map(len, queues)) + len(self.callbacks[rank])

    def _shuffle(self, items):
        if len(items) > 1:
            items.sort(key=lambda _: self.random.random())  # quicker than random.shuffle

    def _runs(self, rank):
        return rank not in self.frozen and rank not in self.dead

    def _happens(self):
        return self.random.random() < 0.7

    def reduce(self, round, disturb=lambda: None, ticks=30_000, begin=True):
        """Run a round and check its sum. Returns the workers used, or None if it never ends."""
        model = _model(round)
        if begin:
            self.root.begin(round, round, model.copy())
            self.alarms[0] = -math.inf
        for _ in range(ticks):
            disturb()
            self.tick()
            if result := self.root.finish():
                assert np.abs(result.sums - self.truth * model).max() < 1e-10
                if self.hedged:
                    work, rescued, _ = result.summary
                    assert sorted(sum(work.values(), ())) == self._blocks
                    self.seen["rescue won"] += any(rank not in work for rank in rescued)
                    self.seen["rescue lost"] += any(rank in work for rank in rescued)
                return result.used
        return None


@cache
def _model(round):
    return np.random.default_rng(round).uniform(1, 2, SIZE)


@cache
def _rows(scheme):
    """Data, each shard's weighted sum, and for HedgedReduce the blocks held: one row is a block."""
    hedged = isinstance(scheme, crjax.HedgedReduce)
    rows = BLOCKS * scheme.workers if hedged else 23
    data = np.random.default_rng(0).normal(size=(rows, SIZE))
    if hedged:
        return data, None, {r: set(x.tolist()) for r, x in Placement.of(scheme.tree).held.items()}
    return data, {r: s.weights @ data[s.rows] for r, s in scheme.allocate(rows).items()}, None


def _arrive(place, content, done):
    place[: len(content)] = content
    done()


@cache
def _scheme(name, fanout, workers, stragglers, code):
    if name == "hr":
        return crjax.HedgedReduce(fanout, stragglers=stragglers, workers=workers)
    return crjax.CodedReduce(fanout, stragglers=stragglers, code=code, workers=workers)


def random_scheme(name, seed):
    choose = random.Random(seed).choice
    shapes = [(2, 2), (5, 5), (2, 6), (3, 12), (3, 12), (4, 20), (2, 14)]
    fanout, workers = choose(shapes + [(3, 3), (4, 4), (3, 5), (3, 7), (4, 9)] * (name == "hr"))
    return _scheme(name, fanout, workers, choose(range(fanout)), choose(["auto", "cyclic"]))


def disturbed_run(name, seed):
    """`Network.reduce` checks every sum. This checks that a round ends whenever it can."""
    network, choose = Network(random_scheme(name, seed), seed), random.Random(seed)
    reckless = seed % 5 == 0  # these go beyond the tolerance

    def covered(*more):
        return 0 in network.tree.decodings({*network.frozen, *network.dead, *more})

    def disturb():
        if (draw := choose.random()) > 0.15:
            return
        if (rank := choose.randint(1, network.tree.workers)) in network.dead:
            return
        if rank in network.frozen:
            network.frozen -= {rank} if draw < 0.05 else set()
        elif draw < 0.03 and covered(rank):
            network.kill(rank)
        elif reckless or covered(rank):
            network.frozen.add(rank)

    for round in range(5):
        if network.reduce(round, disturb, ticks=60) is None:
            if not covered():
                network.frozen.clear()
                assert network.reduce(round, begin=False), f"seed {seed} did not recover"
                return network.seen + Counter(["waited"])
            assert network.reduce(round, begin=False), f"seed {seed} is deadlocked"
    return network.seen + Counter(["covered"])
