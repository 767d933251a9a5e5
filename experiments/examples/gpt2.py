"""Full fine-tuning of GPT-2 small on two workers, one of which is killed halfway.

python experiments/examples/gpt2.py TEXT_FILE [STEPS [MODEL]]

It takes the model's code from lora.py, which describes MODEL and names the packages needed.
"""

import os
import signal
import sys

import jax
import optax
from flax import nnx
from lora import GPT2, loss_fn, read_lines

import crjax

steps = int(sys.argv[2]) if sys.argv[2:] else 20
name = sys.argv[3] if sys.argv[3:] else "openai-community/gpt2"
data = read_lines(sys.argv[1], name)
graph, params = nnx.split(GPT2(name, lora=False))


def loss_of_params(params, batch):
    return loss_fn(nnx.merge(graph, params), batch)


def first_gradient_error(cluster):
    """The relative difference between the workers' gradient and that of plain JAX."""
    _, found = cluster.value_and_grad(params, step=0)
    batch = tuple(column[cluster.rows(0)] for column in data)
    expected = jax.jit(jax.grad(lambda params: loss_of_params(params, batch).mean()))(params)
    return optax.tree.norm(optax.tree.sub(found, expected)) / optax.tree.norm(expected)


scheme = crjax.HedgedReduce(workers=2, stragglers=1)
with crjax.Cluster(loss_of_params, data, scheme, batch_size=8, heal=True) as cluster:
    print(f"The first gradient differs from jax.grad by {first_gradient_error(cluster):.1e}.")
    victim = cluster.ranks[-1]

    def after_step(line, params):
        print(f"step {line['step']}: loss {line['loss']:.3f}", flush=True)
        if line["step"] == steps // 2:
            print(f"Killing worker {victim['rank']}.", flush=True)
            os.kill(victim["pid"], signal.SIGKILL)

    result = cluster.train(params, optax.adam(1e-4), steps, callback=after_step)
    print(f"Finished {result.step} steps. Dead workers: {list(cluster.dead)}.")
