"""Losses, and the plain JAX that crjax is held against."""

import jax
import jax.numpy as jnp
import numpy as np

PAPER_B = [[0.5, 1, 0], [0, 1, -1], [0.5, 0, 1]]


def relative_error(actual, expected):
    actual, expected = (
        np.concatenate([np.asarray(leaf, np.float64).ravel() for leaf in jax.tree.leaves(tree)])
        for tree in (actual, expected)
    )
    return float(np.linalg.norm(actual - expected) / np.linalg.norm(expected))


def full_batch(loss_fn, params, data):
    return jax.value_and_grad(lambda p: jnp.mean(loss_fn(p, data)))(params)


def linear(params, batch):
    x, y = batch
    return jnp.mean((x @ params["w"] + params["b"] - y) ** 2)


def logistic_rows(params, batch):
    x, y = batch
    return jax.nn.softplus(-jnp.sign(y) * (x @ params["w"] + params["b"]))


def network(params, batch):
    x, y = batch
    return jnp.mean(
        (jnp.tanh(x @ params["hidden"][0]) @ params["hidden"][1] + params["b"] - y) ** 2
    )


def problem(rows, features=5, seed=0):
    """Parameters that suit all the losses above, and data."""
    random = np.random.default_rng(seed)
    hidden = [random.normal(size=(features, 20)) / features, random.normal(size=20) / 4]
    params = {"w": random.normal(size=features), "b": 0.5, "hidden": hidden}
    data = random.normal(size=(rows, features)), random.normal(size=rows)
    return jax.tree.map(jnp.asarray, params), data
