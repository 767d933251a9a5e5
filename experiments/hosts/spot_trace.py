"""Useful steps a second while hosts come and go as spot instances did.

cluster.sh 6 python spot_trace.py TRACE.csv

Each line of the trace has a time in milliseconds, "add" or "remove", and a node's name. A node that
is added takes the lowest free place, and each test host follows the nodes of one place.
"""

import csv
import itertools
import logging
import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import optax
from common import cluster, loss_fn, make_job, sleeping, write_hostfile

import crjax

logging.getLogger("crjax").setLevel(logging.ERROR)
PLACES = {2 + 5 * index: f"node{index + 1}" for index in range(6)}  # of the trace's 32
SPEED_UP, SECONDS, BATCH = 30, 240, 96
NODES = list(PLACES.values())
PARAMS, DATA = make_job(parameters=10_000, rows=6000)
OPTIMIZER, COMMON = optax.adam(0.01), {"batch_size": BATCH, "group_size": 2, "reproducible": True}
DELAYS = sleeping(0.5 * len(NODES), BATCH)


def read_changes(path):
    """The test hosts that are up, by the second of the replay from which they are."""
    taken, changes = {}, {}
    with open(path, newline="") as file:
        for milliseconds, action, node in csv.reader(file):
            if action == "add":
                taken[node] = next(x for x in itertools.count() if x not in taken.values())
            else:
                del taken[node]
            up = [host for place, host in PLACES.items() if place in taken.values()]
            changes[int(milliseconds) / 1000 / SPEED_UP] = up
    return dict(next(same) for _, same in itertools.groupby(changes.items(), lambda x: x[1]))


def busiest_part(changes):
    """The part of `SECONDS` with the most changes, and its beginning in the trace in hours."""

    def part(start):
        before = [up for at, up in changes.items() if at <= start][-1]
        return {0: before} | {x - start: changes[x] for x in changes if 0 < x - start < SECONDS}

    start = max(range(0, int(max(changes)) - SECONDS, 10), key=lambda x: len(part(x)))
    return part(start), start * SPEED_UP / 3600


class Replay:
    """Kills and boots the hosts, and keeps the hostfile up to date, from a run's first step on."""

    def __init__(self, changes, folder):
        self.changes, self.up, self.hostfile = changes, NODES, folder / "hosts"
        self.thread, self.end = threading.Thread(target=self.play), np.inf
        self.change_to(changes[0])

    def change_to(self, up):
        cluster("kill", *set(self.up) - set(up))
        cluster("boot", *set(up) - set(self.up))
        write_hostfile(self.hostfile, up, slots=1)
        self.up = up

    def play(self):
        for at, up in [*self.changes.items()][1:]:
            time.sleep(max(0, self.end - SECONDS + at - time.monotonic()))
            self.change_to(up)

    def callback(self, metrics, params):
        if not self.thread.ident:
            self.end = time.monotonic() + SECONDS
            self.thread.start()
        if time.monotonic() > self.end:
            raise crjax.Stop
        self.useful_steps = metrics["step"]


def train(replay, output, workers, callback, **options):
    scheme = crjax.HedgedReduce(6, stragglers=min(1, workers - 1), workers=workers)
    options |= {"output": output, "checkpoint_every": 0, "callback": callback, **COMMON}
    job = loss_fn, PARAMS, OPTIMIZER, DATA, scheme, 100_000
    crjax.train(*job, delays=DELAYS, hosts=replay.hostfile, **options)


def with_heal(replay, output):
    train(replay, output, len(NODES), replay.callback, heal=True)


def with_restarts(replay, output):
    """Saves and resumes at each change, in the same process, and so loses no step either."""

    def stop_at_a_change(metrics, params):
        replay.callback(metrics, params)
        if replay.up != up:
            raise crjax.Stop

    while time.monotonic() < replay.end:
        up = replay.up
        with suppress(crjax.RunError, crjax.InputError):  # a host has gone
            train(replay, output, max(1, len(up)), stop_at_a_change, resume=True)


def measure(name, run, changes):
    with tempfile.TemporaryDirectory() as folder:
        replay = Replay(changes, Path(folder))
        run(replay, Path(folder, "run"))
        replay.thread.join()
        replay.change_to(NODES)
        result = crjax.load_run(Path(folder, "run"), like=PARAMS)
    job = loss_fn, PARAMS, OPTIMIZER, DATA, crjax.MasterWorker(1), result.step
    same = np.array_equal(crjax.simulate(*job, **COMMON).params, result.params)
    bits = "bitwise identical" if same else "DIFFERENT PARAMETERS"
    print(f"{name}: {replay.useful_steps / SECONDS:.2f} steps a second, {bits}", flush=True)


changes, hours = busiest_part(read_changes(sys.argv[1]))
counts, lengths = [len(up) for up in changes.values()], np.diff([*changes, SECONDS])
losses = sum(bool(set(old) - set(new)) for old, new in itertools.pairwise(changes.values()))
print(f"From hour {hours:.1f}: {len(changes) - 1} changes, {losses} of them losses.")
print(f"{min(counts)} to {max(counts)} hosts, {counts @ lengths / SECONDS:.2f} on average")
measure("no faults", with_heal, {0: NODES})
measure("heal", with_heal, changes)
measure("restarts", with_restarts, changes)
