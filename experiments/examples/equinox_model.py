"""An Equinox classifier of digits, which also learns from a moving average of itself.

python experiments/examples/equinox_model.py [STEPS]
"""

import sys

import equinox as eqx
import jax
import numpy as np
import optax
from sklearn.datasets import load_digits

import crjax

images, labels = load_digits(return_X_y=True)
images, held_out = images / 16, np.arange(len(labels)) % 5 == 0
params, static = eqx.partition(eqx.nn.MLP(64, 10, 64, 1, key=jax.random.key(0)), eqx.is_array)


def predict(params, images):
    return jax.vmap(eqx.combine(params, static))(images)


def loss_fn(params, batch, keys, state, step):
    images, labels = batch
    noisy = jax.vmap(lambda image, key: eqx.nn.Dropout(0.1)(image, key=key))(images, keys)
    logits, teacher = predict(params, noisy), jax.nn.softmax(predict(state, images))
    trust = jax.nn.sigmoid((step - 100) / 20)
    losses = optax.softmax_cross_entropy_with_integer_labels(logits, labels)
    return losses + trust * optax.softmax_cross_entropy(logits, teacher)


result = crjax.train(
    loss_fn,
    params,
    optax.adam(0.01),
    (images[~held_out], labels[~held_out]),
    crjax.HedgedReduce(fanout=2, depth=1),
    int(sys.argv[1]) if sys.argv[1:] else 300,
    batch_size=128,
    state=params,
    update_state=jax.jit(
        lambda teacher, params, aux: optax.incremental_update(params, teacher, 0.1)
    ),
)
found = predict(result.state, images[held_out]).argmax(axis=1)
print(f"the teacher's test accuracy {np.mean(found == labels[held_out]):.1%}")
