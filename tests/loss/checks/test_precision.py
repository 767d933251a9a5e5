"""The code `auto` and the tolerance of `assert_exact` follow the precision that a loss has."""

from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from references import relative_error

import crjax
from crjax.loss.precision import epsilon_of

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


@pytest.mark.parametrize(("precision", "tolerance"), [(None, "5e-02"), ("highest", "1e-04")])
def test_on_a_gpu_the_tolerance_allows_for_tf32(monkeypatch, precision, tolerance):
    def summed(w, x):
        return jnp.matmul(x, w, precision=precision).sum()

    monkeypatch.setattr("crjax.loss.objective.epsilon_of", lambda x, _: epsilon_of(x, ["cuda"]))
    with pytest.raises(AssertionError, match=f"the tolerance is {tolerance}"):
        crjax.testing.assert_exact(summed, X[0], X, SCHEME)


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

    f = crjax.coded_value_and_grad(
        with_aux, X.astype(data_dtype), SCHEME, has_aux=True, check_loss=False
    )
    epsilon = f.prepare(jnp.ones((), params_dtype)).objective.epsilon(["cpu"])
    assert {2.0**-52: 64, 2.0**-23: 32, 2.0**-10: 16, 2.0**-7: 16}[epsilon] == bits


def dense(w, x, **options):
    return jnp.mean(jnp.tanh(jnp.dot(x.astype(w.dtype), w, **options)).astype(F32) ** 2)


@pytest.mark.parametrize("inside", [False, True], ids=["parameters", "only inside the loss"])
def test_auto_chooses_its_code_by_the_precision_of_the_loss(inside):
    scheme, w = (
        crjax.GradientCoding(12, 6),
        jnp.asarray(X[:4], BF16).astype(F32 if inside else BF16),
    )
    f = crjax.coded_value_and_grad(lambda w, x: dense(w.astype(BF16), x), X, scheme)
    exact = jax.grad(dense)(w.astype(F32), X)
    for first in range(1, 8):
        assert relative_error(f(w, range(first, first + 6))[1], exact) < 0.01
    assert f.scheme.load == 1
    f = crjax.coded_value_and_grad(dense, X, scheme)
    assert relative_error(f(w.astype(F32), range(1, 7))[1], exact) < 1e-4
    assert f.scheme.load == scheme.load < 1


def test_a_chosen_code_is_refused_if_it_magnifies_the_rounding_too_much():
    w = jnp.asarray(X[:4], BF16)
    with pytest.raises(crjax.InputError, match="can magnify the rounding of this loss"):
        crjax.coded_value_and_grad(dense, X, crjax.GradientCoding(12, 6, "cyclic"))(w)
    with pytest.warns(UserWarning, match="can magnify the rounding of this loss"):
        gradient = crjax.coded_value_and_grad(dense, X, crjax.GradientCoding(3, 1, "cyclic"))(w)[1]
    assert relative_error(gradient, jax.grad(dense)(w.astype(F32), X)) < 0.03


@pytest.mark.slow
def test_the_chosen_code_is_simulated_and_runs_on_real_ranks():
    job = dense, jnp.asarray(X[:4], BF16), optax.sgd(0.1), X, SCHEME, 2
    delays = {"name": "trace", "seconds_per_row": 0.001, "slowdowns": [[1, 1, 1]]}
    simulated = crjax.simulate(*job, delays=delays, network={"message_seconds": 0})
    assert simulated.metrics[0]["round_seconds"] == pytest.approx(0.001 * len(X))
    with crjax.Cluster(dense, X, SCHEME) as cluster:
        assert relative_error(cluster.train(*job[1:3], 2).params, simulated.params) < 0.01
        assert [rank["rows"] for rank in cluster.ranks] == [0, 90, 90, 90]


@pytest.mark.parametrize(
    ("precision", "platform", "epsilon"),
    [
        (None, "cpu", 2.0**-23),
        (None, "cuda", 2.0**-10),
        ("high", "cuda", 2.0**-10),
        ("highest", "cuda", 2.0**-23),
        (None, "tpu", 2.0**-7),
        ("BF16_BF16_F32", "cpu", 2.0**-7),
        ("F32_F32_F32", "cuda", 2.0**-23),
    ],
)
def test_a_matrix_product_may_round_its_float32_operands(precision, platform, epsilon):
    jaxpr = jax.make_jaxpr(partial(dense, precision=precision))(X[:4], X)
    assert epsilon_of(jaxpr, [platform]) == epsilon
    assert SCHEME.for_precision(epsilon).has_unit_weights == (epsilon > 1e-6)
