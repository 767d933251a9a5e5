"""The protocol's nodes on a make-believe network, where a seed decides every order of events."""

import random
from collections import defaultdict, deque
from functools import partial

import numpy as np

from crjax.buffers import combine
from crjax.protocol.link import Plan, cut
from crjax.protocol.node import RootNode, WorkerNode

SIZE = 48


class Port:
    """One rank's `Link`. As in MPI, sends and receives between two ranks pair up in order."""

    def __init__(self, network, rank):
        self.network, self.rank = network, rank
        self.blocked = False  # inside a blocking send

    def tell(self, peer, *message):
        self.network.control[self.rank, peer].append(message)

    def send(self, peer, piece, done=None):
        self.network.sends[self.rank, peer].append((piece, done))

    def receive(self, peer, piece, done):
        piece[:] = np.nan  # so that reading it too early shows
        self.network.receives[peer, self.rank].append((piece, done))

    def send_sum(self, terms):
        self.blocked = self.network.blocking_sends
        piece = combine(terms, np.empty_like(terms[0][1]))
        self.send(self.network.tree.parents[self.rank], piece, self._unblock)

    def _unblock(self):
        self.blocked = False


class Network:
    def __init__(self, scheme, seed):
        self.random, self.tree = random.Random(seed), scheme.tree
        pieces = cut([slice(0, SIZE)], self.random.choice([SIZE, SIZE, 16]))
        small = len(pieces) == 1 and self.random.random() < 0.4
        plan = Plan(self.tree, np.dtype(float), pieces, pieces, small)
        self.blocking_sends = len(pieces) == 1 and self.random.random() < 0.5
        self.control, self.sends, self.receives = (defaultdict(deque) for _ in range(3))
        self.ports = [Port(self, rank) for rank in range(scheme.workers + 1)]
        self.root = RootNode(self.ports[0], plan)
        self.nodes = [self.root]
        self.nodes += [WorkerNode(p, plan, p.rank, p.send_sum) for p in self.ports[1:]]
        self.callbacks = [[] for _ in self.nodes]
        self.speeds = [self.random.choice([1, 1, 1, 0.2]) for _ in self.nodes]
        self.frozen, self.dead, self.stopped = set(), set(), set()
        self.now = 0.0
        self.rounds_seen = defaultdict(list)
        data = np.random.default_rng(seed).normal(size=(23, SIZE))
        self.truth = data.sum(axis=0)
        self._sums = {r: s.weights @ data[s.rows] for r, s in scheme.allocate(len(data)).items()}

    def kill(self, rank):
        self.dead.add(rank)
        for peer in (self.tree.parents[rank], *self.tree.children(rank)):
            self.control[rank, peer].append("death")

    def tick(self):
        """Give every rank that runs a chance to do a little."""
        self.now += self.random.choice([0.001, 0.001, 0.05])
        for rank in self.random.sample(range(len(self.nodes)), len(self.nodes)):
            if rank not in self.frozen | self.dead and self.random.random() < self.speeds[rank]:
                self._act(rank)

    def _act(self, rank):
        node, callbacks = self.nodes[rank], self.callbacks[rank]
        peers = [peer for peer in (self.tree.parents[rank], *node.children) if peer >= 0]
        for peer in peers:
            sends, receives = self.sends[peer, rank], self.receives[peer, rank]
            while sends and receives and peer not in self.frozen | self.dead and self._lucky():
                (piece, sent), (place, received) = sends.popleft(), receives.popleft()
                callbacks.append(partial(_land, place, piece.copy(), received))
                self.callbacks[peer] += [sent] if sent else []
        self.random.shuffle(callbacks)  # requests complete in any order
        while callbacks and self._lucky():
            callbacks.pop()()
        if self.ports[rank].blocked:
            return
        for peer in self.random.sample(peers, len(peers)):
            while self.control[peer, rank] and self._lucky():
                message = self.control[peer, rank].popleft()
                if message == "death":
                    node.on_death(peer)
                else:
                    node.on_message(peer, message, self.now)
        if rank and (model := node.wanted) and self._lucky():
            self.rounds_seen[rank].append(model.round)
            node.computed(model, self._sums[rank] * model.data.vector)
        node.advance(self.now)
        if rank and node.stopped and rank not in self.stopped and not self.in_flight(rank):
            self.stopped.add(rank)
            self.ports[rank].tell(node.parent, "stopped")

    def in_flight(self, rank):
        sends = sum(len(queue) for (source, _), queue in self.sends.items() if source == rank)
        receives = sum(len(queue) for (_, target), queue in self.receives.items() if target == rank)
        return sends + receives + len(self.callbacks[rank])

    def _lucky(self):
        return self.random.random() < 0.7

    def reduce(self, round, disturb=lambda: None, ticks=3000, begin=True):
        """Run a round and check its sum. Returns the workers used, or None if it never ends."""
        model, out = np.random.default_rng(round).uniform(1, 2, SIZE), np.empty(SIZE)
        if begin:
            self.root.begin(round, round, model)
        for _ in range(ticks):
            disturb()
            self.tick()
            if (used := self.root.finish(out)) is not None:
                assert np.abs(out - self.truth * model).max() < 1e-10
                return used
        return None


def _land(place, content, done):
    place[: len(content)] = content
    done()
