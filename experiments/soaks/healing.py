"""A reproducible run on 13 ranks, with a death or a freeze every few seconds, against one worker.

python experiments/soaks/healing.py [hr]
"""

import random
import sys
import threading
import time
from contextlib import suppress

import jax
import jax.numpy as jnp
import numpy as np
import optax
import psutil

import crjax

SECONDS, DEATHS, ADAM = 240, 10, optax.adam(1e-3)
numbers = np.random.default_rng(0)
data = numbers.standard_normal((20_000, 200), "f"), numbers.standard_normal(20_000, "f")
params = numbers.standard_normal((200, 32), "f") / 15, np.zeros(32, "f")
scheme = (crjax.HedgedReduce if "hr" in sys.argv else crjax.CodedReduce)(3, 2, 1)
options = {"batch_size": 1024, "reproducible": True}


def loss_fn(params, batch):
    return (jnp.tanh(batch[0] @ params[0]) @ params[1] - batch[1]) ** 2


def resume(process):
    with suppress(psutil.NoSuchProcess):
        process.resume()


def disturb(living, events):
    """Kill and freeze workers, whatever the tree tolerates and even during a heal."""
    choose, began = random.Random(0), time.monotonic()
    while (passed := (time.monotonic() - began) / SECONDS) < 1:
        time.sleep(choose.uniform(0.5, 5))
        process = choose.choice(living)
        events.append("death" if events.count("death") < int(passed * (DEATHS + 1)) else "freeze")
        if events[-1] == "death":
            process.kill()
            living.remove(process)
        else:
            process.suspend()
            threading.Timer(choose.choice([0.3, 2, 8, 14]), resume, [process]).start()


def until_done(metrics, params):
    if not disturber.is_alive():
        raise crjax.Stop


with crjax.Cluster(loss_fn, data, scheme, heal=True, timeout_seconds=60, **options) as cluster:
    workers, events = [psutil.Process(rank["pid"]) for rank in cluster.ranks[1:]], []
    (disturber := threading.Thread(target=disturb, args=(workers, events), daemon=True)).start()
    result = cluster.train(params, ADAM, 10**9, callback=until_done)
    assert len(cluster.dead) <= events.count("death") == DEATHS, "a rank died by itself"
with crjax.Cluster(loss_fn, data, crjax.MasterWorker(1), **options) as cluster:
    reference = cluster.train(params, ADAM, result.step)

same = all(jax.tree.map(np.array_equal, result.params, reference.params))
heals = sum("heal" in line for line in result.metrics)
print(f"{scheme}: {result.step:,} steps, {events.count('death')} deaths, ", end="")
print(f"{events.count('freeze')} freezes, {heals} heals; bitwise identical: {same}")
sys.exit(int(not same))
