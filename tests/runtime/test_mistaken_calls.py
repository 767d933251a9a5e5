"""First attempts that other libraries suggest: each error names the mistake and the right call."""

import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from flax import linen, nnx
from flax.training import train_state

import crjax
from crjax.loss.flax_models.pytree_models import from_linen

X, SCHEME = np.arange(12.0), crjax.CodedReduce(3, 1, 1)


def squared(w, x):
    return (w - x) ** 2


@pytest.fixture(scope="module")
def f():
    return crjax.coded_value_and_grad(squared, X, SCHEME)


BATCHES = {
    "floats that look like ranks": np.ones(3),
    "a JAX array": jnp.arange(12.0),
    "labels": np.arange(1000),
    "tokens": np.ones((4, 2), int),
    "a mask": np.ones(3, bool),
    "a tuple": (X, X),
    "a tuple of integer arrays": (np.ones(1, int), jnp.ones(1, int)),
    "a dict": {"x": X},
    "a DataFrame": pd.DataFrame({1: X, 2: X}),
    "a Series": pd.Series(X),
    "a Source": crjax.Source(list(X)),
}


@pytest.mark.parametrize("name", BATCHES)
def test_a_batch_in_place_of_missing_or_step(f, name):
    for call in (lambda: f(0.0, BATCHES[name]), lambda: f(0.0, step=BATCHES[name])):
        with pytest.raises(crjax.InputError, match=r"f takes no batch.* Call f\(params\)") as error:
            call()
        assert len(str(error.value)) < 400


@pytest.mark.parametrize(
    "missing", [[2], {2}, range(2, 3), iter([2]), np.array([2]), jnp.array([2]), [np.int8(2)]]
)
def test_any_collection_of_ranks_is_a_legal_missing(f, missing):
    np.testing.assert_allclose(f(0.0, missing)[1], -2 * X.mean(), rtol=1e-6)
    assert f.used == (1, 3)


def test_an_empty_array_names_no_rank(f):
    assert f(0.0, np.array([])) == f(0.0)


def test_a_wrong_rank_is_not_taken_for_a_batch(f):
    with pytest.raises(crjax.InputError, match=r"names \[7\], but the workers are ranks 1 to 3.$"):
        f(0.0, [7])


def test_more_stragglers_are_advised_only_where_they_can_help(f):
    with pytest.raises(crjax.TooManyStragglers, match="more stragglers"):
        f(0.0, [1, 2])
    with pytest.raises(crjax.TooManyStragglers, match="one of the root's children has to answer"):
        f(0.0, [1, 2, 3])


def test_a_train_state_as_the_parameters(f):
    model, sgd = nnx.Linear(1, 1, rngs=nnx.Rngs(0)), optax.sgd(0.1)
    graph, params = nnx.split(model)

    class WithStatistics(train_state.TrainState):
        batch_stats: float = 0.0

    for state in (
        train_state.TrainState.create(apply_fn=None, params={"w": 1.0}, tx=sgd),
        WithStatistics.create(apply_fn=None, params={"w": 1.0}, tx=sgd),
        nnx.TrainState.create(graph, params=params, tx=sgd),
    ):
        with pytest.raises(crjax.InputError, match=r"Flax TrainState.*f\(train_state.params\)"):
            f(state)
    with pytest.raises(crjax.InputError, match=r"nnx.Optimizer.*model, optimizer.tx"):
        f(nnx.Optimizer(model, sgd, wrt=nnx.Param))


def test_state_is_asked_for_only_if_the_loss_itself_lacks_it():
    def inner(w, x, state):
        return state * w * x

    with pytest.raises(crjax.InputError, match="Pass state="):
        crjax.coded_value_and_grad(inner, X, SCHEME)(1.0)
    with pytest.raises(TypeError, match=r"inner\(\) missing"):
        crjax.coded_value_and_grad(lambda w, x, state=None: inner(w, x), X, SCHEME)(1.0)


def test_a_short_group_is_refused_only_if_the_loss_cannot_take_it():
    def at_most_five(w, x):
        return w * x * jnp.arange(5.0)[: len(x)]

    coded = crjax.coded_value_and_grad(at_most_five, X, SCHEME, group_size=5)
    expected = sum(at_most_five(1.0, X[group]).sum() for group in coded.groups()) / len(X)
    np.testing.assert_allclose(coded(1.0, [1])[1], expected, rtol=1e-6)
    with pytest.raises(crjax.InputError, match="takes only groups of 5 rows"):
        crjax.coded_value_and_grad(lambda w, x: w * x.reshape(5), X, SCHEME, group_size=5)(1.0)


def test_batch_norm_is_named_only_if_a_linen_model_has_it():
    class Counting(linen.Module):
        @linen.compact
        def __call__(self, x):
            self.variable("counters", "calls", lambda: 0).value += 1
            return linen.Dense(1)(x)

    with pytest.raises(crjax.InputError, match="changes a collection other than batch_stats"):
        from_linen(Counting(), np.ones((1, 2)), 0, with_statistics=False, check_shapes=print)
