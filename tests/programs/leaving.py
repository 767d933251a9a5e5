"""A script that ends by the statement in its second argument.

The first names the rank that does so before its cluster, or else how rank 2 lags at the end.
"""

import os
import signal
import sys
import time

import numpy as np

case, statement = sys.argv[1:3]
if "mpi" in sys.argv:
    from mpi4py import MPI  # noqa: F401

import crjax  # noqa: E402
from crjax.host import machine  # noqa: E402
from crjax.launch import under_mpirun  # noqa: E402

rank = machine.world_rank().rank
if case.startswith(f"rank {rank}"):
    exec(statement)

scheme, options = crjax.CodedReduce(fanout=2, depth=1, stragglers=1), {"transport": "mpi4py"}
if "collective" in case:
    crjax.Collective(scheme, np.ones(4))
if case == "paused":
    options["delays"] = {"name": "scripted", "events": [{"ranks": [2], "pause": 3600}]}
if case == "hung" and rank == 2:
    signal.signal(signal.SIGUSR1, lambda *_: time.sleep(3600))
under_mpirun.LAGGING_SECONDS = 1 if case == "hung" else under_mpirun.LAGGING_SECONDS

with crjax.Cluster(lambda w, x: w * x, np.ones(4), scheme, **options) as cluster:
    cluster.value_and_grad(1.0, step=0)
    if "stopped" in case or case == "hung":
        os.kill(cluster.ranks[2]["pid"], signal.SIGUSR1 if case == "hung" else signal.SIGSTOP)
    cluster.value_and_grad(1.0, step=1)
    if "open" in case:
        cluster.close = lambda: None
unclosed = open("result.txt", "w")  # noqa: SIM115
unclosed.write("kept")
exec(statement)
