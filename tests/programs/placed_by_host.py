"""Under mpirun, with ranks 1 and 2 on one host and 3 and 4 on another: freezes the first host."""

import json
import subprocess

import jax
from host_scenarios import CLUSTER
from mpi4py import MPI
from references import full_batch, network, problem, relative_error

import crjax

jax.config.update("jax_enable_x64", True)
PARAMS, DATA = problem(64, features=600)  # the sums are large enough to need grants
SCHEMES = crjax.CodedReduce(4, 1), crjax.HedgedReduce(4, 1)
errors = []


def while_frozen(gradient):
    """The gradient's error with all hosts, and with the first one frozen."""
    expected = full_batch(network, PARAMS, DATA)[1]
    errors.append(relative_error(gradient(), expected))
    subprocess.run([CLUSTER, "freeze", "node1"], check=True)
    errors.extend(relative_error(gradient(), expected) for _ in range(2))
    subprocess.run([CLUSTER, "thaw", "node1"], check=True)


def mean_gradient(tree):
    def weighted_sum(params, batch, weights):
        return jax.grad(lambda p: weights @ jax.vmap(network, (None, 0))(p, batch))(params)

    return jax.tree.map(lambda total: total / tree.count, tree.reduce(weighted_sum, PARAMS))


for scheme in SCHEMES:
    is_root = MPI.COMM_WORLD.rank == 0
    with crjax.Collective(scheme, DATA if is_root else None, timeout_seconds=60) as tree:
        for _ in tree.steps(1):
            if is_root:
                while_frozen(lambda: mean_gradient(tree))
            else:
                for _ in range(3):
                    mean_gradient(tree)

with crjax.Cluster(network, DATA, SCHEMES[0], timeout_seconds=60, transport="mpi4jax") as cluster:
    for scheme in SCHEMES:
        cluster.use(scheme=scheme)
        while_frozen(lambda: cluster.value_and_grad(PARAMS)[1])
    print("REPORT", json.dumps({"errors": errors, "hosts": [x["host"] for x in cluster.ranks]}))
