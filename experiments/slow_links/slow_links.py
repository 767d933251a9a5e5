"""Round times on rate-limited links. The limit is lifted while the shards are sent.

bash slow_network.sh 85 none python slow_links.py schemes
bash slow_network.sh 21 none python slow_links.py reproducible
BURST=64kb bash slow_network.sh 15 none python slow_links.py large
"""

import itertools
import subprocess
import sys
from pathlib import Path

from open_mpi_algorithms import use_algorithm

from crjax.host import machine
from crjax.launch.under_mpirun import serve_if_worker

ALGORITHM = use_algorithm("rabenseifner")  # the fastest here, by allreduce_algorithms.py
serve_if_worker()

import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
import optax  # noqa: E402

import crjax  # noqa: E402
from crjax.cli.compare import five_schemes  # noqa: E402
from crjax.files.builtin import synthetic  # noqa: E402

SCHEMES_MBIT, LARGE_MBIT = 10, 200
PAPER_DELAYS = {"name": "shifted_exponential", "shift": 5e-5, "rate": 2e4}
TREES = {84: (4, 3, 1), 156: (12, 2, 3), 12: (3, 2, 1)}  # fanout, depth and stragglers, by workers
workers = machine.world_rank().size - 1


def loss_fn(params, batch):
    return 0.5 * (batch[0] @ params["w"] + params["b"] - batch[1]) ** 2


def set_rate(rate):
    script = Path(__file__).with_name("slow_network.sh")
    subprocess.run(["bash", script, "--rate", rate], check=True)


def last_rounds(cluster, params, mbit, rounds):
    """The metrics of this many rounds on links of `mbit` Mbit/s, after a warm-up."""
    set_rate("none")
    steps = 2 + rounds + rounds // 3  # the first ones warm up

    def limit(metrics, params):
        if metrics["step"] == 0:
            set_rate(f"{mbit}mbit")

    return cluster.train(params, optax.sgd(0.1), steps, callback=limit).metrics[-rounds:]


def report(name, rounds):
    seconds = [line["round_seconds"] for line in rounds]
    print(
        f"{name}: {np.median(seconds):.3f} s ({min(seconds):.3f} to {max(seconds):.3f})", flush=True
    )


def papers_job():
    table = synthetic(7644, 6500, seed=0, dtype=np.float32)
    return {"w": jnp.zeros(6500), "b": jnp.zeros(())}, (table.features, table.labels)


def schemes():
    params, data = papers_job()
    print(f"{workers} workers; a message takes {6503 * 32 / SCHEMES_MBIT / 1000:.1f} ms on a link")
    print(f"rar uses {ALGORITHM}")
    fanout, depth, stragglers = TREES[workers]
    compared = [
        crjax.CodedReduce(fanout, depth, stragglers),
        *five_schemes(crjax.CodedReduce(fanout, depth, stragglers, "cyclic")),
    ]
    with crjax.Cluster(loss_fn, data, compared[0]) as cluster:
        report(
            "no rate limit, so only the cores limit it", last_rounds(cluster, params, 100_000, 9)
        )
        for scheme, delays in itertools.product(compared, [None, PAPER_DELAYS]):
            if scheme.name in (sys.argv[2:] or scheme.name):
                cluster.use(scheme=scheme, delays=delays)
                rounds = 15 if scheme.name in ("cr", "rar") else 3
                lines = last_rounds(cluster, params, SCHEMES_MBIT, rounds)
                report(f"{scheme}, {'with' if delays else 'no'} stragglers", lines)


def reproducible():
    params, data = papers_job()
    scheme = crjax.CodedReduce(4, stragglers=1, workers=workers)
    lines = {False: [], True: []}
    for _, wanted in itertools.product(range(2), lines):
        with crjax.Cluster(loss_fn, data, scheme, reproducible=wanted) as cluster:
            lines[wanted] += last_rounds(cluster, params, SCHEMES_MBIT, 15)
    for wanted, rounds in lines.items():
        report(f"{scheme}, reproducible={wanted}", rounds)


def large():
    """Five million parameters, on a tree of fanout 2 as deep as the ranks allow."""
    x = np.random.default_rng(0).standard_normal((28, 5_000_000), np.float32) / 2000
    params = {"w": jnp.zeros(5_000_000), "b": jnp.zeros(())}
    scheme = crjax.CodedReduce(2, stragglers=0, workers=workers)
    with crjax.Cluster(loss_fn, (x, x[:, 0]), scheme) as cluster:
        report(scheme, last_rounds(cluster, params, LARGE_MBIT, 3))


{"schemes": schemes, "reproducible": reproducible, "large": large}[sys.argv[1]]()
set_rate("none")
