"""A module of the user's, which holds settings that a script may change."""

import os

import numpy as np

l2 = 0.0
rare_weight = 1.0
rate = 0.1
squared = False
shift = 0.0
table = np.ones(100_000)
copy = "beside the script"


def rank():
    return int(os.environ.get("OMPI_COMM_WORLD_RANK", 0))


def shifted(x):
    return x + np.float32(shift)
