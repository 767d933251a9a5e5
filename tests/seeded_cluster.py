"""The real `Root`, `Worker` and `Coordinator` on fake wires, where a seed orders all events."""

import random
from collections import Counter, defaultdict, deque
from concurrent.futures import Future
from dataclasses import replace
from functools import partial

import numpy as np
from seeded_network import SIZE, random_scheme

from crjax.coding.groups import make_sampler
from crjax.gradient.problem import Version
from crjax.protocol.link import Plan, cut
from crjax.protocol.node_table import PARCELS
from crjax.runtime.coordinator import Coordinator
from crjax.runtime.job import Job
from crjax.runtime.reconfiguration import JobSpec
from crjax.runtime.replies import Readiness, Waiting
from crjax.runtime.root import Root
from crjax.runtime.worker import Worker
from crjax.runtime.worker_state import WorkerState
from crjax.simulation.delays import Delays
from crjax.topology import Topology

TIMEOUT, DEADLOCK = 20, 2000  # seconds


class Wire:
    def __init__(self, world, rank):
        self.world, self.rank, self.size = world, rank, world.size
        self.dead, self.listening, self.news = set(), set(), set()
        self.mail, self.sends, self.receives = (defaultdict(deque) for _ in range(3))
        self.callbacks, self.tasks = [], deque()
        self.wakes = 0.0

    def now(self):
        return self.world.now

    def listen(self, peer):
        self.listening.add(peer)
        self.news.add(peer)

    def tell(self, peer, *message):
        self.world.wires[peer].mail[self.rank].append(message)
        self.world.wires[peer].news.add(self.rank)

    def send(self, peer, piece, done=None, channel=PARCELS):
        self.sends[peer, channel].append((piece, done))
        self.world.wires[peer].news.add(self.rank)

    def receive(self, peer, piece, done, channel=PARCELS):
        piece.fill(255 if channel == PARCELS else np.nan)  # so that reading it too early shows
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
            self.world.tick()
        if self.poll():
            self.wakes = 0.0

    def poll(self):
        lucky, happened = self.world.lucky, False
        if self.tasks and self.world.random.random() < 0.3:
            future, work = self.tasks.popleft()
            if happened := future.set_running_or_notify_cancel():
                future.set_result(work())
        for peer in self.world.shuffled(self.news):
            happened |= self._hear(peer)
        self.world.random.shuffle(self.callbacks)
        while self.callbacks and lucky():
            peer, done = self.callbacks.pop()
            happened = True
            if peer not in self.dead:
                done()
        return happened

    def _hear(self, peer):
        world, other, happened = self.world, self.world.wires[peer], False
        if peer in self.dead or peer not in self.listening:
            self.news.discard(peer)
            return False
        if peer in world.dead and world.lucky():
            self.dead.add(peer)
            self.on_death(peer)
            return True
        while self.mail[peer] and world.lucky():
            self.on_message(peer, self.mail[peer].popleft())
            happened = True
        lines = [
            (other.sends[self.rank, c], q) for (p, c), q in self.receives.items() if p == peer and q
        ]
        for sends, receives in lines:
            while sends and receives and world.runs(peer) and world.lucky():
                (piece, sent), (place, received) = sends.popleft(), receives.popleft()
                self.callbacks.append((peer, partial(_land, place, piece.copy(), received)))
                other.callbacks += [(self.rank, sent)] if sent else []
        if not (self.mail[peer] or any(map(all, lines)) or peer in world.dead):
            self.news.discard(peer)
        return happened


def _land(place, content, done):
    place[: len(content)] = content
    done()


class Adder(WorkerState):
    """In place of a gradient: the sum of the rows on its shelf, times the model."""

    def start(self, job):
        self.job, self.supply, self.computation = job, job.supply(self.shelf), self
        return Readiness()

    def answer(self, model, still_wanted):
        shard, workers = self.shelf.shard, self.job.plan.tree.workers
        if model.blocks is not None:
            shard = self.job.sampler.shard_of_blocks(model.blocks, workers)
        (rows,), places, _, weights = self.supply.pick(model.step, shard)
        total = weights @ rows[places] * model.data.vector * self.shelf.frozen[0]
        return total if still_wanted() else None, 0.001


class World:
    def __init__(self, name, seed, heal=True):
        self.random, self.scheme = random.Random(seed), random_scheme(name, seed)
        self.size, self.now, self.seen = self.scheme.workers + 1, 0.0, Counter()
        self.frozen, self.dead, self.disturb = set(), set(), lambda: None
        self.wires = [Wire(self, rank) for rank in range(self.size)]
        self.root = Root(self.wires[0], self.wires[0].submit)
        self.workers = {x.rank: Worker(x, Adder(x), x.submit) for x in self.wires[1:]}
        self.root.open(heal)
        self.coordinator = Coordinator(
            self.root,
            workers=self.size - 1,
            hosts={},
            timeout_seconds=TIMEOUT,
            survive_crashes=heal,
            heal=heal,
            submit=self.wires[0].submit,
        )
        self._pieces = cut([slice(0, SIZE)], self.random.choice([SIZE, 16]))
        self._small = len(self._pieces) == 1 and self.lucky()

    def lucky(self):
        return self.random.random() < 0.8

    def shuffled(self, ranks):
        return self.random.sample(sorted(ranks), len(ranks))

    def runs(self, rank):
        return rank not in self.frozen and rank not in self.dead

    def kill(self, rank):
        self.dead.add(rank)
        for wire in self.wires:
            wire.news.add(rank)

    def tick(self):
        self.now += self.random.choice([0.001, 0.01, 0.1])
        self.disturb()
        for rank in self.shuffled(self.workers):
            wire = self.wires[rank]
            due = wire.news or wire.callbacks or wire.tasks or wire.wakes < self.now
            if due and self.runs(rank) and self.lucky():
                wire.wakes = 0.0
                self.workers[rank].turn()

    def start(self):
        """A job with new rows."""
        choose, numbers = self.random.choice, np.random.default_rng(self.random.randrange(999))
        rows = choose([7, 100, 400])
        drawing = choose([None, rows // 2]), 0, choose([None, 3]), choose([None, "epochs"])
        self.sampler = make_sampler(rows, *drawing)
        self.data = numbers.integers(-99, 99, (rows, SIZE)).astype(np.float32)
        self.scale = numbers.integers(1, 9, SIZE).astype(np.float32)
        job = Job(None, "mpi4py", Delays(), self.sampler, 1, False, {}, [], b"", None)

        def job_for(topology):
            vectors = np.dtype(float), self._pieces, self._pieces, self._small
            plan = Plan(topology.scheme.tree, *vectors, hedged=self.scheme.hedged)
            plan = replace(plan, seating=topology.ranks, units=topology.sampler.units)
            return replace(job, plan=plan, sampler=topology.sampler)

        full = Topology.of(self.scheme, self.sampler)
        self._until(self.coordinator.stop)
        self.coordinator.begin(JobSpec(full, Version.new(), self.data, [self.scale], job_for, len))
        self._until(self.coordinator.ready)

    def reduce(self, step):
        """One round, whose sum it checks."""
        model, out = np.random.default_rng(step).uniform(1, 2, SIZE), np.empty(SIZE)
        before, models = self.coordinator.topology, iter([model.copy()])
        trees = []

        def go_on():
            answer = self.coordinator.reduce(next(models, None), step, False, out)
            trees.append(self.coordinator.topology)
            return answer

        used = self._until(go_on).used
        rows = self.data[self.sampler.ids(self.sampler.draw(step))]
        assert np.abs(out - rows.sum(0) * model * self.scale).max() < 1e-6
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
    world, choose = World(name, seed), random.Random(seed)
    thaws, rate = {}, choose.choice([0.005, 0.02, 0.05])

    def disturb():
        world.frozen = {rank for rank in thaws if thaws[rank] > world.now}
        if choose.random() < rate:
            rank, coordinator = choose.randrange(1, world.size), world.coordinator
            if choose.random() < 0.5:
                thaws[rank] = world.now + choose.choice([1, 8, 15])
            elif len(world.dead | {rank}) < world.size - 1 and rank not in world.dead:
                world.kill(rank)
                healing = vars(coordinator)["_change"] is not None
                world.seen[
                    "death in mid-heal" if coordinator.topology else "death at the start"
                ] += healing

    world.disturb = disturb
    for step in range(12):
        if step == 0 or choose.random() < 0.05:
            world.start()
        world.reduce(step)
    rate, living = 0, set(range(1, world.size)) - world.dead
    deadline = world.now + DEADLOCK
    while world.frozen or world.coordinator.topology.shards.keys() != living or not settled(world):
        world.reduce(step := step + 1)
        assert world.now < deadline, f"seed {seed} never settles"
    tree = world.coordinator.topology.scheme
    assert tree.stragglers == min(world.scheme.stragglers, len(living) - 1)
    return world.seen + Counter({"schedules": 1, "down to one": len(living) == 1})


def catching_up_run(name, seed):
    """Without `heal`: new jobs while ranks freeze and thaw. In the end all take part again."""
    world, choose = World(name, seed, heal=False), random.Random(seed)
    thaws, rate = {}, choose.choice([0.005, 0.02])

    def disturb():
        world.frozen = {rank for rank in thaws if thaws[rank] > world.now}
        if choose.random() < rate and len(world.frozen) < 3:
            thaws[choose.randrange(1, world.size)] = world.now + choose.choice([1, 15, 40])

    def left_out():
        return vars(world.root)["_plan"].absent

    world.disturb = disturb
    for step in range(12):
        if step == 0 or choose.random() < 0.4:
            world.start()
            world.seen["job without a rank"] += bool(left_out())
        before = left_out()
        world.reduce(step)
        world.seen["caught up"] += bool(before - left_out())
    rate, deadline = 0, world.now + DEADLOCK
    while world.frozen or left_out() or not settled(world):
        world.reduce(step := step + 1)
        assert world.now < deadline, f"seed {seed} never settles"
    return world.seen + Counter({"schedules": 1})


def settled(world):
    """No rank keeps anything of an old tree."""
    workers = [vars(world.workers[rank]) for rank in world.workers.keys() - world.dead]
    nodes = [len(x["_seats"].taken) for x in (vars(world.root), *workers)]
    return set(nodes) == {len(x["_outfits"]) for x in workers} == {1}
