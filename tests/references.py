"""Small losses and data, and the plain JAX computations that tests compare crjax with."""

from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np

PAPER_B = [[0.5, 1, 0], [0, 1, -1], [0.5, 0, 1]]


def relative_error(actual, expected):
    """The norm of the difference of two pytrees, divided by the norm of `expected`."""
    actual, expected = (
        np.concatenate([np.asarray(leaf, complex).ravel() for leaf in jax.tree.leaves(tree)])
        for tree in (actual, expected)
    )
    return float(np.linalg.norm(actual - expected) / np.linalg.norm(expected))


def full_batch(loss_fn, params, data):
    """The value and gradient of the mean loss over all rows."""
    return jax.value_and_grad(lambda p: jnp.mean(loss_fn(p, data)))(params)


def linear(params, batch):
    """The mean squared error of a linear model."""
    x, y = batch
    return jnp.mean((x @ params["w"] + params["b"] - y) ** 2)


def logistic_rows(params, batch):
    """The logistic loss of each row."""
    x, y = batch
    return jax.nn.softplus(-jnp.sign(y) * (x @ params["w"] + params["b"]))


def network(params, batch):
    """The mean squared error of a network with one hidden layer."""
    x, y = batch
    return jnp.mean(
        (jnp.tanh(x @ params["hidden"][0]) @ params["hidden"][1] + params["b"] - y) ** 2
    )


def problem(rows, features=5, seed=0):
    """Random parameters that suit all the losses above, and random data."""
    random = np.random.default_rng(seed)
    hidden = [random.normal(size=(features, 20)) / features, random.normal(size=20) / 4]
    params = {"w": random.normal(size=features), "b": 0.5, "hidden": hidden}
    data = random.normal(size=(rows, features)), random.normal(size=rows)
    return jax.tree.map(jnp.asarray, params), data


def plain_nnx_loop(loss_fn, model, optimizer, data, source, steps, grouped, trainable=None):
    """Training as `crjax.train` describes it, for a loss that is a mean or a `Weighted`.

    `source` says only which groups and keys a step has. Returns the trained model.
    """
    from flax import nnx

    kinds = trainable or nnx.Param, nnx.BatchStat, nnx.RngKey, ...
    graph, params, statistics, streams, rest = nnx.split(model, *kinds)
    statistics, old = jax.tree.map(lambda x: x.astype(float), statistics), jax.tree.leaves(streams)

    def of_group(params, statistics, batch, key):
        keys = jax.random.split(jax.random.fold_in(key, 2**32 - 1), len(old))
        fresh = jax.tree.unflatten(jax.tree.structure(streams), list(keys))
        bound = nnx.merge(graph, params, statistics, fresh, rest, copy=True)
        loss, rows = loss_fn(bound, batch), len(jax.tree.leaves(batch)[0])
        weight = loss.weights.sum() if hasattr(loss, "weights") else rows
        after = jax.tree.map(lambda x: rows * x, nnx.state(bound, nnx.BatchStat))
        return weight * loss.mean(), (weight, after)

    gradient, state = jax.jit(jax.grad(of_group, has_aux=True)), optimizer.init(params)
    add, update = jax.jit(partial(jax.tree.map, jnp.add)), jax.jit(optimizer.update)
    divide = jax.jit(lambda tree, divisor: jax.tree.map(lambda x: x / divisor, tree))
    for step in range(steps):
        rows, keys = source.rows(step), list(source.keys(step))
        parts = (
            gradient(params, statistics, take(data, group), keys[np.searchsorted(rows, group[0])])
            for group in source.groups(step)
        )
        grads, (weight, after) = reduce(add, parts)
        updates, state = update(divide(grads, weight), state, params)
        params = jax.tree.map(jnp.add, params, updates)
        statistics = divide(after, len(rows)) if grouped else statistics
    return nnx.merge(graph, params, statistics, streams, rest)


def take(data, rows):
    """These rows of every leaf of `data`."""
    return jax.tree.map(lambda column: column[rows], data)
