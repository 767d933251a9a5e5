"""The memory and the step time of a large model with Adam, beside JAX's own two-process loop.

python experiments/benchmarks/large_model.py [--schemes hr cr rar] [--millions 50]
    [--cases memory full time growth]

The model has 12 square layers, a step has 512 rows, and there are two workers. Memory is the peak
of proportional resident memory, in units of the parameters' size P. It leaves out the caller's own
copy of the parameters, and the imports, which are measured with a tiny model. The case `full` adds
a callback, validation and checkpoints. JAX's loop uses Gloo, and so TCP over loopback.
"""

import argparse
import functools
import json
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

LAYERS, ROWS, WORKERS = 12, 512, 2
TINY = 0.001  # millions of parameters
WARM_UP = 3  # steps that are not timed
SAMPLE_SECONDS = 0.02


def width_for(millions):
    return round((millions * 1e6 / LAYERS) ** 0.5)


def make_problem(millions):
    """The loss, the parameters and the data."""
    import jax.numpy as jnp

    def loss_fn(params, batch):
        x, y = batch
        for weights in params:
            x = jnp.tanh(x @ weights)
        return jnp.mean((x - y) ** 2)

    width, random = width_for(millions), np.random.default_rng(0)
    params = [
        jnp.array(random.standard_normal((width, width), np.float32) / width**0.5)
        for _ in range(LAYERS)
    ]
    return loss_fn, params, tuple(random.standard_normal((2, ROWS, width), np.float32))


def train_with_crjax(scheme, case, millions, steps):
    import optax

    import crjax

    loss_fn, params, data = make_problem(millions)
    scheme = {
        "hr": crjax.HedgedReduce(fanout=WORKERS, depth=1, stragglers=1),
        "cr": crjax.CodedReduce(fanout=WORKERS, depth=1, stragglers=1),
        "rar": crjax.AllReduce(WORKERS),
    }[scheme]
    with tempfile.TemporaryDirectory() as folder, crjax.Cluster(loss_fn, data, scheme) as cluster:
        options, marks = {}, []
        if case == "full":
            options = {"callback": lambda metrics, params: None, "output": folder}
            options |= {"validation": data, "evaluate_every": 2, "checkpoint_every": 2}
        elif case == "growth":
            processes = [psutil.Process(), *(psutil.Process(x["pid"]) for x in cluster.ranks)]
            options = {"callback": lambda *_: marks.append(processor_seconds(processes))}
        result = cluster.train(params, optax.adam(1e-4), steps, **options)
        marks = marks or [line["elapsed"] for line in result.metrics]
        return {"marks": marks, "workers": [rank["pid"] for rank in cluster.ranks[1:]]}


def train_with_jax(rank, port, millions, steps):
    """One process of the fastest plain loop: one `psum` of the flat gradient, and donation."""
    import jax
    import optax
    from jax.flatten_util import ravel_pytree
    from jax.sharding import NamedSharding, PartitionSpec

    address = f"127.0.0.1:{port}"
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.distributed.initialize(address, WORKERS, rank, coordinator_bind_address=address)
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ["rows"])
    whole, split, optimizer = PartitionSpec(), PartitionSpec("rows"), optax.adam(1e-4)

    def placed(array, spec):
        sharding = NamedSharding(mesh, spec)
        return jax.make_array_from_callback(array.shape, sharding, np.asarray(array).__getitem__)

    loss_fn, params, data = make_problem(millions)
    params, data = [placed(x, whole) for x in params], [placed(x, split) for x in data]

    @functools.partial(jax.jit, donate_argnums=(0, 1))
    @functools.partial(
        jax.shard_map, mesh=mesh, in_specs=(whole, whole, split), out_specs=whole, check_vma=False
    )
    def step(params, state, batch):
        flat, unravel = ravel_pytree(jax.grad(loss_fn)(params, batch))
        updates, state = optimizer.update(unravel(jax.lax.psum(flat, "rows") / WORKERS), state)
        return optax.apply_updates(params, updates), state

    state, marks = optimizer.init(params), []
    for _ in range(steps):
        params, state = jax.block_until_ready(step(params, state, data))
        marks.append(time.perf_counter())
    return {"marks": marks, "workers": []}


def processor_seconds(processes):
    return sum(sum(process.cpu_times()[:2]) for process in processes)


def proportional_bytes(jobs):
    """By process id, for these processes and all their descendants."""
    found = {}
    for job in jobs:
        with suppress(psutil.Error):
            for process in [job, *job.children(recursive=True)]:
                with suppress(OSError, IndexError):  # it has just ended
                    text = Path(f"/proc/{process.pid}/smaps_rollup").read_text()
                    found[process.pid] = 1024 * int(text.split("Pss:")[1].split()[0])
    return found


def run(scheme, case, millions, steps):
    """Train in new processes. Returns the first one's report, and samples of the memory."""
    calls = [["train_with_crjax", scheme, case, millions, steps]]
    if scheme == "jax":
        with socket.create_server(("127.0.0.1", 0)) as unused:
            port = unused.getsockname()[1]
        calls = [["train_with_jax", rank, port, millions, steps] for rank in range(WORKERS)]
    commands = [[sys.executable, __file__, "--call", json.dumps(call)] for call in calls]
    jobs, samples = [psutil.Popen(x, stdout=subprocess.PIPE) for x in commands], []
    while case in ("memory", "full") and all(job.poll() is None for job in jobs):
        samples.append(proportional_bytes(jobs))
        time.sleep(SAMPLE_SECONDS)
    outputs = [job.communicate()[0] for job in jobs]
    assert not any(job.returncode for job in jobs), "the run failed"
    return json.loads(outputs[0].splitlines()[-1]), samples


@functools.cache
def peaks(scheme, case, millions, steps):
    """The peak bytes of the largest worker, of all but the workers, and of all processes."""
    report, samples = run(scheme, case, millions, steps)
    workers = np.array([[x.get(pid, 0) for pid in report["workers"]] for x in samples])
    totals = np.array([sum(x.values()) for x in samples])
    return np.array([workers.max(initial=0), (totals - workers.sum(axis=1)).max(), totals.max()])


@functools.cache
def step_seconds(scheme, case, millions, steps):
    """The median step's seconds, or for `growth` the mean step's processor seconds."""
    seconds = np.diff(run(scheme, case, millions, steps)[0]["marks"][WARM_UP - 1 :])
    return np.mean(seconds) if case == "growth" else np.median(seconds)


def describe(scheme, case, millions, steps):
    """The lines of the table for one scheme and one case."""
    size = 4 * LAYERS * width_for(millions) ** 2
    if case == "growth":
        small, large = (step_seconds(scheme, case, x, 5 * steps) for x in (1, 10))
        yield f"a step's processor time at 10M over 1M: {large / small:.1f} ({large:.3f} s)"
    elif case == "time":
        ours, theirs = (step_seconds(x, case, millions, steps) for x in (scheme, "jax"))
        yield f"a step, over the JAX loop's: {ours / theirs:.2f} ({ours:.3f} s, {theirs:.3f} s)"
    else:
        found = peaks(scheme, case, millions, steps)
        worker, caller, _ = (found - peaks(scheme, case, TINY, steps)) / size
        if case == "full":
            yield f"the same with a callback, validation and checkpoints: {caller - 1:.1f} P"
            return
        yield f"a worker: {worker:.1f} P"
        yield f"the caller and the root together: {caller - 1:.1f} P"
        ours, theirs = found[2] - size, peaks("jax", case, millions, steps)[2]
        yield (
            f"all processes with imports, over the JAX loop's: {ours / theirs:.2f} "
            f"({ours / 1e9:.2f} GB, {theirs / 1e9:.2f} GB)"
        )


def main():
    schemes, cases = ["hr", "cr", "rar"], ["memory", "full", "time", "growth"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--schemes", nargs="+", choices=schemes, default=schemes)
    parser.add_argument("--cases", nargs="+", choices=cases, default=cases)
    parser.add_argument("--millions", type=float, default=50, help="of parameters")
    parser.add_argument("--steps", type=int, default=10)
    parser.add_argument("--call", type=json.loads, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.call:
        name, *values = arguments.call
        print(json.dumps(globals()[name](*values)))
        return
    for scheme in arguments.schemes:
        for case in arguments.cases:
            for line in describe(scheme, case, arguments.millions, arguments.steps):
                print(f"{scheme}: {line}", flush=True)


if __name__ == "__main__":
    main()
