"""hr, cr and allreduce where the links are the limit: a gradient of 4 MB on 100 Mbit/s.

BURST=32kb bash slow_network.sh 13 none python against_ring.py [SCHEME ...]   # or 5, or 25 ranks

The variable ALGORITHM chooses another of Open MPI's algorithms than the ring.
"""

from open_mpi_algorithms import use_algorithm

from crjax.launch.under_mpirun import serve_if_worker

ALGORITHM = use_algorithm("ring")  # the fastest here, by allreduce_algorithms.py
serve_if_worker()

import subprocess  # noqa: E402
import sys  # noqa: E402
import threading  # noqa: E402
from pathlib import Path  # noqa: E402

import numpy as np  # noqa: E402
import optax  # noqa: E402
import psutil  # noqa: E402

import crjax  # noqa: E402
from crjax.host import machine  # noqa: E402

PARAMETERS, MBIT, SLOW_RANK = 1_000_000, 100, 2
LIMIT_SECONDS = 2 * PARAMETERS * 32 / (MBIT * 1e6)  # 2M/B
WARM_UP, NOTICING = 4, 4  # rounds
workers = machine.world_rank().size - 1
SCHEMES = {
    "rar": crjax.AllReduce(workers),
    "cr": crjax.CodedReduce(3, stragglers=1, workers=workers),
    "hr": crjax.HedgedReduce(3, stragglers=1, workers=workers),
}


def loss_fn(w, x):
    """It costs next to nothing, and its gradient is as large as `w`."""
    return x * (w @ w)


def set_rate(rate, *rank):
    script = Path(__file__).with_name("slow_network.sh")
    subprocess.run(["bash", script, "--rate", rate, *map(str, rank)], check=True)


def train(cluster, rounds, before):
    """The metrics of the rounds after the warm-up. `before(index)` runs before each of them."""

    def callback(metrics, params):
        if metrics["step"] == 0:
            set_rate(f"{MBIT}mbit")
        if metrics["step"] >= WARM_UP - 1:
            before(metrics["step"] + 1 - WARM_UP)

    set_rate("none")
    start = np.ones(PARAMETERS, np.float32)
    result = cluster.train(start, optax.sgd(0.01), WARM_UP + rounds, callback=callback)
    return result.metrics[WARM_UP:]


def report(name, lines):
    ratios = np.array([line["round_seconds"] for line in lines]) / LIMIT_SECONDS
    print(f"{name}: {ratios.mean():.2f} ({ratios.min():.2f} to {ratios.max():.2f})", flush=True)


def one_slow_link(cluster, name):
    def slow_down(index):
        if index == 0:
            set_rate(f"{MBIT // 5}mbit", SLOW_RANK)

    lines = train(cluster, NOTICING + 10 if name == "hr" else 3, slow_down)
    if name == "hr":
        report("hr, until it has noticed the slow link", lines[:NOTICING])
        print("hr reports", lines[-1]["slow"])
    report(f"{name}, one link 5 times slower", lines[NOTICING if name == "hr" else 1 :])


def freezes_in_mid_transfer(cluster):
    """In every third round, another worker freezes at a later moment, until the round is over."""
    moments = LIMIT_SECONDS * np.array([0.1, 0.3, 0.5, 0.7, 0.9])
    processes = [psutil.Process(x["pid"]) for x in cluster.ranks[1:]]

    def freeze(index):
        nth, phase = divmod(index, 3)
        process = processes[nth % workers]
        if phase == 0 and nth < len(moments):
            threading.Timer(moments[nth], process.suspend).start()
        else:
            process.resume()

    report("hr, the round in which a worker freezes", train(cluster, 3 * len(moments), freeze)[::3])


print(f"{workers + 1} ranks, allreduce algorithm {ALGORITHM}. Mean rounds over 2M/B:")
data = np.linspace(0, 1, 16 * workers, dtype=np.float32)
with crjax.Cluster(loss_fn, data, SCHEMES["rar"]) as cluster:
    for name in sys.argv[1:] or SCHEMES:
        cluster.use(scheme=SCHEMES[name])
        report(
            f"{name}, all links alike", train(cluster, 10 if name != "cr" else 4, lambda _: None)
        )
        if name == "hr":
            freezes_in_mid_transfer(cluster)
        one_slow_link(cluster, name)
    set_rate("none")
