"""What the benchmarks of hosts share. They run inside cluster.sh."""

import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))

CLUSTER = Path(__file__).with_name("cluster.sh")
FEATURES = 1000


def cluster(action, *hosts):
    subprocess.run([CLUSTER, action, *hosts], check=True)


def loss_fn(w, x):
    return ((jnp.tanh(x @ w) - 0.5) ** 2).mean(axis=1)


def make_job(parameters, rows):
    """The first parameters, and the data."""
    data = np.random.default_rng(0).standard_normal((rows, FEATURES), np.float32)
    return np.zeros((FEATURES, parameters // FEATURES), np.float32), data


def sleeping(seconds, rows):
    """Delays under which one worker would take so long for these rows."""
    return {"name": "scripted", "seconds_per_row": seconds / rows}


def write_hostfile(path, hosts, slots):
    path.write_text("".join(f"{host} slots={slots}\n" for host in hosts))
