"""A module of the user's, which holds settings that a script may change."""

import os

import jax
import jax.numpy as jnp
import numpy as np

flag = False
l2 = 0.0
rate = 0.1
shift = 0.0
table = np.ones(100_000)
copy = "beside the script"


def rank():
    return int(os.environ.get("OMPI_COMM_WORLD_RANK", 0))


def shifted(x):
    return x + np.float32(shift)


def ramped(w, x, step):
    return (w - x) ** 2 + (jnp.minimum(step / 100, 1) * w**2 if flag else 0)


def printing(w, x):
    jax.debug.callback(lambda _: None, w)
    return w * x + l2 * w**2
