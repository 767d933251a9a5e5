"""Checks every gradient, and the memory, in 20,000 rounds on 13 ranks that freeze at random.

python experiments/soaks/soak.py [hr] [mpi4py]
"""

import random
import sys
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import psutil

import crjax

ROUNDS, BASELINE_ROUND = 20_000, 1000
jax.config.update("jax_enable_x64", True)
numbers = np.random.default_rng(0)
x, y = numbers.normal(size=(120, 1000)), numbers.normal(size=120)
tree = crjax.HedgedReduce if "hr" in sys.argv else crjax.CodedReduce
scheme = tree(fanout=3, depth=2, stragglers=1)


def loss_fn(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2)


def disturb(processes, done, freezes):
    """Freeze and resume ranks at random moments, always within the scheme's tolerance."""
    choose, frozen = random.Random(0), set()
    while not done.wait(choose.expovariate(20)):
        rank = choose.randint(1, scheme.workers)
        if rank in frozen:
            processes[rank].resume()
            frozen.remove(rank)
        elif 0 in scheme.tree.decodings(frozen | {rank}):
            processes[rank].suspend()
            frozen.add(rank)
            freezes.append(rank)


transport = "mpi4py" if "mpi4py" in sys.argv else "auto"
with crjax.Cluster(loss_fn, (x, y), scheme, transport=transport, timeout_seconds=30) as cluster:
    cluster.value_and_grad(np.zeros(1000))
    processes = [*(psutil.Process(rank["pid"]) for rank in cluster.ranks), psutil.Process()]
    done, freezes, worst, seconds, memory = threading.Event(), [], 0.0, [], []
    disturber = threading.Thread(target=disturb, args=(processes, done, freezes), daemon=True)
    disturber.start()
    for round in range(1, ROUNDS + 1):
        w, began = numbers.normal(size=1000), time.perf_counter()
        gradient = np.asarray(cluster.value_and_grad(w)[1])
        seconds.append(time.perf_counter() - began)
        expected = 2 * np.einsum("ij,i", x, np.einsum("ij,j", x, w) - y) / len(y)
        worst = max(worst, np.linalg.norm(gradient - expected) / np.linalg.norm(expected))
        if round in (BASELINE_ROUND, ROUNDS):
            memory.append([process.memory_info().rss for process in processes])
    done.set()
    disturber.join()

growth = np.divide(memory[1], memory[0])
print(f"{cluster.transport}: {ROUNDS} rounds, {len(freezes)} freezes, worst error {worst:.1e}")
print(f"rounds: median {np.median(seconds) * 1e3:.1f} ms, longest {max(seconds) * 1e3:.0f} ms")
print(f"memory against round {BASELINE_ROUND}: {growth.min():.3f}x to {growth.max():.3f}x")
sys.exit(int(worst > 1e-9 or abs(growth - 1).max() > 0.05))
