"""`crjax doctor --devices`: a small network on real ranks, beside plain JAX in this process."""

import statistics
import time
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import crjax
from crjax.errors import RunError

LAYERS, WIDTH, ROWS_PER_WORKER = 4, 1024, 512
TOLERANCE = 1e-4
TIMED_STEPS = 7

Gradient = Callable[[list[jax.Array]], list[jax.Array]]


def compare_with_jax(workers: int, hosts: list[str] | str | None) -> str:
    """Describe each worker's devices, the error of a gradient, and the time of a step."""
    normal = np.random.default_rng(0).standard_normal
    params = [jnp.asarray(normal((WIDTH, WIDTH), np.float32) / WIDTH**0.5) for _ in range(LAYERS)]
    rows = normal((workers * ROWS_PER_WORKER, WIDTH), np.float32)
    scheme = crjax.HedgedReduce(workers=workers, stragglers=min(1, workers - 1))
    precise = partial(_loss, precision="highest")  # TF32's rounding would hide a small error
    with crjax.Cluster(precise, rows, scheme, hosts=hosts) as cluster:
        found = cluster.value_and_grad(params)[1]
        lines = [
            f"worker {rank['rank']} on {rank['host']}: {', '.join(rank['devices'])}"
            for rank in cluster.ranks[1:]
        ]
        cluster.use(_loss)
        ours = _step_seconds(lambda params: cluster.value_and_grad(params)[1], params)
    # Only now, so that the workers take neither cores nor memory from plain JAX.
    on_device = jnp.asarray(rows)
    expected = np.stack(jax.grad(precise)(params, on_device))
    error = np.linalg.norm(np.stack(found) - expected) / np.linalg.norm(expected)
    lines.append(f"the gradient differs from jax.grad by {error:.1e}")
    if not error <= TOLERANCE:  # it may be NaN
        raise RunError("\n".join(lines) + f", and the tolerance is {TOLERANCE:.0e}.")
    gradient = jax.jit(jax.grad(_loss))
    plain = _step_seconds(lambda params: gradient(params, on_device), params)
    lines += [
        f"a step of {expected.size:,} parameters and {len(rows):,} rows takes {ours * 1e3:.1f} ms",
        f"plain JAX on {on_device.device} takes {plain * 1e3:.1f} ms",
    ]
    return "\n".join(lines)


def _loss(params: list[jax.Array], rows: jax.Array, precision: str | None = None) -> jax.Array:
    hidden = rows
    for weights in params:
        hidden = jnp.tanh(jnp.matmul(hidden, weights, precision=precision))
    return jnp.mean((hidden - rows) ** 2)


def _step_seconds(gradient: Gradient, params: list[jax.Array]) -> float:
    """The median time of a step of gradient descent. The first step compiles, and is left out."""
    descend = jax.jit(partial(jax.tree.map, lambda weights, slope: weights - 0.1 * slope))
    seconds = []
    for _ in range(1 + TIMED_STEPS):
        began = time.perf_counter()
        params = jax.block_until_ready(descend(params, gradient(params)))
        seconds.append(time.perf_counter() - began)
    return statistics.median(seconds[1:])
