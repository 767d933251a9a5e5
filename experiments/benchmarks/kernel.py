"""One node's coded gradient against plain jitted jax.grad on the same rows, on one core.

python experiments/benchmarks/kernel.py
"""

import os
import timeit

os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])

import jax  # noqa: E402
import numpy as np  # noqa: E402
from flax import nnx  # noqa: E402
from timing import spread  # noqa: E402

from crjax import models  # noqa: E402
from crjax.buffers import aligned_empty  # noqa: E402
from crjax.gradient.kernel import Kernel  # noqa: E402
from crjax.gradient.loss import Loss  # noqa: E402
from crjax.gradient.objective import Objective  # noqa: E402

jax.config.update("jax_cpu_enable_async_dispatch", False)  # as on a worker


def compare(name, model, rows, shape):
    graph, params = nnx.split(model)
    random = np.random.default_rng(0)
    x = aligned_empty((rows, *shape), np.float32)
    data = random.standard_normal(dtype=np.float32, out=x), random.integers(2, size=rows)

    def loss_fn(params, batch):
        return models.cross_entropy(nnx.merge(graph, params)(batch[0]), batch[1])

    leaves, structure = jax.tree.flatten(params)  # so that the baseline pays nothing for NNX
    grad = jax.jit(
        jax.grad(lambda leaves, batch: loss_fn(structure.unflatten(leaves), batch).mean())
    )
    batch = jax.device_put(data)
    objective = Objective(Loss(loss_fn, False, 0), params, data)
    kernel, ids = Kernel.of(objective, rows), np.arange(rows)
    chunks = jax.device_put(list(kernel.chunks(data, ids, ids, random.normal(size=rows))))
    flat = np.concatenate(
        objective.model.gather(params), out=aligned_empty([objective.model.size], "f")
    )
    both = lambda: kernel.run(flat, 0, chunks), lambda: jax.block_until_ready(grad(leaves, batch))
    number = max(1, round(0.05 / min(timeit.repeat(both[1], number=1, repeat=3))))
    turns = [[timeit.timeit(run, number=number) / number for run in both] for _ in range(16)]
    ours, plain = np.transpose(turns[1:]) * 1000
    print(f"{name}, {rows} rows: plain {np.median(plain):.2f} ms, ours {spread(ours / plain)}")


for rows in (468, 1747, 6552):
    compare("logistic", models.Linear(5000, 1, np.float32, nnx.Rngs(0)), rows, [5000])
for rows in (64, 320, 1280):
    compare("cnn", models.CNN((32, 32, 3), 10, np.float32, nnx.Rngs(0)), rows, [32, 32, 3])
