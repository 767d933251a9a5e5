"""crjax against the loop that one would otherwise write around mpi4jax.allreduce.

mpirun --oversubscribe --bind-to none -n 3 python against_allreduce.py [CASE ...]   # or -n 13

That loop is called the peer. It alternates with crjax on the same workers, while rank 0 sleeps.
For each case it uses the fastest of Open MPI's algorithms.
"""

import sys
import time
from contextlib import suppress
from functools import cache, lru_cache, partial
from typing import NamedTuple

from open_mpi_algorithms import communicators, median_seconds

from crjax.host import machine

machine.limit_threads()

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import mpi4jax  # noqa: E402
import numpy as np  # noqa: E402
import optax  # noqa: E402
from mpi4py import MPI  # noqa: E402
from timing import spread  # noqa: E402

import crjax  # noqa: E402
from crjax.launch.under_mpirun import on_workers, serve_if_worker  # noqa: E402


class Shape(NamedTuple):
    """The size of a least-squares problem."""

    rows: int
    features: int
    outputs: int


CASES = {
    "5k": Shape(rows=6552, features=5000, outputs=1),
    "50k": Shape(rows=12_000, features=1000, outputs=50),
    "500k": Shape(rows=3000, features=2000, outputs=250),
    "5M": Shape(rows=1536, features=5000, outputs=1000),
    "5k-tiny": Shape(rows=120, features=5000, outputs=1),
    "5M-few-rows": Shape(rows=96, features=5000, outputs=1000),
    "50k-hedged": Shape(rows=36_000, features=1000, outputs=50),
    "500k-hedged": Shape(rows=6000, features=2000, outputs=250),
    "5M-hedged": Shape(rows=1536, features=5000, outputs=1000),
    "5k-paused": Shape(rows=6552, features=5000, outputs=1),
    "500k-paused": Shape(rows=3000, features=2000, outputs=250),
}
REPETITIONS, REPETITION_SECONDS = 7, 0.25
world, optimizer = MPI.COMM_WORLD, optax.sgd(1e-3)
workers = world.Split(int(world.rank > 0))
comms = communicators(workers)
jax.config.update("jax_cpu_enable_async_dispatch", False)  # as crjax's workers do


def loss_fn(w, batch):
    return 0.5 * jnp.sum((batch[0] @ w - batch[1]) ** 2, axis=1).mean()


@cache
def fastest_algorithm(entries):
    seconds = median_seconds(comms, entries)
    fastest = min(seconds, key=seconds.get)
    if workers.rank == 0:
        print(f"with {entries:,} parameters, the peer uses {fastest}", flush=True)
    return fastest


def make_problem(shape):
    """Initial parameters and random data."""
    rows, features, outputs = shape
    random = np.random.default_rng(0)
    data = tuple(random.standard_normal((rows, n), np.float32) for n in (features, outputs))
    return jnp.zeros((features, outputs)), data


@jax.jit(donate_argnums=(0, 1))
def peer_step(w, state, batch):
    comm = comms[fastest_algorithm(w.size)]
    grads = mpi4jax.allreduce(jax.grad(loss_fn)(w, batch), MPI.SUM, comm=comm) / workers.size
    updates, state = optimizer.update(grads, state)
    return optax.apply_updates(w, updates), state


@jax.jit(donate_argnums=(0, 1))
def peer_steps(w, state, batch, steps):
    """The peer at its fastest, with all steps in one call. That rules out logging between them."""

    def one_step(_, carry):
        w, state = carry
        return peer_step(w, state, batch)

    return jax.lax.fori_loop(0, steps, one_step, (w, state))


@lru_cache(1)
def peer_data(shape):
    """One worker's parameters and optimizer state, and its rows, kept between repetitions."""
    w, batch = jax.device_put(make_problem(shape._replace(rows=shape.rows // workers.size)))
    return [peer_steps(w, optimizer.init(w), batch, 1), batch]


def run_peer(shape, steps, pause, late):
    """Run on every worker. Rank 1 sends the root its seconds a step, unfused and fused."""
    held = peer_data(shape)
    (w, state), batch = held
    pause, seconds = pause * (world.rank in late), []
    for _ in range(steps + 1):
        began = time.perf_counter()
        if pause:
            time.sleep(pause)
        w, state = jax.block_until_ready(peer_step(w, state, batch))
        seconds.append(time.perf_counter() - began)
    began = time.perf_counter()
    held[0] = jax.block_until_ready(peer_steps(w, state, batch, steps))
    if world.rank == 1:
        world.send((np.median(seconds[1:]), (time.perf_counter() - began) / steps), 0)


def time_peer(shape, steps, pause=0.0, late=()):
    """The peer's seconds a step, unfused and fused, while the ranks in `late` pause."""
    for _ in range(2):  # a late rank may still be sending, and its parent has to take that first
        on_workers(int)
    on_workers(partial(run_peer, shape, steps, pause, late))
    while not world.iprobe(1):
        time.sleep(0.05)
    return world.recv(source=1)


class Finished(Exception):
    """Ends a run once all repetitions are measured."""


def time_ours(cluster, w, count, between=lambda steps: ()):
    """Time `count` stretches of one run. Each gives its median round and `between(steps)`."""
    seconds, repetitions, steps = [], [], None

    def watch(metrics, params):
        nonlocal steps
        seconds.append(metrics["round_seconds"])
        if len(seconds) > (steps or 3):
            median = np.median(seconds[1:])
            seconds.clear()
            if steps:
                repetitions.append((median, *between(steps)))
            steps = steps or max(3, round(REPETITION_SECONDS / median))
        if len(repetitions) == count:
            raise Finished

    with suppress(Finished):
        cluster.train(w, optimizer, 10**9, callback=watch)
    return repetitions


def tree(stragglers, kind=crjax.CodedReduce):
    return kind(min(3, world.size - 1), stragglers=stragglers, workers=world.size - 1)


def same_load(name, transport):
    """Compare the two without stragglers, where both compute each row once."""
    w, data = make_problem(CASES[name])
    scheme = tree(1, crjax.HedgedReduce) if "hedged" in name else tree(0)
    with crjax.Cluster(loss_fn, data, scheme, transport=transport) as cluster:
        repetitions = time_ours(cluster, w, REPETITIONS, partial(time_peer, CASES[name]))
    ours, peer, fused = np.transpose(repetitions) * 1000
    return (
        f"ours {np.median(ours):.1f} ms, peer {np.median(peer):.1f} ms, {spread(ours / peer)}; "
        f"against one fused call {spread(ours / fused)}"
    )


def paused(name, transport):
    """Compare the two while one child of every parent pauses for ten undisturbed rounds."""
    (w, data), scheme, repetitions = make_problem(CASES[name]), tree(1), []
    late = [family[-1] for rank in range(world.size) if (family := scheme.children(rank))]
    for _ in range(3):
        with crjax.Cluster(loss_fn, data, scheme, transport=transport) as cluster:
            clean = time_ours(cluster, w, 1)[0][0]
        delays = {"ranks": late, "seconds": 10 * clean}
        with crjax.Cluster(loss_fn, data, scheme, transport=transport, delays=delays) as cluster:
            ours = time_ours(cluster, w, 1)[0][0]
            repetitions.append((clean, ours, time_peer(CASES[name], 3, 10 * clean, late)[0]))
    clean, ours, peer = np.transpose(repetitions) * 1000
    return (
        f"clean {np.median(clean):.1f} ms; paused over clean {spread(ours / clean)}; "
        f"peer over ours {spread(peer / ours)}"
    )


serve_if_worker()  # otherwise every worker would generate all the data before `Cluster`
words = sys.argv[1:]
transport = "mpi4py" if "mpi4py" in words else "mpi4jax"
for name in [word for word in words if word in CASES] or CASES:
    result = (paused if "paused" in name else same_load)(name, transport)
    print(f"{world.size} ranks, {transport}, {name}: {result}", flush=True)
