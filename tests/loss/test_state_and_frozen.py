"""What a loss gets beside its batch: `frozen`, `state`, `step`, and complex parameters."""

import re
from functools import partial, wraps

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from processes import REPOSITORY
from references import relative_error

import crjax

SCHEME = crjax.CodedReduce()
X = np.random.default_rng(0).normal(size=(40, 3))


def test_changing_state_and_step_never_recompiles():
    traces = []

    def loss_fn(w, x, state, step):
        traces.append(1)
        return state * w * (step - 5) + 0 * x[:, 0]

    coded = crjax.coded_value_and_grad(loss_fn, X, SCHEME)
    coded(1.0, step=0, state=1.0)
    compiled = len(traces)
    for step, state in enumerate([0.5, np.float32(2), jnp.asarray(3.0), np.asarray(4.0)]):
        assert coded(1.0, step=step, state=state)[1] == pytest.approx(state * (step - 5))
    assert len(traces) == compiled


def test_frozen_is_traced_and_is_not_sent_in_a_round():
    seen = []

    def loss_fn(w, x, frozen):
        seen.append(isinstance(frozen, jax.core.Tracer))
        return w * (x @ frozen).sum(axis=1)

    coded = crjax.coded_value_and_grad(loss_fn, X, SCHEME, frozen=np.ones((3, 1000)))
    assert coded(1.0)[1] == pytest.approx(1000 * X.sum(axis=1).mean(), rel=1e-4)
    assert all(seen) and coded.prepare(1.0).objective.model.size == 1


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_state_arrives_bitwise_identical(dtype, float64):
    state = [np.int64(2**60 + 1), np.arange(3, dtype=np.uint8), 0.1, True, jnp.bfloat16(1.5), X[:0]]

    def loss_fn(w, x, state, expected=state):
        same = [
            jnp.all(a == b) & (a.dtype == jnp.result_type(b))
            for a, b in zip(state, expected, strict=True)
        ]
        return w * jnp.stack(same).sum()

    assert round(crjax.coded_value_and_grad(loss_fn, X, SCHEME)(dtype(1), state=state)[1]) == 6


@pytest.mark.parametrize(
    "loss_fn",
    [
        lambda state, step: state * step[:, 0] * 0 + 7 * state,
        lambda w, x, step=7, state=None, frozen=None: w * step if state is frozen else None,
        partial(lambda w, x, step: w * step, step=7),
    ],
    ids=["as the first two", "with defaults", "bound"],
)
def test_parameters_that_only_have_those_names_are_left_alone(loss_fn):
    assert crjax.coded_value_and_grad(loss_fn, X, SCHEME)(1.0, step=3)[1] == pytest.approx(7)


@pytest.mark.parametrize(
    ("loss_fn", "frozen", "state", "message"),
    [
        (lambda w, x: w, 1.0, None, r"loss_fn\(params, batch, frozen\)"),
        (lambda w, x: w, None, 1.0, r"loss_fn\(params, batch, state\)"),
        (lambda w, x, state: w, None, None, "Pass state="),
        (lambda w, x, *, frozen: w, None, None, "Pass frozen="),
        (lambda w, x, state: w, None, {"mode": "fast"}, r"state\['mode'\] is .*str"),
        (lambda w, x, frozen: w, [np.tanh], None, r"frozen\[0\] is .*only arrays"),
        (lambda w, x, state: w * state * x.std(), None, 0.0, "mixes the rows"),
        (lambda w, x, step: w * step * x.std(), None, None, "mixes the rows"),
    ],
)
def test_misuse_names_the_fix(loss_fn, frozen, state, message):
    with pytest.raises(crjax.InputError, match=message):
        crjax.coded_value_and_grad(loss_fn, X, SCHEME, frozen=frozen)(1.0, step=0, state=state)


def test_a_decorator_may_supply_the_state():
    def inner(w, x, state):
        return state * w + 0 * x[:, 0]

    loss_fn = wraps(inner)(lambda w, x: inner(w, x, 7.0))
    assert crjax.coded_value_and_grad(loss_fn, X, SCHEME)(1.0)[1] == pytest.approx(7)


def test_assert_exact_takes_every_option():
    def loss_fn(z, x, frozen, state, keys):
        noise = jax.random.normal(keys[0], x.shape)
        return crjax.Weighted(jnp.abs(z * (x - x.mean(0)) + frozen * state * noise), x > 0)

    options = {"frozen": 2.0, "state": 3, "group_size": 6, "batch_size": 21, "step": 4}
    crjax.testing.assert_exact(loss_fn, 1 + 2j, X, SCHEME, patterns=4, **options)


@pytest.mark.parametrize("optimizer", [optax.sgd(0.3), optax.lbfgs()], ids=["sgd", "lbfgs"])
@pytest.mark.slow
def test_training_descends_in_complex_parameters(optimizer, float64):
    best = np.array([1 + 2j, -1j, 3])
    steps = 12 if "num_linesearch_steps" in str(optimizer.init(best)) else 60
    job = lambda z, x: jnp.abs(x @ (z - best)) ** 2, 0 * best, optimizer, X, SCHEME
    assert relative_error(crjax.simulate(*job, steps).params, best) < 1e-6


def recipe(heading):
    page = (REPOSITORY / "docs" / "sharp-edges.md").read_text().split(f"## {heading}\n")[1]
    names = {"jax": jax, "jnp": jnp, "optax": optax, "row_loss": lambda w, x: jnp.sin(x @ w) ** 2}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    return names["row_loss"], crjax.coded_value_and_grad(names["loss_fn"], X, SCHEME)


def test_the_recipe_for_clipping_each_row(float64):
    (row_loss, coded), w = recipe("Clipping each row's gradient"), np.array([0.3, -0.2, 0.9])
    losses, grads = jax.vmap(jax.value_and_grad(row_loss), (None, 0))(w, X)
    norms = np.linalg.norm(grads, axis=1, keepdims=True)
    assert norms.min() < 1 < norms.max()
    expected = losses.mean(), (grads / np.maximum(norms, 1)).mean(axis=0)
    assert relative_error(coded(w, [1]), expected) < 1e-12


def test_the_recipe_for_hessian_vector_products(float64):
    (row_loss, coded), (w, vector) = recipe("Hessian-vector products"), X[:2]
    hessian = jax.hessian(lambda w: row_loss(w, X).mean())(w)
    assert relative_error(coded(w, [1], state=vector)[1], hessian @ vector) < 1e-12
