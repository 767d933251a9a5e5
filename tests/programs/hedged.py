"""HedgedReduce with every option, over both transports, in one launch of 7 ranks."""

import json
import os
import sys
import time
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from references import full_batch, network, problem, relative_error

import crjax

jax.config.update("jax_enable_x64", True)
compilations = Path(sys.argv[1]) / "compilations"


@jax.monitoring.register_event_duration_secs_listener
def note_compilation(event, seconds, **details):
    if "compile" in event and os.environ["OMPI_COMM_WORLD_RANK"] != "0":
        with compilations.open("a") as file:
            print(event, file=file)


params, data = problem(rows=403, features=40)
TREE, ADAM, STEPS = crjax.HedgedReduce(2, 2, 1), optax.adam(0.01), 40
BAD_DAY = {
    "name": "scripted",
    "seconds_per_row": 4e-4,
    "events": [
        # A busy machine adds time to every rank, which can halve the measured slowdown. Below 3,
        # the best plan for `few_groups` still gives this rank a group.
        {"ranks": [3], "steps": [3, 20], "slowdown": 8},
        {"ranks": [2], "steps": [22, 23], "pause": 0.3},
        {"ranks": [4], "steps": [35, 36], "pause": 0.3},
    ],
}


def noisy(params, batch, keys):
    x, y = batch
    dropped = x * jax.vmap(lambda key: jax.random.bernoulli(key, 0.8, x.shape[1:]))(keys)
    return network(params, (dropped, y)), {"size": jnp.abs(y)}


def plain_loop(value_and_grad):
    current, state = params, ADAM.init(params)
    for step in range(STEPS):
        updates, state = ADAM.update(value_and_grad(current, step)[1], state)
        current = optax.apply_updates(current, updates)
    return current


def bad_day(cluster):
    sizes = []
    result = cluster.train(
        params, ADAM, STEPS, callback=lambda *_: sizes.append(compilations.stat().st_size)
    )
    expected = plain_loop(jax.jit(lambda p, step: full_batch(network, p, data)))
    error = relative_error(result.params, expected)
    return {"error": error, "metrics": result.metrics, "compiled": [sizes[0], sizes[-1]]}


def few_groups(cluster):
    """Most of the 96 blocks are empty. With no pause, no rescue shows that a rank has recovered."""
    cluster.use(group_size=32, delays=BAD_DAY | {"events": BAD_DAY["events"][:1]})
    return bad_day(cluster)


def minibatches_keys_and_aux(cluster):
    cluster.use(noisy, batch_size=150, has_aux=True, group_size=None, delays=BAD_DAY)
    result, gradient = cluster.train(params, ADAM, STEPS), jax.value_and_grad(noisy, has_aux=True)

    def batch(step):
        return jax.tree.map(lambda leaf: leaf[cluster.rows(step)], data)

    gradient = jax.jit(gradient)
    expected = plain_loop(lambda p, step: gradient(p, batch(step), cluster.keys(step)))
    sizes = [np.abs(batch(step)[1]).mean() for step in range(STEPS)]
    found = [line["aux"]["size"] for line in result.metrics]
    return max(relative_error(result.params, expected), relative_error(found, sizes))


def line_search(cluster):
    (x, y), start = data, np.zeros(40)
    cluster.use(lambda w, batch: (batch[0] @ w - batch[1]) ** 2, batch_size=None, has_aux=False)
    return relative_error(cluster.train(start, optax.lbfgs(), 25).params, np.linalg.lstsq(x, y)[0])


def long_call(cluster):
    """Rank 1 spends step 3 and later ones in a single call of the loss, unknown to crjax."""
    release = Path(sys.argv[1]) / f"release-{cluster.transport}"

    def wait(step):
        while os.environ["OMPI_COMM_WORLD_RANK"] == "1" and step >= 3 and not release.exists():
            time.sleep(0.01)

    def loss_fn(params, batch, step):
        jax.debug.callback(wait, step)
        jax.debug.callback(partial(time.sleep, 1e-3 * len(batch[1])))
        return (batch[0] @ params - batch[1]) ** 2

    def stop_once_reported(metrics, params):
        # Each round shows only a lower bound, so the estimate rises over a number of rounds.
        slowdowns = {slow["rank"]: slow["slowdown"] for slow in metrics["slow"]}
        if metrics["step"] >= 11 and (slowdowns.get(1) or 0) > 2:
            raise crjax.Stop

    cluster.use(loss_fn, data, delays=None)
    result = cluster.train(np.zeros(40), ADAM, 200, callback=stop_once_reported)
    release.touch()
    return result.metrics[-1]


def sizes(cluster):
    """Gradients of a few bytes, and in several segments; fewer rows than workers."""

    def loss_fn(ws, x):
        return sum(jnp.sin(x * w.mean()) + w @ w for w in ws)

    x, errors, normal = np.linspace(1, 2, 2), [], np.random.default_rng(0).normal
    cluster.use(loss_fn, x, delays={"ranks": [2, 3], "seconds": 0.1})
    for size in (3, 600_001):
        for ws in [[normal(size=7), normal(size=size), normal(size=size)] for _ in range(5)]:
            errors.append(relative_error(cluster.value_and_grad(ws), full_batch(loss_fn, ws, x)))
    return max(errors)


report = {}
for transport in ("mpi4py", "mpi4jax"):
    with crjax.Cluster(network, data, TREE, delays=BAD_DAY, transport=transport) as cluster:
        checks = [bad_day, few_groups, minibatches_keys_and_aux, line_search, long_call, sizes]
        report[transport] = {check.__name__: check(cluster) for check in checks}
print("REPORT", json.dumps(report))
