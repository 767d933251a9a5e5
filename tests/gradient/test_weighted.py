"""`crjax.Weighted`."""

import jax
import jax.numpy as jnp
import numpy as np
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
    assert found == pytest.approx(-20, rel=0.01)


@pytest.mark.parametrize(
    ("loss_fn", "message"),
    [
        (lambda w, x: Weighted(w * x.mean(), x), "row axis first"),
        (lambda w, x: Weighted(w * x, x[:, :2]), "the same other axes"),
        (lambda w, x: Weighted(w * x.ravel(), x.ravel()), "apart from the others"),
        (lambda w, x: Weighted(w * x, x / x.max()), "The loss mixes the rows"),
    ],
)
def test_misuse_names_the_fix(loss_fn, message):
    with pytest.raises(crjax.InputError, match=message):
        gradient(loss_fn)
