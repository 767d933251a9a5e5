"""NNX models as they are written: their random streams, statistics and other variables."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import crjax
from crjax.loss.flax_models.nnx_adapter import NnxAdapter
from crjax.loss.problem import Problem
from crjax.reducers.local import LocalReducer

X = np.random.default_rng(0).normal(size=(8, 3, 4)).astype(np.float32)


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


def adapted(loss, model, trainable=None, scheme=None, **options):
    """The problem that `train` would solve, and its loss as a function of the step."""
    problem = Problem(loss, X, scheme or crjax.MasterWorker(1), **options)
    training = NnxAdapter(problem, model, trainable=trainable)
    nodes, params, state = LocalReducer(training.adapt(problem)), training.params, training.state
    prepared = nodes.prepare(params, state)
    return prepared, lambda step: float(nodes(params, step=step, state=state)[0][0])


@pytest.mark.parametrize(
    ("loss", "make"),
    [
        (plain, attention),
        (plain, Noisy),
        (plain, Stacked),
        (nnx.jit(plain), Noisy),
        (lambda model, x: plain(nnx.clone(model), x), Noisy),
        (lambda model, x, keys: plain(model, x), Noisy),
    ],
)
@pytest.mark.slow
def test_a_models_own_streams_draw_anew_in_each_step_whatever_the_scheme(loss, make):
    alone, tree = (adapted(loss, make(), scheme=x)[1] for x in (None, crjax.CodedReduce()))
    assert alone(0) != alone(1) == pytest.approx(tree(1), rel=1e-4)


def test_each_row_gets_its_own_mask():
    def loss(model, x):
        return model(jnp.ones_like(x[:, 0, :1]))[:, 0] * model.layers[0].bias[0] / 2

    model = nnx.Sequential(nnx.Linear(1, 1, rngs=nnx.Rngs(0)), nnx.Dropout(0.5, rngs=nnx.Rngs(0)))
    model.layers[0].kernel[...], model.layers[0].bias[...] = jnp.zeros((1, 1)), jnp.ones(1)
    share_kept = adapted(loss, model)[1]
    assert any(0 < share_kept(step) < 1 for step in range(3))


def ratio_of_its_own_mask(model, x):
    mask = jax.random.bernoulli(model.rngs.noise(), 0.5, x.shape)
    return (mask * x * model.scale).sum() / mask.sum()


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (lambda model, x: model(x).sum(), "is a sum"),
        (lambda model, x: jax.nn.standardize(model(x), 0).mean(), "group_size"),
        (lambda model, x: (model(x) * jnp.roll(x, 1, 0)).mean(), "mixes the rows"),
        (ratio_of_its_own_mask, "crjax.Weighted"),
    ],
)
@pytest.mark.slow
def test_randomness_does_not_hide_that_a_loss_mixes_rows(loss, message):
    with pytest.raises(crjax.InputError, match=message):
        adapted(loss, Noisy())[1](0)


@pytest.mark.parametrize(
    ("loss", "make"),
    [
        (plain, lambda: attention(rate=0.0)),
        pytest.param(plain, lambda: evaluating(Stacked()), marks=pytest.mark.slow),
        pytest.param(nnx.jit(plain), lambda: evaluating(attention()), marks=pytest.mark.slow),
        pytest.param(nnx.remat(plain), lambda: evaluating(attention()), marks=pytest.mark.slow),
        (nnx.jit(plain), lambda: evaluating(nnx.BatchNorm(4, rngs=nnx.Rngs(0)))),
        pytest.param(reseeding, attention, marks=pytest.mark.slow),
        pytest.param(passing, attention, marks=pytest.mark.slow),
    ],
)
def test_streams_that_are_not_drawn_from_pass_quietly(loss, make):
    model = make()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        assert not adapted(loss, model)[0].problem.loss.properties.for_checks
    assert not [w.message for w in caught if w.category is UserWarning]


def test_only_what_is_trainable_is_sent_in_a_round():
    model = nnx.LoRA(4, 1, 500, base_module=nnx.Linear(4, 500, rngs=nnx.Rngs(0)), rngs=nnx.Rngs(0))
    prepared, loss = adapted(plain, model, nnx.LoRAParam)
    assert loss(0) == pytest.approx(float(plain(model, X)), abs=1e-6)
    assert [leaf.shape for leaf in prepared.objective.model.leaves] == [(4, 1), (1, 500)]
    assert [leaf.shape for leaf in prepared.problem.frozen_leaves] == [(500,), (4, 500)]


def test_a_filter_by_path_trains_no_statistic():
    model = nnx.Sequential(nnx.Linear(4, 5, rngs=nnx.Rngs(0)), nnx.BatchNorm(5, rngs=nnx.Rngs(0)))
    prepared, loss = adapted(plain, model, nnx.PathContains(1), group_size=4)
    assert loss(0) == pytest.approx(0, abs=1e-5) and prepared.objective.inputs.trained == 2


@pytest.mark.parametrize(
    ("trainable", "message"), [(nnx.LoRAParam, "picks none"), (3, "NNX filter")]
)
def test_a_bad_filter_is_refused(trainable, message):
    with pytest.raises(crjax.InputError, match=message):
        adapted(plain, Noisy(), trainable)


def test_a_model_that_needs_an_arrays_values_keeps_them():
    model = nnx.Linear(2, 1, rngs=nnx.Rngs(0))
    model.columns = nnx.Variable(np.array([True, False, True, False]))

    def loss(model, x):
        return model(x[..., model.columns.get_value()]).mean()

    assert adapted(loss, model)[1](0) == pytest.approx(float(loss(model, X)), rel=1e-5)
