"""What it costs when a host is lost, joins or freezes. Computing is emulated by sleep.

cluster.sh 3 python changes.py [loss] [join] [freeze]
"""

import itertools
import logging
import os
import signal
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import optax
from common import cluster, loss_fn, make_job, sleeping, write_hostfile
from timing import spread

import crjax

logging.getLogger("crjax").setLevel(logging.ERROR)
NODES, SLOTS, ROWS, BATCH, REPETITIONS = ["node1", "node2", "node3"], 2, 24_000, 240, 3
PARAMS, DATA = make_job(parameters=100_000, rows=ROWS)
SCHEMES = crjax.HedgedReduce(2, workers=6), crjax.CodedReduce(2, workers=6)


def start(scheme, hosts, heal=True):
    """A cluster in which each worker sleeps 0.5 s a round if all six take part."""
    delays = sleeping(0.5 / scheme.load, BATCH)
    return crjax.Cluster(
        loss_fn, DATA, scheme, batch_size=BATCH, delays=delays, hosts=hosts, heal=heal
    )


def train(ranks, callback):
    """Train until the callback returns True. It gets the metrics and the time of the step's end."""

    def call_back(metrics, params):
        if callback(metrics, time.perf_counter()):
            raise crjax.Stop

    return ranks.train(PARAMS, optax.sgd(0.1), 10_000, callback=call_back).metrics


def wait_after_switch_off(scheme):
    """The longest wait for a step once node3 is switched off. start_up.py has a killed host."""
    ends, without = [], []

    def lose(metrics, now):
        ends.append(now)
        if metrics["step"] == 3:
            cluster("cut", "node3")
            cluster("kill", "node3")
        if "node3" not in metrics["hosts"]:
            without.append(now)
        # Long enough for a launch that replaces a healed one to take over.
        return len(without) > 2 and now > ends[3] + 30

    with start(scheme, [f"{node}:{SLOTS}" for node in NODES]) as ranks:
        train(ranks, lose)
    cluster("restore", "node3")
    cluster("boot", "node3")
    return max(np.diff(ends[3:]))


def loss(scheme):
    waits = [wait_after_switch_off(scheme) for _ in range(REPETITIONS)]
    print(f"{scheme.name}: longest wait {np.median(waits):.1f} s", flush=True)


def one_join(scheme, hostfile):
    """The longest step during a join over a usual one before it, and the seconds of the join."""
    write_hostfile(hostfile, NODES[:2], SLOTS)
    ends, joined = [], []

    def add(metrics, now):
        ends.append(now)
        if metrics["step"] == 8:
            write_hostfile(hostfile, NODES, SLOTS)
        if "node3" in metrics["hosts"]:
            joined.append(now)
        return len(joined) == 8

    with start(scheme, hostfile) as ranks:
        train(ranks, add)
    return max(np.diff(ends[8:])) / np.median(np.diff(ends[:9])), joined[0] - ends[8]


def join(scheme):
    with tempfile.TemporaryDirectory() as folder:
        found = [one_join(scheme, Path(folder, "hosts")) for _ in range(REPETITIONS)]
    longest, seconds = np.transpose(found)
    print(f"{scheme.name}: longest step {spread(longest)}, join {np.median(seconds):.0f} s")


def freeze(scheme):
    with start(scheme, [f"{node}:{SLOTS}" for node in NODES], heal=False) as ranks:

        def round_seconds(frozen):
            for rank in frozen:
                os.kill(rank["pid"], signal.SIGSTOP)
            lines = ranks.train(PARAMS, optimizer, 8).metrics
            for rank in frozen:
                os.kill(rank["pid"], signal.SIGCONT)
            ranks.train(PARAMS, optimizer, 3)
            return np.mean([line["round_seconds"] for line in lines[1:]])

        optimizer = optax.sgd(0.1)
        ranks.train(PARAMS, optimizer, 2)
        workers = ranks.ranks[1:]
        leaves = [rank for rank in workers if rank["parent"]]
        apart = next(
            pair
            for pair in itertools.combinations(leaves, 2)
            if all(pair[0][key] != pair[1][key] for key in ("host", "parent"))
        )
        rows = [
            [round_seconds(x) for x in ([], apart, [x for x in workers if x["host"] == node])]
            for node in NODES
        ]
    usual, two_workers, host = np.transpose(rows)
    print(f"{scheme.name}: two frozen workers {spread(two_workers / usual)}", end=", ")
    print(f"a frozen host {spread(host / usual)}", flush=True)


for part in loss, join, freeze:
    if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
        print(f"== {part.__name__}")
        for each in SCHEMES:
            part(each)
