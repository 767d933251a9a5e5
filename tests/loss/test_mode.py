"""A loss's parameter `train` or `training`."""

import functools
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import crjax
from crjax.blocks import validated
from crjax.cli.config.schema import Config
from crjax.cli.config.user_models import make_model
from crjax.loss.function import Loss
from crjax.loss.pickling import dump_code, load_code

X = np.arange(6.0, dtype=np.float32)


def required(w, x, train):
    assert type(train) is bool
    return (2 if train else 3) * w * x


def keyword_only(w, x, *, training):
    return required(w, x, training)


def scaled(scale, w, x, train):
    return scale * required(w, x, train)


def doubled(function):
    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        return 2 * function(*args, **kwargs)

    return wrapper


class Task:
    @partial(jax.jit, static_argnums=0)
    def loss(self, w, x, train):
        return required(w, x, train)


@pytest.mark.parametrize(
    ("loss_fn", "in_training", "in_validation"),
    [
        (required, 2, 3),
        (keyword_only, 2, 3),
        (lambda w, x, train=True: required(w, x, train), 2, 3),
        (lambda w, x, train=False: required(w, x, train), 3, 3),
        (lambda w, x, train=None: {None: 5, False: 3}[train] * w * x, 5, 3),
        (lambda w, x, train=X: train[4] * w * x, 4, 4),
        (lambda w, train: w * train, 1, 1),
        (lambda w, x, **others: (1 + len(others)) * w * x, 1, 1),
        (partial(required, train=True), 2, 3),
        (partial(scaled, 10), 20, 30),
        (jax.jit(required), 2, 3),
        (jax.jit(required, static_argnames="train"), 2, 3),
        (jax.jit(partial(scaled, 10)), 20, 30),
        (partial(jax.jit(scaled), 10), 20, 30),
        (nnx.jit(required), 2, 3),
        (Task().loss, 2, 3),
        (doubled(jax.jit(required, static_argnames="train")), 4, 6),
    ],
)
def test_the_flag_in_training_and_in_validation(loss_fn, in_training, in_validation):
    loss = Loss(loss_fn, has_aux=False, seed=0)
    assert loss.call(1.0, 1.0, {"state": None, "frozen": None}) == in_training
    validating = replace(loss, training=False)
    assert validating.call(1.0, 1.0, {"state": None, "frozen": None}) == in_validation


def test_a_jitted_loss_gets_the_flag_after_it_is_sent_to_a_worker():
    loss = load_code(dump_code(Loss(jax.jit(required), has_aux=False, seed=0)))
    assert loss.call(1.0, 1.0, {}) == 2


def test_gradients_are_taken_in_training_mode():
    loss_fn, scheme = jax.jit(required), crjax.CodedReduce(3, 1, 1)
    gradient = crjax.coded_value_and_grad(loss_fn, X, scheme)(1.0, missing=[2])[1]
    np.testing.assert_allclose(gradient, jax.grad(lambda w: required(w, X, True).mean())(1.0), 1e-6)
    crjax.testing.assert_exact(loss_fn, 1.0, X, scheme, patterns=1)


@pytest.mark.parametrize(
    "function",
    [
        lambda outputs, labels, train: required(outputs, labels, train),
        lambda model, batch, training=True: required(model(batch[0]), batch[1], training),
        jax.jit(lambda params, batch, train: required(params, batch[1], train)),
    ],
)
def test_a_loss_in_a_config_gets_the_flag(function):
    config = validated(Config, {"data": "digits", "model": "linear"})
    model = make_model(config, (1.0, lambda w, x: w * x), function, X, check_shapes=print)
    batch, frozen = (jnp.ones(1), jnp.ones(1)), model.options["frozen"]
    assert load_code(dump_code(model.loss_fn))(1.0, batch, frozen=frozen)[0] == 2
    assert model.loss_fn.crjax_properties.for_validation(1.0, batch, frozen=frozen)[0] == 3
