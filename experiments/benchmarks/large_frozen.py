"""The first LoRA gradient of distilgpt2 on 3 ranks, against plain JAX on one worker's rows.

python experiments/benchmarks/large_frozen.py TEXT_FILE

Each side runs in a process of its own. Time counts from its launch, and from when its weights
are loaded; crjax starts its ranks after that.
"""

import json
import subprocess
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
import jax
import numpy as np
import optax
from flax import nnx
from lora import GPT2, loss_fn, read_lines
from timing import spread

import crjax
from crjax.loss.flax_models.nnx_adapter import NnxAdapter
from crjax.loss.prepared import prepare
from crjax.loss.problem import Problem

ROWS, REPETITIONS = 16, 3
SCHEME = crjax.HedgedReduce(fanout=2, depth=1, stragglers=1)


def peak_megabytes(pid="self"):
    return int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def plain_gradient(model, batch):
    graph, adapters, rest = nnx.split(model, nnx.LoRAParam, ...)
    gradient = jax.grad(lambda p, rest, batch: loss_fn(nnx.merge(graph, p, rest), batch).mean())
    return jax.block_until_ready(jax.jit(gradient)(adapters, rest, batch))


def plain(model, data):
    for _, variable in nnx.iter_graph(model):  # one by one, so that it never holds a second copy
        if isinstance(variable, nnx.Param):
            variable.set_value(jax.device_put(variable.get_value()))
    began = time.time()
    plain_gradient(model, [column[: ROWS // 2] for column in data])
    return {"loaded": began, "done": time.time(), "megabytes": peak_megabytes()}


def ours(model, data):
    began, seen, times = time.time(), [], []
    watching = optax.stateless(lambda grads, _: (jax.debug.callback(seen.append, grads), grads)[1])
    with crjax.Cluster(loss_fn, data, SCHEME) as cluster:
        cluster.train(
            model,
            optax.chain(watching, optax.sgd(0.01)),
            steps=2,
            trainable=nnx.LoRAParam,
            callback=lambda *_: times.append(time.time()),
        )
        peak = max(peak_megabytes(rank["pid"]) for rank in cluster.ranks[1:])
    found, expected = (
        np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])
        for tree in (seen[0], plain_gradient(model, data))
    )
    problem = Problem(loss_fn, data, SCHEME, check_loss=False)
    training = NnxAdapter(problem, model, trainable=nnx.LoRAParam)
    objective = prepare(training.adapt(problem), training.params, training.state).objective
    return {
        "loaded": began,
        "done": times[0],
        "megabytes": peak,
        "error": float(np.linalg.norm(found - expected) / np.linalg.norm(expected)),
        "numbers": {
            "adapters": len(found),
            "down": objective.model.size,
            "up": objective.sum_layout.size,
        },
    }


def in_a_process(side):
    """Run this script again for one side, "ours" or "plain", and return its measurements."""
    launched, command = time.time(), [sys.executable, *sys.argv, side]
    found = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    done, loaded = found.pop("done"), found.pop("loaded")
    found |= {"seconds from launch": done - launched, "seconds from loading": done - loaded}
    print(side, found, flush=True)
    return found


if sys.argv[2:]:
    model, random = GPT2(), np.random.default_rng(0)
    for block in model.blocks:  # at their first value of 0, half of the gradient would be 0 too
        adapter = block.attention.lora_b
        adapter.set_value(random.standard_normal(adapter.shape, np.float32) / 100)
    data = [column[:ROWS] for column in read_lines(sys.argv[1])]
    print(json.dumps({"plain": plain, "ours": ours}[sys.argv[2]](model, data)))
else:
    samples = [(in_a_process("ours"), in_a_process("plain")) for _ in range(REPETITIONS)]
    for key in ("seconds from launch", "seconds from loading", "megabytes"):
        ratios = [mine[key] / theirs[key] for mine, theirs in samples]
        print(f"{key}, over plain JAX: {spread(ratios)}")
