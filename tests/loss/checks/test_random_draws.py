"""A row's random numbers are the same on every worker, under each of JAX's generators."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from references import relative_error

import crjax
from crjax.blocks import validated
from crjax.cli.config.schema import Config
from crjax.cli.config.user_models import make_model
from crjax.loss.flax_models.nnx_adapter import NnxAdapter
from crjax.reducers.local import LocalReducer

SCHEME = crjax.CodedReduce(3, 1, 1)
X = np.random.default_rng(0).normal(size=(12, 3)).astype(np.float32)


@pytest.fixture(params=["rbg", "unsafe_rbg"])
def generator(request):
    with jax.default_prng_impl(request.param):
        yield request.param


def assert_one_gradient(f, params, state=None):
    """Returns the gradient, which is the same whoever is missing."""
    first, *others = (f(params, [rank], 0, state=state)[1] for rank in (1, 2, 3))
    assert max(relative_error(other, first) for other in others) < 1e-5
    return first


def noisy(w, x, keys):
    return (w * jax.vmap(jax.random.normal)(keys) - x[:, 0]) ** 2


def test_keys_are_the_same_under_every_generator(generator):
    step_key = jax.random.fold_in(jax.random.key(0, impl="threefry2x32"), 0)
    keys = jnp.stack([jax.random.fold_in(step_key, row) for row in range(len(X))])
    found = assert_one_gradient(crjax.coded_value_and_grad(noisy, X, SCHEME), 1.0)
    assert relative_error(found, jax.grad(lambda w: noisy(w, X, keys).mean())(1.0)) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("group_size", [None, 2])
def test_the_streams_of_an_nnx_model(generator, group_size):
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(nnx.Linear(3, 4, rngs=rngs), nnx.Dropout(0.5, rngs=rngs))
    problem = crjax.coded_value_and_grad(
        lambda model, x: jnp.mean(model(x) ** 2), X, SCHEME, group_size=group_size
    ).problem
    training = NnxAdapter(problem, model, state=None, trainable=None)
    params, state = training.params, training.state
    found = assert_one_gradient(LocalReducer(training.adapt(problem)), params, state)
    assert relative_error(found, nnx.grad(lambda m: jnp.mean(m.layers[0](X) ** 2))(model)) > 0.1


class WithDropout(nn.Module):
    @nn.compact
    def __call__(self, x, train):
        return nn.Dropout(0.5, deterministic=not train)(nn.Dense(3)(x))


@pytest.mark.slow
def test_linen_dropout_in_a_config(generator):
    def twice(model, batch):
        return jnp.mean((model(batch[0]) - model(batch[0])) ** 2)

    config = validated(Config, {"data": "digits", "model": "linear"})
    model = make_model(config, WithDropout(), twice, X[:1], check_shapes=lambda _: None)
    given = {name: model.options[name] for name in ("has_aux", "frozen")}
    f = crjax.coded_value_and_grad(model.loss_fn, (X, X), SCHEME, **given)

    def of_row(params, x, key):
        return model.loss_fn(params, (x[None],), keys=key[None], frozen=given["frozen"])[0]

    expected = jax.grad(lambda w: jax.vmap(of_row, (None, 0, 0))(w, X, f.keys()).mean())(
        model.params
    )
    # The gradient would be 0 if both calls got one mask.
    assert expected["Dense_0"]["kernel"].any()
    assert (
        relative_error(assert_one_gradient(f, model.params, model.options["state"]), expected)
        < 1e-5
    )


def key_for_each_row(w, ids, frozen):
    keys = jax.vmap(jax.random.fold_in, (None, 0))(frozen, ids)
    return w * jax.vmap(jax.random.normal)(keys)


def key_for_each_group(w, ids, frozen):
    return w * jax.random.normal(jax.random.key(ids[0]), ids.shape)


def raw_keys(w, ids, frozen):
    return w * jax.vmap(lambda row: jax.random.uniform(jax.random.PRNGKey(row)))(ids)


@pytest.mark.parametrize(
    ("loss_fn", "group_size"),
    [(key_for_each_row, None), (key_for_each_row, 2), (key_for_each_group, 2), (raw_keys, None)],
)
def test_own_rbg_keys_for_rows_or_groups_are_refused(generator, loss_fn, group_size):
    options = {"frozen": jax.random.key(0), "group_size": group_size}
    with pytest.raises(crjax.InputError, match=r"(?s)test_random_draws.py, line .*threefry2x32"):
        crjax.coded_value_and_grad(loss_fn, np.arange(12), SCHEME, **options)(1.0)


@pytest.mark.slow
@pytest.mark.parametrize("group_size", [None, 2])
def test_one_rbg_key_for_the_whole_batch_is_accepted(generator, group_size):
    def loss_fn(w, x, frozen):
        return (x @ (w + jax.random.normal(jax.random.split(frozen)[0], w.shape))) ** 2

    key, w = jax.random.key(0), jnp.ones(3)
    f = crjax.coded_value_and_grad(loss_fn, X, SCHEME, frozen=key, group_size=group_size)
    expected = jax.grad(lambda w: loss_fn(w, X, key).mean())(w)
    assert relative_error(assert_one_gradient(f, w), expected) < 1e-5


@pytest.mark.parametrize("group_size", [None, 2])
def test_numbers_drawn_without_a_key_are_refused(group_size):
    def loss_fn(w, x):
        return w * x[:, 0] * jax.lax.rng_uniform(0.0, 1.0, ())

    with pytest.raises(crjax.InputError, match=r"(?s)rng_uniform, which takes no key.*`keys`"):
        crjax.coded_value_and_grad(loss_fn, X, SCHEME, group_size=group_size)(1.0)
