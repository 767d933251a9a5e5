"""What training must give with mpi4py and with mpi4jax, in one launch of 7 ranks.

The argument chooses the schemes: "coded" or "baselines".
"""

import json
import sys
from contextlib import suppress

import jax
import jax.numpy as jnp
import numpy as np
import optax
from references import full_batch, network, problem, relative_error

import crjax

jax.config.update("jax_enable_x64", True)
params, data = problem(rows=403, features=40)  # large enough that a gradient must be granted
optimizer = optax.adam(0.01)
LATE = {"name": "fixed", "ranks": [2, 3], "seconds": 0.1}  # an inner node, and a leaf


TREE, STAR = crjax.CodedReduce(2, 2, 1, "repetition"), crjax.CodedReduce(6, 1, 2, "cyclic")


def train(scheme, transport, delays):
    with crjax.Cluster(network, data, scheme, delays=delays, transport=transport) as cluster:
        result = cluster.train(params, optimizer, 50)
    return result.params, [line["used"] for line in result.metrics]


def one_process():
    current, state = params, optimizer.init(params)
    for _ in range(50):
        updates, state = optimizer.update(full_batch(network, current, data)[1], state)
        current = optax.apply_updates(current, updates)
    return current


def sizes(transport):
    """Gradients that ride with the offer, and that go in pieces; fewer rows than workers."""

    def loss_fn(w, x):
        return jnp.sin(x * w.sum() / len(w)) + w @ w

    x, errors = np.linspace(1, 2, 2), []
    with crjax.Cluster(loss_fn, x, TREE, delays=LATE, transport=transport) as c:
        for size in (3, 300_001):
            for w in np.random.default_rng(0).normal(size=(5, size)):
                errors.append(relative_error(c.value_and_grad(w), full_batch(loss_fn, w, x)))
    return max(errors)


def baseline(scheme, transport):
    delays = {"name": "fixed", "ranks": [2], "seconds": 0.02 if scheme.stragglers == 0 else 1}
    end, used = train(scheme, transport, delays)
    return {"error": relative_error(end, expected), "waits": all(2 in ranks for ranks in used)}


def allreduce_alone(transport):
    with crjax.Cluster(network, data, crjax.AllReduce(6), transport=transport) as cluster:
        with suppress(ZeroDivisionError):
            cluster.train(params, optimizer, 50, callback=lambda *_: 1 / 0)
        results = [cluster.value_and_grad(p) for p in (expected, params)]
    return relative_error(results[1], full_batch(network, params, data))


BASELINES = [
    crjax.GradientCoding(6, 2),
    crjax.MasterWorker(6),
    crjax.AllReduce(6),
    crjax.IgnoreStragglers(6, 2),
]


def coded(transport):
    cyclic, used = train(STAR, transport, LATE)
    calm, late = (train(TREE, transport, delays)[0] for delays in (None, LATE))
    return {
        "cyclic": relative_error(cyclic, expected),
        "repetition": relative_error(late, expected),
        "identical": jax.tree.all(jax.tree.map(np.array_equal, calm, late)),
        "used": used,
        "sizes": sizes(transport),
    }


def baselines(transport):
    return {
        "rar alone": allreduce_alone(transport),
        **{scheme.name: baseline(scheme, transport) for scheme in BASELINES},
    }


expected = one_process()
measure = {"coded": coded, "baselines": baselines}[sys.argv[1]]
print("REPORT", json.dumps({transport: measure(transport) for transport in ("mpi4py", "mpi4jax")}))
