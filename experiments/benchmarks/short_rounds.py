"""Round times of hr in rounds of 30 ms to 0.5 s, against allreduce and against perfect sharing.

mpirun --oversubscribe --bind-to none -n 7 python short_rounds.py [TRACE.csv] [WORD ...]
mpirun --oversubscribe --bind-to none -n 21 python short_rounds.py none 500

The words choose among the distributions, the milliseconds of an even share, and `delays` or `loss`
as the place where the time is spent. With `star`, hr has a tree of one layer.
"""

import os
import sys

from open_mpi_algorithms import use_algorithm

from crjax.launch.under_mpirun import serve_if_worker

ALGORITHM = use_algorithm("basic_linear")  # the fastest here, by allreduce_algorithms.py
serve_if_worker()

import numpy as np  # noqa: E402
import optax  # noqa: E402
from slow_machines import read_trace, slowdown_tables, spend_time  # noqa: E402

import crjax  # noqa: E402

WORKERS, words = int(os.environ["OMPI_COMM_WORLD_SIZE"]) - 1, sys.argv[1:]
ROWS, FEATURES, FIRST = 160 * WORKERS, 500, 6  # FIRST is the first step that counts
CALL_SECONDS = 0.002  # on top of what the callback itself costs
ROUNDS = {30: 80, 100: 40, 500: 10}
FANOUT = WORKERS if "star" in words else 2 if WORKERS <= 6 else 4
HEDGED, ALLREDUCE = crjax.HedgedReduce(FANOUT, workers=WORKERS), crjax.AllReduce(WORKERS)


def loss_fn(w, batch):
    return (batch[0] @ w - batch[1]) ** 2


def waiting_loss(w, batch, frozen, step):
    spend_time(frozen, step, batch[1], CALL_SECONDS)
    return loss_fn(w, batch)


def rounds(cluster, scheme, steps):
    """The seconds of each counted round, from one step's end to the next."""
    cluster.use(scheme=scheme)
    result = cluster.train(np.zeros(FEATURES, np.float32), optax.sgd(0.01), steps)
    return np.diff([line["elapsed"] for line in result.metrics])[FIRST - 1 :]


def describe(cluster, place, milliseconds, table):
    """The ratios for one table of slowdowns by step and worker."""
    row_seconds, steps = milliseconds / 1000 * WORKERS / ROWS, FIRST + ROUNDS[milliseconds]
    delays = {"name": "trace", "seconds_per_row": row_seconds, "slowdowns": table}
    if place == "loss":
        cluster.use(waiting_loss, frozen=row_seconds * table, delays=None)
    else:
        cluster.use(loss_fn, frozen=None, delays=delays)
    limit = (ROWS * row_seconds / (1 / table[FIRST:steps]).sum(axis=1)).mean()
    ours = rounds(cluster, HEDGED, steps).mean()
    text = f"hr {ours * 1000:.1f} ms, {ours / limit:.2f} of the limit"
    if "alone" not in words:
        text += f", {ours / rounds(cluster, ALLREDUCE, steps).mean():.3f} of rar"
    return text


tables = slowdown_tables(FIRST + max(ROUNDS.values()), WORKERS)
for path in (word for word in words if word.endswith(".csv")):
    tables["cloud"] = read_trace(path, WORKERS)[: len(tables["none"])]
numbers = np.random.default_rng(0)
data = tuple(numbers.standard_normal(shape, np.float32) for shape in [(ROWS, FEATURES), ROWS])
print(f"{HEDGED} against rar with {ALGORITHM}")
with crjax.Cluster(loss_fn, data, HEDGED) as cluster:
    for place in [x for x in ("delays", "loss") if x in words] or ("delays", "loss"):
        for milliseconds in [x for x in ROUNDS if str(x) in words] or (100, 30):
            for name in [x for x in tables if x in words] or tables:
                text = describe(cluster, place, milliseconds, tables[name])
                print(f"{place}, {milliseconds} ms, {name}: {text}", flush=True)
