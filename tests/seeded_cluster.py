"""The real `Root`, `Worker` and `Coordinator` under a seeded order of events."""

import random
from collections import Counter, defaultdict, deque
from concurrent.futures import Future
from dataclasses import replace
from functools import partial

import numpy as np
from seeded_network import SIZE, random_scheme

from crjax.loss.problem import Version, new_version_number
from crjax.protocol.messages import ComputeCost, Readiness
from crjax.protocol.node import Arithmetic
from crjax.protocol.plan import Plan, cut
from crjax.protocol.transport import UPLOAD_CHANNEL
from crjax.rows.groups import make_sampler
from crjax.runtime.coordinator import Coordinator
from crjax.runtime.fault_policy import FaultPolicy
from crjax.runtime.job import Job
from crjax.runtime.job_spec import JobSpec
from crjax.runtime.root import Root
from crjax.runtime.root_calls import RoundRequest, Waiting
from crjax.runtime.worker import Worker
from crjax.runtime.worker_state import WorkerState
from crjax.topology import Topology

TIMEOUT, DEADLOCK = 20, 2000  # seconds


class SeededTransport:
    """A `Transport` that delivers at random, within the order that MPI promises."""

    collectives = None

    def __init__(self, cluster, rank):
        self.cluster, self.rank, self.size = cluster, rank, cluster.size
        self.dead, self.listening, self.news = set(), set(), set()
        self.inbox, self.sends, self.receives = (defaultdict(deque) for _ in range(3))
        self.callbacks, self.tasks = [], deque()
        self.wakes = 0.0

    def now(self):
        return self.cluster.now

    def listen(self, peer):
        self.listening.add(peer)
        self.news.add(peer)

    def send_message(self, peer, message):
        self.cluster.transports[peer].inbox[self.rank].append(message)
        self.cluster.transports[peer].news.add(self.rank)

    def send(self, peer, piece, done=None, channel=UPLOAD_CHANNEL):
        self.sends[peer, channel].append((piece, done))
        self.cluster.transports[peer].news.add(self.rank)

    def receive(self, peer, piece, done, channel=UPLOAD_CHANNEL):
        piece.fill(
            255 if channel == UPLOAD_CHANNEL else np.nan
        )  # so that reading it too early shows
        self.receives[peer, channel].append((piece, done))
        self.news.add(peer)

    def drained(self, channel):
        lines = [*self.sends.items(), *self.receives.items()]
        waiting = (queue for (p, c), queue in lines if c == channel and p not in self.dead)
        return not (self.callbacks or any(waiting))

    def submit(self, work):
        self.tasks.append((future := Future(), work))
        return future

    def wait(self, longest=0.1):
        self.wakes = self.now() + min(longest, 0.1)
        if self.rank == 0:
            self.cluster.tick()
        if self.poll():
            self.wakes = 0.0

    def poll(self):
        happens, happened = self.cluster.happens, False
        if self.tasks and self.cluster.random.random() < 0.3:
            future, work = self.tasks.popleft()
            if happened := future.set_running_or_notify_cancel():
                future.set_result(work())
        for peer in self.cluster.shuffled(self.news):
            happened |= self._hear(peer)
        self.cluster.random.shuffle(self.callbacks)
        while self.callbacks and happens():
            peer, done = self.callbacks.pop()
            happened = True
            if peer not in self.dead:
                done()
        return happened

    def _hear(self, peer):
        cluster, other, happened = self.cluster, self.cluster.transports[peer], False
        if peer in self.dead:
            self.news.discard(peer)
            return False
        if peer in cluster.dead and cluster.happens():
            self.dead.add(peer)
            self.on_death(peer)
            return True
        while peer in self.listening and self.inbox[peer] and cluster.happens():
            self.on_message(peer, self.inbox[peer].popleft())
            happened = True
        lines = [
            (other.sends[self.rank, c], q) for (p, c), q in self.receives.items() if p == peer and q
        ]
        for sends, receives in lines:
            while sends and receives and cluster.runs(peer) and cluster.happens():
                (piece, sent), (place, received) = sends.popleft(), receives.popleft()
                self.callbacks.append((peer, partial(_arrive, place, piece.copy(), received)))
                other.callbacks += [(self.rank, sent)] if sent else []
        if not (
            (peer in self.listening and self.inbox[peer])
            or any(map(all, lines))
            or peer in cluster.dead
        ):
            self.news.discard(peer)
        return happened


def _arrive(place, content, done):
    place[: len(content)] = content
    done()


class RowAdder(WorkerState):
    """In place of a gradient: the sum of the rows that it holds, times the model."""

    def prepare(self, job):
        self.supply, self.computation, self._arithmetic = (
            job.row_supply(self.store),
            self,
            Arithmetic(),
        )
        return Readiness()

    def compute(self, model, messages):
        shard, workers = self.store.shard, self.job.plan.tree.workers
        if model.blocks is not None:
            shard = self.job.sampler.shard_of_blocks(model.blocks, workers)
        (rows,), places, _, weights = self.supply.pick(model.step, shard)
        total = weights @ rows[places] * model.payload.vector * self.store.frozen[0]
        blocks = max(1, len(model.blocks or ()))
        cost = ComputeCost(blocks * self._transport.cluster.block_seconds, blocks, calls=1)
        return total if messages.still_wanted() else None, cost


class SeededCluster:
    """A root and its workers in one thread, on a clock that only `tick` advances."""

    def __init__(self, name, seed, heal=True):
        self.random, self.scheme = random.Random(seed), random_scheme(name, seed)
        self.size, self.now, self.seen = self.scheme.workers + 1, 0.0, Counter()
        self.frozen, self.dead, self.disturb = set(), set(), lambda: None
        self.transports = [SeededTransport(self, rank) for rank in range(self.size)]
        self.root = Root(self.transports[0], self.transports[0].submit)
        self.workers = {x.rank: Worker(x, RowAdder(x), x.submit) for x in self.transports[1:]}
        policy = FaultPolicy(TIMEOUT, survives_deaths=heal, heals=heal)
        self.root.open(policy)
        self.coordinator = Coordinator(
            self.root, policy, workers=self.size - 1, hosts={}, submit=self.transports[0].submit
        )
        self._pieces = cut([slice(0, SIZE)], self.random.choice([SIZE, 16]))
        self._small = len(self._pieces) == 1 and self.happens()
        self._networked, self.block_seconds = self.happens(), self.random.choice([1e-4, 0.02])

    def happens(self):
        return self.random.random() < 0.8

    def shuffled(self, ranks):
        return self.random.sample(sorted(ranks), len(ranks))

    def runs(self, rank):
        return rank not in self.frozen and rank not in self.dead

    def kill(self, rank):
        self.dead.add(rank)
        for transport in self.transports:
            transport.news.add(rank)

    def tick(self):
        self.now += self.random.choice([0.001, 0.01, 0.1])
        self.disturb()
        for rank in self.shuffled(self.workers):
            transport = self.transports[rank]
            due = (
                transport.news
                or transport.callbacks
                or transport.tasks
                or transport.wakes < self.now
            )
            if due and self.runs(rank) and self.happens():
                transport.wakes = 0.0
                self.workers[rank].work_once()

    def start(self):
        """A job with new rows."""
        choose, numbers = self.random.choice, np.random.default_rng(self.random.randrange(999))
        rows = choose([7, 100, 400])
        drawing = choose([None, rows // 2]), 0, choose([None, 3]), choose([None, "epochs"])
        self.sampler = make_sampler(rows, *drawing)
        self.data = numbers.integers(-99, 99, (rows, SIZE)).astype(np.float32)
        self.scale = numbers.integers(1, 9, SIZE).astype(np.float32)

        def plan_for(topology):
            plan = Plan(
                topology.scheme.tree, np.dtype(float), self._pieces, self._pieces, self._small
            )
            return replace(
                plan,
                networked=self._networked,
                ranks_by_position=topology.ranks,
                units=topology.sampler.units,
            )

        full = Topology.of(self.scheme, self.sampler)
        job = Job(
            plan=plan_for(full),
            nodes=self.scheme.nodes,
            sampler=self.sampler,
            scheme_workers=self.scheme.workers,
            frozen_leaves=1,
        )
        version = Version(*[new_version_number()] * 4)
        spec = JobSpec(job, full, plan_for, version, self.data, [self.scale])
        self._until(partial(self.coordinator.install, spec))

    def reduce(self, step):
        """One round, whose sum it checks."""
        model = np.random.default_rng(step).uniform(1, 2, SIZE)
        before, request = self.coordinator.topology, RoundRequest(model.copy(), step)
        trees = []

        def go_on():
            answer = self.coordinator.advance_round(request)
            trees.append(self.coordinator.topology)
            return answer

        sums, used, *_ = self._until(go_on)
        rows = self.data[self.sampler.ids(self.sampler.draw(step))]
        assert np.abs(sums - rows.sum(0) * model * self.scale).max() < 1e-6
        self.seen["step done again"] += trees[-1] is not trees[0]
        self.seen["healed between steps"] += trees[0] is not before
        self.seen["taken back"] += bool(trees[-1].shards.keys() - before.shards.keys())
        return used

    def _until(self, call):
        deadline = self.now + DEADLOCK
        while isinstance(answer := call(), Waiting):
            assert self.now < deadline, f"deadlocked: {answer}"
        return answer


def healing_run(name, seed):
    """Deaths, freezes and thaws at any moment. Once they end, all that live are in one tree."""
    cluster, choose = SeededCluster(name, seed), random.Random(seed)
    thaws, rate = {}, choose.choice([0.005, 0.02, 0.05])

    def disturb():
        cluster.frozen = {rank for rank in thaws if thaws[rank] > cluster.now}
        if choose.random() < rate:
            rank, coordinator = choose.randrange(1, cluster.size), cluster.coordinator
            if choose.random() < 0.5:
                thaws[rank] = cluster.now + choose.choice([1, 8, 15])
            elif len(cluster.dead | {rank}) < cluster.size - 1 and rank not in cluster.dead:
                cluster.kill(rank)
                healing = vars(coordinator)["_change"] is not None
                cluster.seen[
                    "death in mid-heal" if coordinator.topology else "death at the start"
                ] += healing

    cluster.disturb = disturb
    for step in range(12):
        if step == 0 or choose.random() < 0.05:
            cluster.start()
        cluster.reduce(step)
    rate, living = 0, set(range(1, cluster.size)) - cluster.dead
    deadline = cluster.now + DEADLOCK
    while (
        cluster.frozen
        or cluster.coordinator.topology.shards.keys() != living
        or not has_only_one_tree(cluster)
    ):
        cluster.reduce(step := step + 1)
        assert cluster.now < deadline, f"seed {seed} never settles"
    tree = cluster.coordinator.topology.scheme
    assert tree.stragglers == min(cluster.scheme.stragglers, len(living) - 1)
    return cluster.seen + Counter({"schedules": 1, "down to one": len(living) == 1})


def catching_up_run(name, seed):
    """Without `heal`: new jobs while ranks freeze and thaw. In the end all take part again."""
    cluster, choose = SeededCluster(name, seed, heal=False), random.Random(seed)
    thaws, rate = {}, choose.choice([0.005, 0.02])

    def disturb():
        cluster.frozen = {rank for rank in thaws if thaws[rank] > cluster.now}
        if choose.random() < rate and len(cluster.frozen) < 3:
            thaws[choose.randrange(1, cluster.size)] = cluster.now + choose.choice([1, 15, 40])

    def left_out():
        return vars(cluster.root)["_plan"].absent

    cluster.disturb = disturb
    for step in range(12):
        if step == 0 or choose.random() < 0.4:
            cluster.start()
            cluster.seen["job without a rank"] += bool(left_out())
        before = left_out()
        cluster.reduce(step)
        cluster.seen["caught up"] += bool(before - left_out())
    rate, deadline = 0, cluster.now + DEADLOCK
    while cluster.frozen or left_out() or not has_only_one_tree(cluster):
        cluster.reduce(step := step + 1)
        assert cluster.now < deadline, f"seed {seed} never settles"
    return cluster.seen + Counter({"schedules": 1})


def has_only_one_tree(cluster):
    """No rank keeps anything of an old tree."""
    workers = [vars(cluster.workers[rank]) for rank in cluster.workers.keys() - cluster.dead]
    nodes = [len(x["_table"].nodes) for x in (vars(cluster.root), *workers)]
    return set(nodes) == {len(x["_states"]) for x in workers} == {1}
