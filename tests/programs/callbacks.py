"""Callbacks that use the cluster in the middle of training, and steps that are not finite."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
from references import full_batch, linear, problem, relative_error

import crjax

jax.config.update("jax_enable_x64", True)
start, first = problem(30)
other, second = problem(47, seed=1)
spoilt = first[0], np.where(np.arange(30) == 4, np.nan, first[1])
STEPS = 8


def plain_loop(optimizer, batch_at):
    params, state = start, optimizer.init(start)
    for step in range(STEPS):
        updates, state = optimizer.update(full_batch(linear, params, batch_at(step))[1], state)
        params = optax.apply_updates(params, updates)
    return params


def meddled_with(cluster):
    errors = []

    def callback(metrics, params):
        data = second if metrics["step"] > 3 else first
        if metrics["step"] in (0, 1, 5):
            found = cluster.value_and_grad(other)
            errors.append(relative_error(found, full_batch(linear, other, data)))
        if metrics["step"] == 3:
            cluster.use(data=second)
        if metrics["step"] == 4:
            cluster.train(other, optax.sgd(0.1), 2)

    end = cluster.train(start, optax.adam(0.1), STEPS, callback=callback).params
    expected = plain_loop(optax.adam(0.1), lambda step: second if step > 3 else first)
    return max(*errors, relative_error(end, expected))


def with_a_nan_row(cluster):
    optimizer = optax.apply_if_finite(optax.adam(0.1), STEPS)
    result = cluster.train(start, optimizer, STEPS)
    expected = plain_loop(optimizer, lambda step: [x[cluster.rows(step)] for x in spoilt])
    passed_over = sum(bool(jnp.isnan(line["loss"])) for line in result.metrics)
    return relative_error(result.params, expected), passed_over


report = {}
with crjax.Cluster(linear, first, crjax.AllReduce(2)) as cluster:
    for scheme in crjax.AllReduce(2), crjax.CodedReduce(2, 1, 1):
        cluster.use(data=first, scheme=scheme, batch_size=None)
        report[scheme.name] = {"callback": meddled_with(cluster)}
        cluster.use(data=spoilt, batch_size=10)
        report[scheme.name]["nan"] = with_a_nan_row(cluster)
print("REPORT", json.dumps(report))
