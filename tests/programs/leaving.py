"""A script that ends by the statement in its second argument, at the point that the first names."""

import os
import signal
import sys
from sys import exit as early_exit  # noqa: F401

import numpy as np

point, statement = sys.argv[1:3]
if "mpi" in sys.argv:
    from mpi4py import MPI  # noqa: F401

import crjax  # noqa: E402
from crjax.host import machine  # noqa: E402

if point == f"rank {machine.world_rank().rank}":
    exec(statement)

scheme = crjax.CodedReduce(fanout=2, depth=1, stragglers=1)
with crjax.Cluster(lambda w, x: w * x, np.ones(4), scheme, transport="mpi4py") as cluster:
    cluster.value_and_grad(1.0)
    os.kill(cluster.ranks[2]["pid"], signal.SIGSTOP)
    cluster.value_and_grad(1.0)
    if point == "open":
        cluster.close = lambda: None
unclosed = open("result.txt", "w")  # noqa: SIM115
unclosed.write("kept")
exec(statement)
