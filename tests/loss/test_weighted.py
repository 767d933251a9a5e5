"""`crjax.Weighted`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from references import relative_error

import crjax
from crjax import Weighted

SCHEME = crjax.CodedReduce()
X = np.random.default_rng(0).normal(size=(40, 3))


def gradient(loss_fn, data=X, w=2.0, **options):
    return crjax.coded_value_and_grad(loss_fn, data, SCHEME, **options)(w, [2])


def test_the_refusal_of_a_masked_mean_shows_the_line_that_works(float64):
    def as_usual(w, x):
        return jnp.sum((x > 0) * (w * x) ** 2) / jnp.sum(x > 0)

    with pytest.raises(crjax.InputError, match=r"crjax.Weighted\(loss, mask\)"):
        gradient(as_usual)
    found = gradient(lambda w, x: Weighted((w * x) ** 2, x > 0))
    assert relative_error(found, jax.value_and_grad(as_usual)(2.0, X)) < 1e-12


def test_weights_for_rows_apply_to_rows_even_in_a_square():
    assert Weighted(np.array([[1.0, 2.0], [3.0, 4.0]]), np.array([1, 0])).mean() == 1.5


def test_weights_get_no_gradient():
    found = gradient(lambda w, x: Weighted(x, jnp.exp(w * x)))
    assert found == (pytest.approx(np.average(X, weights=np.exp(2 * X)), rel=1e-5), 0)


def test_padding_may_have_an_infinite_loss():
    loss, _ = gradient(lambda w, x: Weighted(jnp.where(x > 0, w * x, jnp.inf), x > 0))
    assert loss == pytest.approx(2 * X[X > 0].mean(), rel=1e-5)


@pytest.mark.parametrize(
    "scheme", [SCHEME, crjax.HedgedReduce(), crjax.IgnoreStragglers(3)], ids=repr
)
def test_a_batch_with_no_weight_is_an_error(scheme):
    coded = crjax.coded_value_and_grad(lambda w, x: Weighted(w * x, x > 99), X, scheme)
    with pytest.raises(crjax.InputError, match="add up to 0 over step 3's batch"):
        coded(1.0, [2], 3)


def test_an_aux_with_no_weight_is_nan():
    (_, aux), _ = gradient(lambda w, x: (w * x.mean(), Weighted(x, x > 99)), has_aux=True)
    assert np.isnan(aux)


def test_float16_does_not_overflow_on_many_tokens():
    def loss_fn(w, x):
        return Weighted(((x.astype(jnp.float16) * w).astype(jnp.float32) - 10) ** 2, 99 * x)

    found = gradient(loss_fn, np.ones((50, 4000)), jnp.float16(0))[1]
    assert found == pytest.approx(-20, rel=0.025)  # adding in float16, jax.grad gets -20.44


@pytest.mark.parametrize(
    ("loss_fn", "message"),
    [
        (lambda w, x: Weighted(w * x.mean(), x), "row axis first"),
        (lambda w, x: Weighted(w * x, x[:, :2]), "the same other axes"),
        (lambda w, x: Weighted(w * x.ravel(), x.ravel()), "apart from the others"),
        (lambda w, x: Weighted(w * x, x / x.max()), "The loss mixes the rows"),
        (lambda w, x: Weighted(w * x, x > 0) * x.mean(), "The loss mixes the rows"),
        (lambda w, x: Weighted(w * x, x > 0) + w**2 / len(x), "The loss mixes the rows"),
        (lambda w, x: Weighted(w * x, x > 0) * Weighted(x, x > 0), "only by one number"),
        (lambda w, x: Weighted(w * x, x > 0) / x[:, 0], "only by one number"),
        (lambda w, x: Weighted(w * x, x > 0) + x, r"shape \(2, 3\) is added"),
    ],
)
def test_misuse_names_the_fix(loss_fn, message):
    with pytest.raises(crjax.InputError, match=message):
        gradient(loss_fn)


def masked(values, mask):
    return jnp.sum(values * mask) / jnp.maximum(jnp.sum(mask), 1)


ARITHMETIC = {
    "two terms": lambda mean, w, x: mean((w * x) ** 2, x > 0) + mean(jnp.sin(w * x), x < -1),
    "a penalty": lambda mean, w, x: 0.1 * w**2 + mean((w * x) ** 2, x > 0),
    "a factor": lambda mean, w, x: np.float32(0.5) * mean((w * x) ** 2, x > 0),
    "all at once": lambda mean, w, x: (
        1 - (mean((w * x) ** 2, x > 0) - mean(w * x, x > 1) / 4) * 3 + w**4 + jnp.mean(w * x)
    ),
    "a loss for each row": lambda mean, w, x: jnp.cos(w * x[:, :1]) + -mean(w * x, x > 0),
    "a learned factor": lambda mean, w, x: jnp.exp(-w) * mean((w * x) ** 2, x > 0) + w,
    "Python's sum": lambda mean, w, x: sum(mean(w**k * x, x > k - 2) for k in (1, 2, 3)),
    "an empty term": lambda mean, w, x: mean(w * x, x > 99) + mean((w * x) ** 2, x > 0) + w**2,
    "only a plain mean": lambda mean, w, x: mean(w * x, x > 99) + jnp.mean((w * x) ** 2),
}


@pytest.mark.parametrize(
    "name",
    [*[*ARITHMETIC][:4], *(pytest.param(x, marks=pytest.mark.slow) for x in [*ARITHMETIC][4:])],
)
def test_arithmetic_acts_on_the_whole_batchs_means(name, float64):
    expected = jax.value_and_grad(lambda w: ARITHMETIC[name](masked, w, X).mean())(2.0)
    assert relative_error(gradient(partial(ARITHMETIC[name], Weighted)), expected) < 1e-12
    assert relative_error(ARITHMETIC[name](Weighted, 2.0, X).mean(), expected[0]) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"group_size": 7}, {"reproducible": True}, {"batch_size": 9, "sampling": "epochs"}],
    ids=str,
)
@pytest.mark.parametrize("name", ["a penalty", "all at once"])
def test_arithmetic_goes_with_the_other_options(name, options, float64):
    loss_fn = partial(ARITHMETIC[name], Weighted)
    f = crjax.coded_value_and_grad(loss_fn, X, crjax.HedgedReduce(), **options)
    expected = jax.value_and_grad(lambda w: ARITHMETIC[name](masked, w, X[f.rows(4)]))(2.0)
    assert relative_error(f(2.0, [2], 4), expected) < 1e-12
    crjax.testing.assert_exact(loss_fn, 2.0, X, SCHEME, patterns=2, **options)


def test_arithmetic_in_aux_and_in_validation():
    def loss_fn(w, x):
        return ARITHMETIC["all at once"](Weighted, w, x), ARITHMETIC["two terms"](Weighted, w, x)

    options = {"has_aux": True, "validation": X[:7]}
    (line,) = crjax.simulate(loss_fn, 2.0, optax.sgd(0.0), X, SCHEME, 1, **options).metrics
    assert relative_error(line["aux"], ARITHMETIC["two terms"](masked, 2.0, X)) < 1e-5
    expected = ARITHMETIC["all at once"](masked, 2.0, X[:7])
    assert relative_error(line["validation_loss"], expected) < 1e-5


def test_a_penalty_on_one_term_adds_no_gradient_to_the_sum():
    f = crjax.coded_value_and_grad(lambda w, x: Weighted(x * w[0], x > 0) + w @ w, X, SCHEME)
    assert f.prepare(jnp.ones(1000)).objective.sum_layout.size < 1010


def test_no_weight_in_any_term_is_an_error():
    with pytest.raises(crjax.RunError, match="add up to 0"):
        gradient(lambda w, x: Weighted(w * x, x > 99) + Weighted(w * x, x < -99) + w**2)
