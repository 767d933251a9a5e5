"""A loss that spends a given time on each row, as if every worker had an accelerator of its own.

crjax is told nothing about these times. The loss finds them in its frozen arrays.
"""

import csv
import os
import time

import jax
import numpy as np

RANK = int(os.environ.get("OMPI_COMM_WORLD_RANK", 0))


def spend_time(row_seconds, step, rows, call_seconds=0.0):
    """Wait for `row_seconds[step, rank - 1]` for each row, padding included, and `call_seconds`."""

    def wait(by_worker):
        if RANK:  # the caller runs the loss too, when it checks it
            time.sleep(call_seconds + len(rows) * float(np.asarray(by_worker)[RANK - 1]))

    jax.debug.callback(wait, row_seconds[step % len(row_seconds)])


def read_trace(path, workers):
    """The slowdowns of the first workers by step, from a table of `step`, `rank` and `seconds`."""
    with open(path, newline="") as file:
        lines = [
            (int(x["step"]), int(x["rank"]), float(x["seconds"])) for x in csv.DictReader(file)
        ]
    steps, ranks, seconds = map(np.array, zip(*lines, strict=True))
    table = np.zeros((steps.max() + 1, ranks.max()))
    table[steps, ranks - 1] = seconds
    return table[:, :workers] / np.median(seconds)


def slowdown_tables(steps, workers, seed=0):
    """Slowdowns by step and worker, for several distributions by name."""
    random, shape = np.random.default_rng(seed), (steps, workers)
    begins = random.random(shape) < 0.05
    in_burst = sum(np.roll(begins, later, axis=0) for later in range(4)) > 0
    hiccup = np.ones(shape)
    hiccup[2:4, ::3] = 2
    return {
        "none": np.ones(shape),
        "hiccup": hiccup,
        "heavy-tailed": 1 + random.pareto(2, shape),
        "bursts": np.where(in_burst, 4.0, 1.0),
        "two-speeds": np.ones(shape) + np.arange(workers) % 2,
        "coin": random.choice([1.0, 2.0], shape),
        "log-normal": random.lognormal(0, 0.3, shape),
        "mild": random.lognormal(0, 0.1, shape),
    }
