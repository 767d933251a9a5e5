"""The examples' ResNet and language model after 50 steps with stragglers, against a plain loop.

python experiments/soaks/real_models.py TEXT_FILE [CIFAR_10_PATH]
"""

import sys
from pathlib import Path

sys.path.extend(str(Path(__file__).parents[2] / x) for x in ("tests", "experiments/examples"))
import jax
import language_model
import numpy as np
import optax
import resnet
from flax import nnx
from references import plain_nnx_loop, relative_error

import crjax

STEPS, ADAM = 50, optax.adam(3e-3)
PAUSES = [{"ranks": [rank], "steps": [12 * rank, 12 * rank + 1], "pause": 2} for rank in (1, 2, 3)]
DELAYS = {"name": "scripted", "events": [{"ranks": [2], "slowdown": 3}, *PAUSES]}
jax.config.update("jax_enable_x64", True)


def compare(example, model, data, scheme, **options):
    with crjax.Cluster(example.loss_fn, data, scheme, delays=DELAYS, **options) as cluster:
        result = cluster.train(model, ADAM, STEPS)
    grouped = "group_size" in options
    expected = plain_nnx_loop(example.loss_fn, model, ADAM, data, cluster, STEPS, grouped)
    losses = [line["loss"] for line in result.metrics]
    without = sum(len(line["used"]) < scheme.workers for line in result.metrics)
    print(f"{example.__name__}, {scheme}: loss {losses[0]:.2f} to {np.mean(losses[-5:]):.2f}")
    print(f"  {without} steps did without a worker")
    for kind in [nnx.Param, nnx.BatchStat][: 1 + grouped]:
        error = relative_error(nnx.state(result.params, kind), nnx.state(expected, kind))
        print(f"  {kind.__name__}: {error:.1e}", flush=True)


def attention(query, key, value, mask, **options):
    """Attention in the model's dtype. Flax's own function takes the softmax in float32."""
    weights = nnx.nn.attention.dot_product_attention_weights(query, key, mask=mask)
    return jax.numpy.einsum("...hqk,...khd->...qhd", weights, value)


lines, model = language_model.read_lines(sys.argv[1]), language_model.Transformer(dtype=float)
for block in model.blocks:
    block.attend.attention_fn = attention
compare(language_model, model, lines, crjax.CodedReduce(3, 1, 1), batch_size=12)
cifar = crjax.load_public_data("cifar10", Path(sys.argv[2]) if sys.argv[2:] else None)
data, model = (cifar.features[:6000].astype(float), cifar.labels[:6000]), resnet.ResNet(dtype=float)
compare(resnet, model, data, crjax.HedgedReduce(3, 1, 1), batch_size=48, group_size=8)
