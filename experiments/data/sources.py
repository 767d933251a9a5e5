"""What a `Source` costs: at the start, in a round, and in memory.

python experiments/data/sources.py start
python experiments/data/sources.py warm
python experiments/data/sources.py capped   (it writes 10 GB into the temporary folder)
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))
import jax
import jax.numpy as jnp
import numpy as np
import optax
import psutil
from timing import spread

import crjax

FEATURES, CAP_BYTES, TREE = 1024, 1 << 30, crjax.HedgedReduce(fanout=3, depth=1)
numbers = np.random.default_rng(0)
PARAMS = [numbers.standard_normal(shape, np.float32) / 32 for shape in [(FEATURES - 1, 128), 128]]


def loss_fn(params, rows):
    return (jnp.tanh(rows[:, 1:] @ params[0]) @ params[1] - rows[:, 0]) ** 2


class Generated:
    def __init__(self, length):
        self.length = length

    def __len__(self):
        return self.length

    def __getitem__(self, row):
        return np.random.default_rng(row).standard_normal(FEATURES, np.float32)


def error(grads, batch):
    expected = jax.grad(lambda params: loss_fn(params, batch).mean())(PARAMS)
    return optax.tree.norm(optax.tree.sub(grads, expected)) / optax.tree.norm(expected)


def first_gradient(length):
    """The seconds to the first gradient, a worker's resident bytes, and the gradient's error."""
    jax.clear_caches()
    rows, began = Generated(length), time.perf_counter()
    with crjax.Cluster(loss_fn, crjax.Source(rows), TREE, batch_size=192) as cluster:
        grads, seconds = cluster.value_and_grad(PARAMS, 0)[1], time.perf_counter() - began
        memory = psutil.Process(cluster.ranks[1]["pid"]).memory_info().rss
    return seconds, memory, error(grads, np.array([rows[row] for row in cluster.rows()]))


def start():
    first_gradient(1000)  # for the imports
    samples = [[first_gradient(length) for length in (250_000_000, 1000)] for _ in range(3)]
    large, small = np.transpose(samples, (1, 2, 0))
    print(f"1,000 rows: {np.median(small[0]):.1f} s to the first gradient")
    print(f"250 million: time {spread(large[0] / small[0])}, memory {spread(large[1] / small[1])}")
    print(f"worst error {large[2].max():.1e}")


def write(path, size):
    block = numbers.standard_normal((4096, FEATURES), np.float32)
    shape = (size // block.nbytes * len(block), FEATURES)
    with open(path, "wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        for _ in range(size // block.nbytes):
            file.write(block := np.roll(block, 1))
    return np.load(path, mmap_mode="r")


def median_round(cluster, steps):
    lines = cluster.train(PARAMS, optax.sgd(1e-3), steps).metrics
    return np.median([line["round_seconds"] for line in lines[steps // 2 :]])


def warm(folder):
    mapped = write(folder / "rows.npy", 400 << 20)
    with crjax.Cluster(loss_fn, mapped, TREE, batch_size=1536) as cluster:
        samples = []
        for _ in range(5):
            for data in crjax.Source(mapped), np.array(mapped):
                cluster.use(data=data)
                samples.append(median_round(cluster, 200))
    print(f"from memory: {np.median(samples[1::2]) * 1000:.1f} ms a round")
    print(f"from a warm memory map: {spread(np.divide(samples[::2], samples[1::2]))}")


def capped(folder):
    mapped = write(folder / "rows.npy", 10 * CAP_BYTES + (64 << 20))
    resource.setrlimit(resource.RLIMIT_DATA, (CAP_BYTES, CAP_BYTES))  # the ranks inherit it
    events = [{"ranks": [1], "slowdown": 3}, {"ranks": [2], "steps": [50, 51], "pause": 2}]
    options = {"batch_size": 1536, "delays": {"name": "scripted", "events": events}}
    with crjax.Cluster(loss_fn, crjax.Source(folder), TREE, **options) as cluster:
        lines = cluster.train(PARAMS, optax.sgd(1e-2), 300).metrics
        found = error(cluster.value_and_grad(PARAMS, 50)[1], mapped[cluster.rows(50)])
    print(f"{mapped.nbytes / 2**30:.1f} GiB, with the caller and 4 ranks capped at 1 GiB each")
    print(f"loss {lines[0]['loss']:.2f} to {lines[-1]['loss']:.2f}; gradient error {found:.1e}")
    print(f"rescues in {sum(bool(line['rescues']) for line in lines)} of {len(lines)} steps")


with tempfile.TemporaryDirectory() as name:
    start() if sys.argv[1] == "start" else {"warm": warm, "capped": capped}[sys.argv[1]](Path(name))
