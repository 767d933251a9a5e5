"""Computes a gradient, and reports what each worker was given. Usage: resources.py WORKERS HOSTS"""

import json
import os
import socket
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

import crjax

FOLDER = Path(tempfile.mkdtemp(dir="/run"))


def gpus():
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    taken = jax.config.read("jax_cuda_visible_devices")
    return visible if taken == "all" else visible.split(",")[int(taken)]


class Rows(list):
    def __getitem__(self, index):
        if rank := os.environ.get("OMPI_COMM_WORLD_RANK"):
            given = [gpus(), os.environ.get("SLURM_CPUS_ON_NODE")]
            (FOLDER / rank).write_text(json.dumps([socket.gethostname(), *given]))
        return np.float32(index)


scheme, hosts = crjax.MasterWorker(int(sys.argv[1])), json.loads(sys.argv[2])
data = crjax.Source(Rows(range(25)))
with crjax.Cluster(lambda w, x: w * x, data, scheme, hosts=hosts, transport="mpi4py") as cluster:
    assert cluster.value_and_grad(1.0)[1] == 12
print("REPORT", json.dumps(sorted(json.loads(path.read_text()) for path in FOLDER.iterdir())))
