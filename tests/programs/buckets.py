"""A run that takes turns with two lengths of rows and two losses. The argument is its scheme."""

import sys
import time

import jax.numpy as jnp
import numpy as np
import optax

import crjax

SCHEMES = {
    "hr": crjax.HedgedReduce(2, 1, 1),
    "cr": crjax.CodedReduce(2, 1, 1),
    "rar": crjax.AllReduce(2),
}


def square(w, x):
    return ((w - x) ** 2).mean()


def absolute(w, x):
    return jnp.abs(w - x).mean()


SHORT, LONG = np.ones((16, 4)), np.ones((16, 8))
TURNS = [(square, SHORT), (square, LONG), (absolute, LONG)]


def take_turn(line, params):
    if line["step"] == len(TURNS):
        time.sleep(1)  # the launcher may pass on the workers' output late
        print("All have been seen.", file=sys.stderr, flush=True)
    cluster.use(*TURNS[(line["step"] + 1) % len(TURNS)])


with crjax.Cluster(*TURNS[0], SCHEMES[sys.argv[1]], microbatch_size=4) as cluster:
    options = {"callback": take_turn, "validation": SHORT, "evaluate_every": 1}
    cluster.train(0.0, optax.adam(0.1), 3 * len(TURNS), **options)
