"""Losses that a worker would compute in another way than the caller, and some that only seem so."""

import json
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
import settings
import zoo
from references import relative_error

import crjax

x = np.ones(3000, np.float32)
x[1234] = 2


def penalized(w, x):
    return jnp.mean(x * w) + settings.l2 * w**2


def rare(w, x):
    return jnp.where(x == 7, settings.rare_weight, 1.0) * w * x


def switched(w, x):
    return (w * x) ** 2 if settings.squared else w * x


def calling(w, x):
    return w * jax.pure_callback(settings.shifted, jax.typeof(x), x, vmap_method="expand_dims")


def looked_up(w, x):
    return w * jnp.asarray(settings.table)[x.astype(int)]


def in_another_order(w, x):
    terms = [w * x, jnp.sin(w * x), w**2]
    if settings.rank() == 1:
        jax.debug.callback(lambda _: None, w)
    return sum(terms[:: 1 if settings.rank() else -1])


def by_copy(w, x):
    return w * x * len(settings.copy)


def outcome(cluster, loss_fn, **changes):
    cluster.use(loss_fn)
    with mock.patch.multiple(settings, **changes or {"l2": 0.0}):
        try:
            found = cluster.value_and_grad(3.0)
        except crjax.InputError as error:
            return str(error)
        return relative_error(found, jax.value_and_grad(lambda w: loss_fn(w, x).mean())(3.0))


report = {}
with crjax.Cluster(penalized, x, crjax.CodedReduce(2, 1, 1)) as cluster:
    report["refused"] = {
        "a number": outcome(cluster, penalized, l2=1.0),
        "a number that no row uses yet": outcome(cluster, rare, rare_weight=99.0),
        "a switch": outcome(cluster, switched, squared=True),
        "a callback": outcome(cluster, calling, shift=1.0),
        "a table": outcome(cluster, looked_up, table=np.r_[1, 1, 5, np.ones(99_997)]),
    }
    report["right"] = {
        f.__name__: outcome(cluster, f) for f in (penalized, calling, in_another_order, by_copy)
    }
    for make in zoo.CONTAINERS:
        loss_fn, params, data = make()
        cluster.use(loss_fn, data)
        expected = zoo.reference(loss_fn, params, data, None)
        report["right"][make.__name__] = relative_error(cluster.value_and_grad(params), expected)
    cluster.use(penalized, x, crjax.AllReduce(2))
    settings.rate = 0.5
    try:
        cluster.train(3.0, optax.sgd(lambda step: settings.rate), 3)
    except crjax.InputError as error:
        report["refused"]["a schedule"] = str(error)
    report["transport"] = cluster.transport
print("REPORT", json.dumps(report))
