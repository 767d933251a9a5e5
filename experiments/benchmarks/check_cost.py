"""The share of a run's time that goes into the comparisons with `jax.grad`.

python experiments/benchmarks/check_cost.py

The run waits for each comparison, so their time is taken directly. The difference between two runs
would be lost in the machine's noise.
"""

import sys
import time
from pathlib import Path
from unittest import mock

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))

import jax.numpy as jnp
import language_model
import numpy as np
import optax

import crjax
from crjax.loss.checks.gradient_check import GradientCheck


def measure(name, loss_fn, params, data, steps, batch_size):
    seconds, run = [], GradientCheck.run

    def timed(*arguments):
        began = time.perf_counter()
        try:
            return run(*arguments)
        finally:
            seconds.append(time.perf_counter() - began)

    scheme = crjax.HedgedReduce(fanout=2, depth=1)
    with mock.patch.object(GradientCheck, "run", timed):
        result = crjax.train(
            loss_fn, params, optax.adam(1e-3), data, scheme, steps, batch_size=batch_size
        )
    elapsed, (first, _, *later) = result.metrics[-1]["elapsed"], seconds  # step 0 reuses the first
    print(
        f"{name}: {steps} steps in {elapsed:.0f} s. The first comparison took {first:.2f} s, and "
        f"{len(later)} more took {sum(later) / elapsed:.2%} of the run."
    )


def least_squares(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2)


random = np.random.default_rng(0)
x = random.normal(size=(4096, 100))
measure("least squares", least_squares, jnp.zeros(100), (x, x.sum(axis=1)), 10_000, 256)
lines = language_model.read_lines(Path(__file__).parents[2] / "docs" / "design.md")
measure("language model", language_model.loss_fn, language_model.Transformer(), lines, 1000, 32)
