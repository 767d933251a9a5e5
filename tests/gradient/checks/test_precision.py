"""The default tolerance of `assert_exact` follows the lowest precision that a loss rounds to."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import crjax
from crjax.gradient.inputs import Arguments
from crjax.gradient.loss import Loss
from crjax.gradient.reference import lowest_precision

SCHEME = crjax.CodedReduce(3, 1, 1)
X = np.random.default_rng(0).normal(size=(90, 4)).astype(np.float32)
BF16, F32, F64 = jnp.bfloat16, jnp.float32, jnp.float64


@pytest.mark.slow
def test_bfloat16_layers_pass_and_a_wrong_loss_still_fails():
    model = nn.Sequential([nn.Dense(8, dtype=BF16), nn.tanh, nn.Dense(1, dtype=BF16)])
    params = model.init(jax.random.key(0), X)

    def loss_fn(params, x):
        return (model.apply(params, x)[:, 0].astype(F32) - x[:, 0]) ** 2

    crjax.testing.assert_exact(loss_fn, params, X, SCHEME)
    with pytest.raises(AssertionError, match="the tolerance is 5e-02"):
        crjax.testing.assert_exact(lambda *args: loss_fn(*args).sum(), params, X, SCHEME)


def test_a_small_error_is_found_in_spite_of_bfloat16_data():
    def loss_fn(w, x):
        return (1 + 1e-4 * len(x)) * jnp.mean((w * x.astype(F32)) ** 2)

    with pytest.raises(AssertionError, match=r"the tolerance is 1e-04.* mixes rows"):
        crjax.testing.assert_exact(loss_fn, 1.0, X.astype(BF16), SCHEME)


def test_an_inexact_scheme_is_named_as_the_cause():
    with pytest.raises(AssertionError, match="is not exact"):
        crjax.testing.assert_exact(lambda w, x: w * x[:, 0], 1.0, X, crjax.IgnoreStragglers(3, 1))


@jax.custom_vjp
def rounded_backward(x):
    return x


rounded_backward.defvjp(lambda x: (x, None), lambda _, g: (g.astype(BF16).astype(g.dtype),))


@pytest.mark.parametrize(
    ("loss_fn", "params_dtype", "data_dtype", "bits"),
    [
        (lambda w, x: w * x, F64, F64, 64),
        (lambda w, x: w * x, F64, F32, 64),
        (lambda w, x: w * x, F32, F64, 32),
        (lambda w, x: w * x, BF16, F32, 16),
        (lambda w, x: w * x, jnp.complex64, F64, 32),
        (lambda w, x: w * jnp.where(x > 0, x, 0.0).T[::-1][:2], F32, BF16, 32),
        (lambda w, x: w * jnp.exp(x), F64, F32, 32),
        (lambda w, x: jax.jit(lambda: w.astype(jnp.float16) * x)(), F32, F32, 16),
        (lambda w, x: rounded_backward(w * x), F32, F32, 16),
        (lambda w, x: jax.lax.reduce_precision(w * x, 8, 7), F32, F32, 16),
    ],
)
def test_only_rounding_lowers_the_precision(loss_fn, params_dtype, data_dtype, bits, float64):
    def with_aux(w, x):
        return loss_fn(w, x).real.mean(), x.astype(BF16).mean()

    loss, params = Loss(with_aux, has_aux=True, seed=0), jnp.ones((), params_dtype)
    assert lowest_precision(loss, Arguments(params), X.astype(data_dtype)) == bits
