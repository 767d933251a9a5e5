"""Trains with `heal` on hosts, until a step has a row that kills whichever worker computes it."""

import os
import signal
import sys

import jax
import numpy as np
import optax

import crjax


def die_in_step_3(step):
    if step == 3 and "OMPI_COMM_WORLD_RANK" in os.environ:
        os.kill(os.getpid(), signal.SIGKILL)


def loss_fn(w, x, step):
    jax.debug.callback(die_in_step_3, step)
    return (w - x) ** 2


job = loss_fn, 0.0, optax.sgd(0.1), np.ones(8), crjax.HedgedReduce(2, workers=2)
crjax.train(*job, 10, hosts=["node1", "node2"], heal=True, output=sys.argv[1])
