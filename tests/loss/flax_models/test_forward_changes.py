"""Variables that an NNX model's forward pass changes end as they do in Flax's own loop."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from references import relative_error

import crjax
from crjax.cli.main import main

X = np.random.default_rng(0).normal(1, 1, size=(24, 4)).astype(np.float32)
TREE, SGD = crjax.CodedReduce(3, 1, 1), optax.sgd(0.05, momentum=0.5)


class Net(nnx.Module):
    """A layer whose output is scaled by a variable, which `update` gives its next value."""

    def __init__(self, update=lambda old, x: old + 1, first=0, kind=nnx.Variable):
        self.layer, self.update = nnx.Linear(4, 3, rngs=nnx.Rngs(0)), update
        self.variable = kind(jnp.asarray(first))

    def __call__(self, x):
        scale = 1 + jnp.mean(self.variable[...]) / 50
        self.variable[...] = self.update(self.variable[...], x)
        return scale * self.layer(x)


def spectral():
    return nnx.SpectralNorm(nnx.Linear(4, 3, rngs=nnx.Rngs(0)), rngs=nnx.Rngs(1))


MODELS = {
    "spectral norm": spectral,
    "weight norm": lambda: nnx.WeightNorm(nnx.Linear(4, 3, rngs=nnx.Rngs(0)), rngs=nnx.Rngs(1)),
    "counter": Net,
    "rows seen": lambda: Net(lambda old, x: old + len(x)),
    "moving average": lambda: Net(lambda old, x: 0.5 * old + 0.5 * x.mean(0), np.zeros(4, "f")),
}


def loss_fn(model, x):
    return jnp.mean((model(x) - 1) ** 2)


def flax_loop(model, steps, loss_fn=loss_fn, data=X):
    optimizer = nnx.Optimizer(model, SGD, wrt=nnx.Param)
    step = nnx.jit(lambda model, optimizer: optimizer.update(model, nnx.grad(loss_fn)(model, data)))
    for _ in range(steps):
        step(model, optimizer)
    return model


def assert_same(found, expected):
    pairs = zip(*(jax.tree.leaves(nnx.state(x)) for x in (found, expected)), strict=True)
    for leaf, wanted in pairs:
        assert leaf.dtype == wanted.dtype
        np.testing.assert_allclose(leaf, wanted, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (i > 0)) for i, x in enumerate(MODELS)]
)
def test_it_ends_where_flaxs_own_loop_does(name):
    result = crjax.simulate(loss_fn, MODELS[name](), SGD, X, TREE, 5)
    assert_same(result.params, flax_loop(MODELS[name](), 5))


@pytest.mark.slow
def test_on_real_ranks_with_allreduce_groups_and_validation():
    with crjax.Cluster(loss_fn, X, crjax.AllReduce(2)) as cluster:
        for name, group_size in ("weight norm", None), ("counter", None), ("spectral norm", 4):
            cluster.use(nnx.jit(loss_fn) if name == "counter" else loss_fn, group_size=group_size)
            result = cluster.train(MODELS[name](), SGD, 4, validation=X, evaluate_every=1)
            assert_same(result.params, flax_loop(MODELS[name](), 4))


@pytest.mark.slow
def test_the_variables_are_saved_resumed_and_loaded(tmp_path):
    for steps in 2, 5:
        crjax.simulate(loss_fn, spectral(), SGD, X, TREE, steps, output=tmp_path, resume=True)
    assert_same(crjax.load_run(tmp_path, like=spectral()).params, flax_loop(spectral(), 5))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The loss does not compute")  # both runs are of this version
def test_in_a_config(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "own_code", sys.modules[__name__])
    job = ["data={name: 'own_code:rows', test_fraction: 0}", "model={name: 'own_code:spectral'}"]
    job += ["loss=own_code:of_model", "optimizer={name: 'own_code:optimizer'}", "steps=5"]
    (tmp_path / "job.yaml").write_text("scheme: {fanout: 3, depth: 1}")
    assert main(["simulate", str(tmp_path / "job.yaml"), *job, f"output={tmp_path / 'run'}"]) == 0
    found = crjax.load_run(tmp_path / "run", like=spectral()).params
    assert relative_error(nnx.state(found), nnx.state(flax_loop(spectral(), 5))) < 1e-5


def rows():
    return X, X[:, 0]


def of_model(model, batch):
    return loss_fn(model, batch[0])


def optimizer():
    return SGD


@pytest.mark.slow
@pytest.mark.parametrize(
    ("update", "first", "group_size", "message"),
    [
        (lambda old, x: jnp.maximum(old, x.max()), 0.0, None, "mixes the rows"),
        (lambda old, x: old + x.sum(), 0.0, None, "is a sum"),
        (lambda old, x: old + (x > 0).sum(), 0, None, "changes variable in a way that depends"),
        (lambda old, x: old + x.sum(), 0.0, 4, "make it an nnx.BatchStat"),
    ],
)
def test_a_change_that_is_no_mean_over_the_rows_is_refused(update, first, group_size, message):
    with pytest.raises(crjax.InputError, match=message):
        crjax.simulate(loss_fn, Net(update, first), SGD, X, TREE, 2, group_size=group_size)


def test_an_intermediate_is_not_kept():
    model = Net(lambda old, x: x.max(), 0.0, nnx.Intermediate)
    assert crjax.simulate(loss_fn, model, SGD, X, TREE, 2).params.variable[...] == 0
