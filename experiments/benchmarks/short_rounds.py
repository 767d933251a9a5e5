"""Round times of hr in rounds of 30 ms to 0.5 s, against allreduce and against perfect sharing.

mpirun --oversubscribe --bind-to none -n 7 python short_rounds.py [TRACE.csv] [WORD ...]
mpirun --oversubscribe --bind-to none -n 21 python short_rounds.py 500 none hiccup

The words choose among the distributions, the milliseconds of an even share, and `delays` or `loss`
as the place where the time is spent. With `star`, hr has a tree of one layer. The simulator gets
the slowdowns, and the costs that `crjax plan --measure` would find on the same ranks.
"""

import os
import sys
from dataclasses import replace

from open_mpi_algorithms import use_algorithm

from crjax.launch.under_mpirun import serve_if_worker

ALGORITHM = use_algorithm("basic_linear")  # the fastest here, by allreduce_algorithms.py
serve_if_worker()

import numpy as np  # noqa: E402
import optax  # noqa: E402
from slow_machines import read_trace, slowdown_tables, spend_time  # noqa: E402

import crjax  # noqa: E402
from crjax.loss.problem import Problem  # noqa: E402
from crjax.options import ClusterOptions  # noqa: E402
from crjax.reducers.measure_timing import measure  # noqa: E402
from crjax.reducers.mpi import MPIReducer  # noqa: E402

WORKERS, words = int(os.environ["OMPI_COMM_WORLD_SIZE"]) - 1, sys.argv[1:]
ROWS, FEATURES = 160 * WORKERS, 500
CALL_SECONDS = 0.002  # in the loss, on top of what its callback costs
ROUNDS = {30: 60, 100: 30, 500: 6}  # that are counted in each turn
SETTLING_ROUNDS = 6  # after the start or a hiccup
FANOUT = WORKERS if "star" in words else 2 if WORKERS <= 6 else 4
HEDGED, ALLREDUCE = crjax.HedgedReduce(FANOUT, workers=WORKERS), crjax.AllReduce(WORKERS)
START = np.zeros(FEATURES, np.float32)


def loss_fn(w, batch):
    return (batch[0] @ w - batch[1]) ** 2


def waiting_loss(w, batch, frozen, step):
    spend_time(frozen, step, batch[1], CALL_SECONDS)
    return loss_fn(w, batch)


def job(place, row_seconds, table):
    """The loss, its frozen array and the delays, for a table of slowdowns by step and worker."""
    if place == "loss":
        return waiting_loss, row_seconds * table, None
    return loss_fn, None, {"name": "trace", "seconds_per_row": row_seconds, "slowdowns": table}


def measured_model(place, row_seconds):
    """The time model of these ranks without stragglers."""
    loss, frozen, delays = job(place, row_seconds, tables["none"])
    problem = Problem(loss, data, crjax.MasterWorker(WORKERS), frozen=frozen)
    reducer = MPIReducer(problem, ClusterOptions(delays=delays))
    try:
        return measure(reducer, START, None)
    finally:
        reducer.close()


def mean_round(cluster, scheme, counted):
    """The mean seconds from one step's end to the next."""
    cluster.use(scheme=scheme)
    lines = cluster.train(START, optax.sgd(0.01), counted.stop).metrics
    return (lines[-1]["elapsed"] - lines[counted.start - 1]["elapsed"]) / len(counted)


def describe(cluster, place, milliseconds, name, model):
    """The ratios for one distribution."""
    table, row_seconds = tables[name], milliseconds / 1000 * WORKERS / ROWS
    first = SETTLING_ROUNDS + (np.flatnonzero(table.max(axis=1) > 1)[-1] if name == "hiccup" else 0)
    counted = range(first, first + ROUNDS[milliseconds])
    loss, frozen, delays = job(place, row_seconds, table)
    cluster.use(loss, frozen=frozen, delays=delays)
    # Without stragglers the two are close, so they take turns.
    turns = 3 if table[counted].max() == 1 else 1
    ours, theirs = np.median(
        [[mean_round(cluster, x, counted) for x in (HEDGED, ALLREDUCE)] for _ in range(turns)], 0
    )
    limit = (ROWS * row_seconds / (1 / table[counted]).sum(axis=1)).mean()
    model.delays = replace(model.delays, trace=table, interruptible=place == "delays")
    simulated = crjax.round_times(HEDGED, ROWS, model, counted.stop)[counted].mean()
    return (
        f"hr takes {ours * 1000:.1f} ms, {ours / theirs:.3f} of rar and {ours / limit:.2f} of the "
        f"limit; the simulator gives {simulated / ours:.2f} of that"
    )


tables = slowdown_tables(2 * max(ROUNDS.values()), WORKERS)
for path in (word for word in words if word.endswith(".csv")):
    tables["cloud"] = np.resize(read_trace(path, WORKERS), tables["none"].shape)
numbers = np.random.default_rng(0)
data = tuple(numbers.standard_normal(shape, np.float32) for shape in [(ROWS, FEATURES), ROWS])
print(f"{HEDGED} against rar with {ALGORITHM}")
for place in [x for x in ("delays", "loss") if x in words] or ("delays", "loss"):
    for milliseconds in [x for x in ROUNDS if str(x) in words] or (100, 30):
        model = measured_model(place, milliseconds / 1000 * WORKERS / ROWS)
        print(f"{place}, {milliseconds} ms: a call costs {model.delays.call_seconds * 1000:.1f} ms")
        with crjax.Cluster(loss_fn, data, HEDGED) as cluster:
            for name in [x for x in tables if x in words] or tables:
                print(
                    f"  {name}: {describe(cluster, place, milliseconds, name, model)}", flush=True
                )
