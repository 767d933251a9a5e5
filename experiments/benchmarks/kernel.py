"""One worker's coded gradient against plain jitted jax.grad on the same rows, on one core.

python experiments/benchmarks/kernel.py [NAME ...]
"""

import os
import sys
import timeit
from pathlib import Path

os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))

import jax  # noqa: E402
import language_model  # noqa: E402
import numpy as np  # noqa: E402
import resnet  # noqa: E402
from flax import nnx  # noqa: E402
from timing import spread  # noqa: E402

import crjax  # noqa: E402
from crjax import models  # noqa: E402
from crjax.host.memory import keep_freed_memory  # noqa: E402
from crjax.loss.flax_models.nnx_adapter import NnxAdapter  # noqa: E402
from crjax.loss.prepared import prepare  # noqa: E402
from crjax.loss.problem import Problem  # noqa: E402
from crjax.protocol.buffers import aligned_empty  # noqa: E402
from crjax.rows.supply import SelectedRows  # noqa: E402

jax.config.update("jax_cpu_enable_async_dispatch", False)  # as on a worker
keep_freed_memory()  # likewise, and for both sides
random = np.random.default_rng(0)


def plain_gradient(loss_fn, model, data, group_size):
    """The baseline. Its dropout has one key for the batch, and it makes one call for each group."""
    graph, *states = nnx.split(model, nnx.Param, ...)
    (params, structure), (rest, rest_structure) = map(jax.tree.flatten, states)

    def loss(params, rest, batch):  # of plain leaves, so that the baseline pays nothing for NNX
        bound = nnx.merge(graph, structure.unflatten(params), rest_structure.unflatten(rest))
        return loss_fn(bound, batch).mean(), jax.tree.leaves(nnx.state(bound, nnx.BatchStat))

    grad, rows = jax.jit(jax.grad(loss, has_aux=True)), len(jax.tree.leaves(data)[0])
    parts = np.split(np.arange(rows), rows // (group_size or rows))
    batches = jax.device_put([jax.tree.map(lambda x, part=part: x[part], data) for part in parts])
    return lambda: jax.block_until_ready([grad(params, rest, batch) for batch in batches])


def our_gradient(loss_fn, model, data, group_size):
    problem = Problem(loss_fn, data, crjax.MasterWorker(1), check_loss=False, group_size=group_size)
    training = NnxAdapter(problem, model)
    problem, params, state = training.adapt(problem), training.params, training.state
    prepared = prepare(problem, params, state)
    objective = prepared.objective
    program = prepared.traced.program(prepared.shapes)
    kernel = program.kernel(problem.frozen_leaves)
    ids = np.arange(problem.sampler.rows)
    weights = random.normal(size=len(ids) // kernel.group).repeat(kernel.group)
    chunks = jax.device_put(
        list(kernel.chunks(SelectedRows(jax.tree.leaves(data), ids, ids, weights)))
    )
    flat = objective.pack(params, problem.sent(state)).joined(
        aligned_empty([objective.model.size], "f")
    )
    return lambda: kernel.run(kernel.load(flat), 0, chunks).parts


def compare(name, loss_fn, model, data, group_size=None):
    both = [way(loss_fn, model, data, group_size) for way in (our_gradient, plain_gradient)]
    number = max(1, round(0.05 / min(timeit.repeat(both[1], number=1, repeat=3))))
    samples = [[timeit.timeit(run, number=number) / number for run in both] for _ in range(16)]
    ours, plain = np.transpose(samples[1:]) * 1000
    rows = len(jax.tree.leaves(data)[0])
    print(f"{name}, {rows} rows: plain {np.median(plain):.2f} ms, ours {spread(ours / plain)}")


def labelled(rows, *shape):
    x = random.standard_normal(dtype=np.float32, out=aligned_empty((rows, *shape), np.float32))
    return x, random.integers(2, size=rows)


def classify(model, batch):
    return models.cross_entropy(model(batch[0]), batch[1])


names = sys.argv[1:] or ["logistic", "cnn", "resnet", "language"]
for rows in (468, 1747, 6552) if "logistic" in names else ():
    compare("logistic", classify, models.Linear(5000, 1, "f", nnx.Rngs(0)), labelled(rows, 5000))
for rows in (64, 320, 1280) if "cnn" in names else ():
    model = models.CNN((32, 32, 3), 10, np.float32, nnx.Rngs(0))
    compare("cnn", classify, model, labelled(rows, 32, 32, 3))
for rows in (32, 128) if "resnet" in names else ():
    compare("resnet", resnet.loss_fn, resnet.ResNet(), labelled(rows, 32, 32, 3), group_size=32)
for rows in (16, 128) if "language" in names else ():
    lines = random.integers(256, size=(rows, language_model.LENGTH + 1))
    compare("language", language_model.loss_fn, language_model.Transformer(), lines)
