"""The time to the first step of a model with many small leaves, over that of plain `jax.jit`.

python experiments/benchmarks/many_leaves.py [LEAVES [SCHEME ...]]

Each way runs in a new process, and is timed from when its parameters exist. Ours includes starting
two workers.
"""

import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import crjax

WIDTH, ROWS = 32, 512
SCHEMES = {
    "hr": crjax.HedgedReduce(workers=2, stragglers=1),
    "cr": crjax.CodedReduce(workers=2, stragglers=1),
    "rar": crjax.AllReduce(2),
}


def loss_fn(params, x):
    for layer in params:
        x = x + jnp.tanh(x @ layer["w"] + layer["b"]) / len(params)
    return (x**2).mean()


def first_step_seconds(leaves, way):
    normal, adam = np.random.default_rng(0).standard_normal, optax.adam(1e-3)
    shapes = {"w": (WIDTH, WIDTH), "b": (WIDTH,)}
    layers = [
        {x: normal(shapes[x], np.float32) / WIDTH for x in shapes} for _ in range(leaves // 2)
    ]
    params, rows = jax.device_put(layers), normal((ROWS, WIDTH), np.float32)

    def step(params, state, rows):
        updates, state = adam.update(jax.grad(loss_fn)(params, rows), state)
        return optax.apply_updates(params, updates), state

    def report(*_):
        print(time.perf_counter() - began)
        raise crjax.Stop

    began = time.perf_counter()
    if way == "plain":
        jax.block_until_ready(jax.jit(step)(params, adam.init(params), rows))
        print(time.perf_counter() - began)
    else:
        crjax.train(loss_fn, params, adam, rows, SCHEMES[way], callback=report)


if __name__ == "__main__":
    leaves, *ways = sys.argv[1:] or ["1000"]
    if ways[:1] == ["--measure"]:
        sys.exit(first_step_seconds(int(leaves), ways[1]))
    seconds = {}
    for way in ["plain", *(ways or SCHEMES)]:
        command = [sys.executable, __file__, leaves, "--measure", way]
        seconds[way] = float(subprocess.check_output(command))
        ratio = seconds[way] / seconds["plain"]
        print(f"{way}: {seconds[way]:.1f} s, {ratio:.2f} times plain jit", flush=True)
