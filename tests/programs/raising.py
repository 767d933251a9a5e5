"""A loss that raises on one worker, at its third round."""

import os

import jax
import numpy as np

import crjax


def complain(w):
    if os.environ.get("OMPI_COMM_WORLD_RANK") == "2" and w >= 2:
        raise ZeroDivisionError("no luck")


def loss_fn(w, x):
    jax.debug.callback(complain, w)
    return w * x


with crjax.Cluster(loss_fn, np.arange(9.0), crjax.CodedReduce(3, 1, 1)) as cluster:
    for step in range(10**9):
        cluster.value_and_grad(float(step))
