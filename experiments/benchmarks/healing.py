"""What a death costs under `heal`, on 13 ranks with shards of 100 MB.

python experiments/benchmarks/healing.py {cr,hr} [BATCH_SIZE]

Rank 7 dies, which the tree tolerates. Then two of the root's children die, which it does not.
Finally a new cluster with as many workers as survived gives the time of a restart, and the round
time of a tree that was never healed.
"""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import optax
from timing import spread

import crjax

SHARD_BYTES, FEATURES, UNDISTURBED_SECONDS = 100e6, 1000, 4
kind = {"cr": crjax.CodedReduce, "hr": crjax.HedgedReduce}[sys.argv[1]]
batch_size = int(sys.argv[2]) if sys.argv[2:] else None
rows = int(SHARD_BYTES / 4 / FEATURES / kind(3, 2, 1).storage)
x = np.resize(np.random.default_rng(0).standard_normal(1_000_003, "f"), (rows, FEATURES))
data, w = (x, x[:, :16]), np.zeros((FEATURES, 16), "f")


def loss_fn(w, batch):
    return ((batch[0] @ w - batch[1]) ** 2).sum(1)


def start(workers):
    scheme = kind(3, stragglers=1, workers=workers)
    return crjax.Cluster(loss_fn, data, scheme, batch_size=batch_size, heal=True)


def rounds(cluster, dying=(), undisturbed=UNDISTURBED_SECONDS):
    """The seconds of the rounds before the deaths, of those up to the heal, and of those after."""
    pids, phases, ends = [rank["pid"] for rank in cluster.ranks], [[]], [undisturbed]
    heals, times = [], [0.0]

    def watch(metrics, params):
        times.append(metrics["elapsed"])  # so that the root's work between two rounds counts
        phases[-1].append(times[-1] - times[-2])
        if len(phases) == 2 and "heal" in metrics:
            heals.append(metrics["heal"])
            phases.append([])
            ends[0] = metrics["elapsed"] + undisturbed
        elif len(phases) != 2 and metrics["elapsed"] > ends[0] and len(phases[-1]) > 5:
            if len(phases) == 3 or not dying:
                raise crjax.Stop
            for rank in dying:
                os.kill(pids[rank], signal.SIGKILL)
            phases.append([])

    cluster.train(w, optax.sgd(1e-3), 10**9, callback=watch)
    return *map(np.array, phases), *heals


def moved(cluster, heal):
    held = sum(rank["rows"] for rank in cluster.ranks)
    return f"{heal['rows_moved'] / held:.0%} of the rows moved in {heal['seconds']:.1f} s"


if "RESTART" in os.environ:
    with start(9) as cluster:
        cluster.value_and_grad(w, step=0)
        print(time.time(), flush=True)
    sys.exit()

with start(12) as cluster:
    before, during, after, heal = rounds(cluster, [7])
    usual, delays = np.median(before), np.r_[during, after[:3]] / np.median(before) - 1
    print(f"{cluster.scheme}, batch {batch_size}: a round of {1000 * usual:.0f} ms")
    print(f"undisturbed: the longest delay is {before[3:].max() / usual - 1:.2f} rounds")
    print(f"tolerated death: {moved(cluster, heal)}, over {len(during)} rounds")
    print(f"  delay in rounds: median {np.median(delays):.2f}, longest {delays.max():.2f}")
    root_children = [rank["rank"] for rank in cluster.ranks if rank["parent"] == 0]
    before, during, after, heal = rounds(cluster, root_children[:2])
    lost = np.r_[during, after[:3]].sum() - (len(during) + 3) * np.median(after)
    print(f"untolerated deaths: {moved(cluster, heal)}; {lost:.1f} s lost", flush=True)
    pids = [rank["pid"] for rank in cluster.ranks if rank["rank"] not in cluster.dead]
    with start(9) as fresh:
        fresh.prepare(w)
        others = [rank["pid"] for rank in fresh.ranks]
        samples = []
        # The two alternate faster than the machine's speed drifts, and the idle one is stopped.
        for _ in range(15):
            samples.append([])
            for running, idle in (cluster, others), (fresh, pids):
                for pid in idle:
                    os.kill(pid, signal.SIGSTOP)
                samples[-1].append(np.median(rounds(running, undisturbed=1)[0]))
                for pid in idle:
                    os.kill(pid, signal.SIGCONT)
healed_seconds, fresh_seconds = np.transpose(samples)
print(f"healed round over a fresh one: {spread(healed_seconds / fresh_seconds)}")
began = time.time()
again = subprocess.run(
    [sys.executable, *sys.argv], env=os.environ | {"RESTART": "1"}, stdout=subprocess.PIPE
)
restart = float(again.stdout) - began
print(f"a restart takes {restart:.1f} s, so the later deaths cost {lost / restart:.2f} of one")
