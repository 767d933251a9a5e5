"""On real ranks: a loss's `train` parameter, JAX's random settings, and mistaken calls."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from references import relative_error

import crjax
from crjax.loss.checks import batch_memory

pytestmark = pytest.mark.slow
SCHEME = crjax.CodedReduce(2, 1, 1, "repetition")
X, HELD_OUT = (np.random.default_rng(seed).normal(size=(16, 3)).astype("f4") for seed in (0, 1))


def squared(w, x):
    return (w - x[:, 0]) ** 2


@pytest.fixture(scope="module")
def ranks():
    with crjax.Cluster(squared, X, SCHEME, timeout_seconds=60) as cluster:
        yield cluster


@pytest.fixture
def cluster(ranks):
    ranks.use(squared, X, batch_size=None, has_aux=False, group_size=None)
    return ranks


def test_a_linen_model_is_validated_in_evaluation_mode(cluster):
    class Net(nn.Module):
        @nn.compact
        def __call__(self, x, train):
            x = nn.BatchNorm(use_running_average=not train, momentum=0.5)(nn.Dense(8)(x))
            return nn.Dense(1)(nn.Dropout(0.5, deterministic=not train)(x))[:, 0]

    @jax.jit
    def loss_fn(params, x, state, keys, train):
        variables, rngs = {"params": params, "batch_stats": state}, {"dropout": keys[0]}
        outputs, new = Net().apply(variables, x, train, rngs=rngs, mutable=["batch_stats"])
        return jnp.mean((outputs - x[:, 0]) ** 2), new["batch_stats"]

    first = Net().init(jax.random.key(0), X, train=False)
    cluster.use(loss_fn, has_aux=True, group_size=4)
    result = cluster.train(
        first["params"],
        optax.sgd(0.05),
        steps=3,
        state=first["batch_stats"],
        update_state=lambda state, params, aux: aux,
        validation=HELD_OUT,
    )
    trained = {"params": result.params, "batch_stats": result.state}
    expected = jnp.mean((Net().apply(trained, HELD_OUT, train=False) - HELD_OUT[:, 0]) ** 2)
    np.testing.assert_allclose(result.metrics[-1]["validation_loss"], expected, rtol=1e-5)
    assert relative_error(result.state, first["batch_stats"]) > 0.1  # they move only in training


def test_the_loss_of_an_nnx_model_gets_the_flag(cluster):
    def loss_fn(model, x, training):
        return jnp.mean(model(x) ** 2) + (100 if training else 0)

    model = nnx.Linear(3, 1, rngs=nnx.Rngs(0))
    cluster.use(loss_fn)
    result = cluster.train(model, optax.sgd(0.1), steps=1, validation=HELD_OUT)
    (metrics,) = result.metrics
    np.testing.assert_allclose(metrics["loss"], loss_fn(model, X, True), rtol=1e-5)
    expected = loss_fn(result.params, HELD_OUT, False)
    np.testing.assert_allclose(metrics["validation_loss"], expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("setting", "value"), [("jax_default_prng_impl", "rbg"), ("jax_random_seed_offset", 7)]
)
def test_workers_draw_what_the_caller_would(cluster, setting, value):
    def loss_fn(w, x, keys):
        return squared(w * jax.vmap(jax.random.normal)(keys), x)

    before = getattr(jax.config, setting)
    jax.config.update(setting, value)
    try:
        cluster.use(loss_fn)
        noise = jnp.stack([jax.random.normal(key) for key in cluster.keys(0)])
        expected = jax.grad(lambda w: squared(w * noise, X).mean())(1.0)
        assert relative_error(cluster.value_and_grad(1.0, 0)[1], expected) < 1e-5
    finally:
        jax.config.update(setting, before)


def test_a_batch_in_place_of_the_step(cluster):
    for batch in (X, (X, X), {"x": X}, np.arange(3)):
        with pytest.raises(crjax.InputError, match=r"Call cluster.value_and_grad\(params\)"):
            cluster.value_and_grad(1.0, batch)


def test_a_batch_size_mends_a_full_batch_that_is_too_large(cluster, monkeypatch):
    class Ones:
        def __len__(self):
            return 10**7

        def __getitem__(self, row):
            return np.ones(3, np.float32)

    monkeypatch.setattr(batch_memory, "free_memory", lambda: 10**8)
    cluster.use(data=crjax.Source(Ones()))
    with pytest.raises(crjax.InputError, match="Pass a batch_size"):
        cluster.value_and_grad(0.0)
    with pytest.raises(crjax.InputError, match="Pass a batch_size"):
        cluster.train(0.0, optax.sgd(0.1), steps=1)
    cluster.use(batch_size=8)
    assert cluster.value_and_grad(0.0, 0) == (1, -2)
