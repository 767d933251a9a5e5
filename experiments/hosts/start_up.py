"""A cold start on hosts, and the pause after one is killed, over the start of bare JAX ranks.

cluster.sh 3 python start_up.py [ROWS]

There is next to nothing to compute, so a pause includes no long round. The bare ranks are started
as `mpirun` would by default, and also without the OFI component, which crjax leaves out.
"""

import logging
import subprocess
import sys
import time

import jax
import numpy as np
import optax
from common import cluster, loss_fn, make_job
from timing import BARE_RANK, spread

import crjax
from crjax.launch.mpiexec import open_mpi_command

logging.getLogger("crjax").setLevel(logging.ERROR)
NODES, SLOTS, REPETITIONS = ["node1", "node2", "node3"], 2, 3
HOSTS = [f"{node}:{SLOTS}" for node in NODES]
PARAMS, DATA = make_job(parameters=100_000, rows=int(sys.argv[1]) if sys.argv[1:] else 2400)
SCHEMES = crjax.HedgedReduce(2, workers=6), crjax.CodedReduce(2, workers=6)
LAUNCHES = {"bare ranks": [], "bare ranks without OFI": ["--mca", "btl", "^ofi"]}


def bare(hosts, flags):
    """The seconds until a root and the workers of these hosts have each run a jitted function."""
    command = [*open_mpi_command(1 + SLOTS * len(hosts), ulfm=True), *flags]
    command += ["--host", ",".join(["localhost", *hosts]), sys.executable, "-c", BARE_RANK]
    began = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE) as job:
        assert job.stdout.readline()
        return time.perf_counter() - began


def ours(scheme):
    """The seconds from creating the cluster to step 0, and the longest wait after a kill."""
    jax.clear_caches()
    began, ends = time.perf_counter(), []

    def lose_a_host(metrics, params):
        ends.append(time.perf_counter())
        if "node3" not in metrics["hosts"]:
            raise crjax.Stop
        if metrics["step"] == 10:
            cluster("kill", "node3")

    with crjax.Cluster(loss_fn, DATA, scheme, batch_size=240, hosts=HOSTS, heal=True) as ranks:
        ranks.train(PARAMS, optax.sgd(0.1), 10_000, callback=lose_a_host)
    cluster("boot", "node3")
    return ends[0] - began, max(np.diff(ends[10:]))


found = {name: [] for name in [*LAUNCHES, *SCHEMES]}
for _ in range(REPETITIONS):
    for name, flags in LAUNCHES.items():
        found[name].append((bare(HOSTS, flags), bare(HOSTS[:2], flags)))
    for scheme in SCHEMES:
        found[scheme].append(ours(scheme))
for name in LAUNCHES:
    print("{}: {:.1f} s on three hosts, {:.1f} s on two".format(name, *np.median(found[name], 0)))
for scheme in SCHEMES:
    print(
        "{}: cold start {:.1f} s, pause {:.1f} s".format(scheme.name, *np.median(found[scheme], 0))
    )
    for name in LAUNCHES:
        cold, pause = np.divide(found[scheme], found[name]).T
        print(f"  over {name}: cold start {spread(cold)}, pause {spread(pause)}")
