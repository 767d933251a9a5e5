"""An NNX model's random streams and other state, which no worker sends back."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

from crjax import InputError
from crjax.checks.model_state import ForwardPass
from crjax.config.adapters import adapt_model
from crjax.gradient.loss import Loss

X = np.ones((8, 3, 4), np.float32)


def attention(rate=0.3):
    return nnx.MultiHeadAttention(
        2, 4, dropout_rate=rate, deterministic=False, decode=False, rngs=nnx.Rngs(0)
    )


class Noisy(nnx.Module):
    def __init__(self):
        self.scale, self.rngs = nnx.Param(jnp.ones(4)), nnx.Rngs(noise=0)

    def __call__(self, x):
        return x * self.scale + jax.random.normal(self.rngs.noise(), x.shape[1:])


class Stacked(nnx.Module):
    def __init__(self):
        @nnx.split_rngs(splits=2)
        @nnx.vmap
        def layers(rngs):
            return nnx.Sequential(nnx.Linear(4, 4, rngs=rngs), nnx.Dropout(0.5, rngs=rngs))

        self.layers = layers(nnx.Rngs(0))

    def __call__(self, x):
        step = nnx.scan(lambda x, layer: layer(x), in_axes=(nnx.Carry, 0), out_axes=nnx.Carry)
        return step(x, self.layers)


class Counting(nnx.Module):
    def __init__(self):
        self.scale, self.calls = nnx.Param(jnp.ones(4)), nnx.Variable(jnp.zeros(()))

    def __call__(self, x):
        self.calls[...] += 1
        return x * self.scale


def plain(model, x):
    return model(x).mean()


def reseeding(model, x, keys):
    def row(x, key):
        copy = nnx.clone(model)
        nnx.reseed(copy, default=key)
        return copy(x).mean()

    return jax.vmap(row)(x, keys)


def passing(model, x, keys):
    return jax.vmap(lambda x, key: model(x, rngs=nnx.Rngs(key)).mean())(x, keys)


def evaluating(model):
    model.eval()
    return model


def check(loss, model):
    forward = ForwardPass(Loss(loss, False, 0), model, X)
    forward.refuse_draws()
    forward.warn_of_changes()


@pytest.mark.parametrize(
    ("loss", "make"),
    [
        (plain, attention),
        (plain, Noisy),
        (plain, Stacked),
        (nnx.jit(plain), attention),
        (lambda model, x: plain(nnx.clone(model), x), attention),
        (lambda model, x, keys: plain(model, x), attention),
    ],
)
def test_a_draw_from_the_models_stream_is_refused(loss, make):
    with pytest.raises(InputError, match=r"its stream \S*rngs.*`keys`.*model.eval\(\)"):
        check(loss, make())


@pytest.mark.parametrize(
    ("loss", "make"),
    [
        (plain, lambda: attention(rate=0.0)),
        (plain, lambda: evaluating(Stacked())),
        (nnx.jit(plain), lambda: evaluating(attention())),
        (nnx.remat(plain), lambda: evaluating(attention())),
        (nnx.jit(plain), lambda: evaluating(nnx.BatchNorm(4, rngs=nnx.Rngs(0)))),
        (reseeding, attention),
        (passing, attention),
    ],
)
def test_streams_that_are_not_drawn_from_pass_quietly(loss, make):
    model = make()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        check(loss, model)
    assert not [w.message for w in caught if w.category is UserWarning]


@pytest.mark.parametrize("loss", [plain, nnx.jit(plain)])
def test_other_state_that_changes_gets_a_warning(loss):
    with pytest.warns(UserWarning, match=r"changes calls\. "):
        check(loss, Counting())


@pytest.mark.parametrize("make", [attention, Noisy, Stacked])
def test_a_configs_model_gets_new_masks_for_each_row_and_call(make):
    model = adapt_model(make(), X[:1], 0, check=None)
    bound = model.for_training(model.params, jax.random.split(jax.random.key(0), 2))
    x = np.stack([np.arange(32.0).reshape(8, 4) / 32] * 2)
    outputs = np.concatenate([bound(x), bound(x)])
    assert len(np.unique(outputs, axis=0)) == 4
