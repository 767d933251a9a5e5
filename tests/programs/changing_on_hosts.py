"""A cluster whose data and frozen arrays change between losses and joins of hosts.

Usage: changing_on_hosts.py SCHEME HOSTFILE
"""

import sys
import time
from pathlib import Path

import jax
import numpy as np
from host_scenarios import cluster
from references import full_batch, network, problem, relative_error

import crjax

jax.config.update("jax_enable_x64", True)
scheme = {"hr": crjax.HedgedReduce, "cr": crjax.CodedReduce}[sys.argv[1]](2, workers=3)
hostfile, (params, data), scale = Path(sys.argv[2]), problem(48), np.float64(1)


def loss_fn(params, batch, frozen):
    return frozen * network(params, batch)


def check_until(*hosts, changes_frozen=False):
    """Check gradients against `jax.grad` until one has been computed on these hosts."""
    global scale
    while True:
        if changes_frozen:
            ranks.use(frozen=(scale := scale + 1))
        expected = full_batch(lambda p, batch: loss_fn(p, batch, scale), params, data)[1]
        assert relative_error(ranks.value_and_grad(params)[1], expected) < 1e-9
        if [rank["host"] for rank in ranks.ranks[1:] if rank["host"]] == [*hosts]:
            return
        time.sleep(0.1)


hostfile.write_text("node1\nnode2")
options = {"hosts": hostfile, "heal": True, "reproducible": True, "frozen": scale}
with crjax.Cluster(loss_fn, data, scheme, **options) as ranks:
    ranks.prepare(params)
    cluster("kill", "node2")
    while ranks.ranks[2]["host"]:  # so a launch is replaced before the job's first round
        time.sleep(0.1)
    check_until("node1")
    cluster("boot", "node2")
    check_until("node1", "node2", changes_frozen=True)
    hostfile.write_text("node1\nnode2\nnode3")
    check_until("node1", "node2", "node3")
    cluster("kill", "node1")
    ranks.use(data=(data := problem(40)[1]))
    check_until("node2", "node3")
    time.sleep(40)  # longer than a lease, which an idle cluster keeps all the same
    before = ranks.ranks
    check_until("node2", "node3")
    assert ranks.ranks == before
print("all exact")
