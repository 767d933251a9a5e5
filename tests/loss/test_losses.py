"""Which losses are accepted, minibatches, and the optimizer loop, all in one process."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from hypothesis import given
from hypothesis import strategies as st
from references import full_batch, linear, problem, relative_error
from sklearn.linear_model import LogisticRegression
from zoo import LABELS, SPLITTABLE, X, Y, cross_entropy, reference

import crjax
from crjax.rows.batches import as_rows
from crjax.rows.sampler import Sampler, locate_rows
from crjax.runtime.shard_store import ShardStore, shard_updates

SCHEME = crjax.CodedReduce()


def contrastive(w, batch):
    z = batch[0] @ w
    return cross_entropy(z @ (z + 1).T, jnp.arange(len(z))).mean()


def linen_batch_norm(w, batch):
    norm = nn.BatchNorm(use_running_average=False, use_bias=False, use_scale=False)
    z, _ = norm.init_with_output(jax.random.key(0), batch[0] @ w)
    return cross_entropy(z, batch[1])


def masked_mean(w, batch):
    mask = batch[0][:, :3] > 0
    return jnp.sum(mask * (batch[0] @ w) ** 2) / jnp.maximum(mask.sum(), 1)


def coupled_gradient_only(w, batch):
    z = (batch[0] @ w).sum(axis=1)
    return (z - jax.lax.stop_gradient(z)).mean() * batch[0].mean()


@pytest.mark.parametrize(
    ("loss_fn", "message"),
    [
        (lambda w, batch: cross_entropy(batch[0] @ w, batch[1]).sum(), "is a sum"),
        (contrastive, "contrastive"),
        (linen_batch_norm, "BatchNorm"),
        (masked_mean, "count from the batch"),
        (lambda w, batch: jnp.mean((batch[0] @ w[:, :1] - batch[1]) ** 2), "Broadcasting"),
        (coupled_gradient_only, "gradient cannot be split"),
    ],
)
def test_unsplittable_losses_are_refused_even_at_zero(loss_fn, message):
    with pytest.raises(crjax.InputError, match=message):
        crjax.coded_value_and_grad(loss_fn, (X, LABELS), SCHEME)(jnp.zeros((6, 3)))


@pytest.mark.parametrize(
    "loss_fn",
    [
        lambda w, batch: jnp.mean((batch[0] @ w - batch[0].sum(axis=1, keepdims=True)) ** 2),
        lambda w, batch: cross_entropy((batch[0] @ w)[:, None].squeeze(), batch[1]),
        lambda w, batch: jnp.sum((batch[0] @ w) ** 2) / len(batch[0]) + jnp.sum(w**2),
        lambda w, batch: jnp.mean(jnp.log(w - 0.999) * batch[0][:, :, None]),
        lambda w, batch: (batch[0].astype(jnp.bfloat16) @ w.astype(jnp.bfloat16)).mean() * 1.0,
    ],
    ids=["at its optimum", "squeeze", "own penalty", "narrow domain", "bfloat16 inside"],
)
@pytest.mark.slow
def test_awkward_but_splittable_losses_are_accepted(loss_fn):
    w = jnp.ones((6, 3))
    grads = crjax.coded_value_and_grad(loss_fn, (X, LABELS), SCHEME)(w)[1]
    np.testing.assert_allclose(grads, full_batch(loss_fn, w, (X, LABELS))[1], rtol=0.02, atol=0.002)


@pytest.mark.parametrize("make", SPLITTABLE)
@pytest.mark.slow
def test_users_models_are_accepted_in_float32(make):
    loss_fn, params, data = make()
    coded = crjax.coded_value_and_grad(loss_fn, data, SCHEME)
    assert (
        relative_error(coded(params, [1, 7], 0), reference(loss_fn, params, data, coded.keys()))
        < 1e-5
    )


@pytest.mark.parametrize(("takes", "fails_at"), [(40, 2), (2, 4)])
def test_an_error_in_the_loss_says_how_many_rows_it_got(takes, fails_at):
    with pytest.raises(TypeError, match=f"a batch of {fails_at} rows.*various numbers of rows"):
        crjax.coded_value_and_grad(lambda w, y: w * y.reshape(takes), Y, SCHEME)(1.0)


def test_auxiliary_values_are_exact_means(float64):
    def loss_fn(w, batch):
        logits = batch[0] @ w
        right = logits.argmax(axis=1) == batch[1]
        return cross_entropy(logits, batch[1]), {"right": right, "logits": logits.mean(axis=0)}

    w = jnp.asarray(X[:6, :3])
    (_, aux), _ = crjax.coded_value_and_grad(loss_fn, (X, LABELS), SCHEME, has_aux=True)(w, [2])
    expected = {"right": np.mean((X @ w).argmax(axis=1) == LABELS), "logits": (X @ w).mean(axis=0)}
    assert relative_error(aux, expected) < 1e-7
    with pytest.raises(crjax.InputError, match="pass has_aux=True"):
        crjax.coded_value_and_grad(loss_fn, (X, LABELS), SCHEME)(w)
    with pytest.raises(crjax.InputError, match="auxiliary value of the loss is a sum"):
        crjax.coded_value_and_grad(lambda w, y: (w * y, y.sum()), Y, SCHEME, has_aux=True)(1.0)


@pytest.mark.slow
def test_bfloat16_parameters_are_sent_as_float32():
    params, data = problem(100)
    params = jax.tree.map(lambda leaf: leaf.astype(jnp.bfloat16), params)
    coded = crjax.coded_value_and_grad(linear, data, SCHEME)
    grads = coded(params, [3])[1]
    assert (grads["w"].dtype, coded.prepare(params).objective.dtype) == (jnp.bfloat16, np.float32)
    assert relative_error(grads, full_batch(linear, params, data)[1]) < 0.02


def test_keys_differ_by_seed_step_and_row():
    def keys(seed, step):
        coded = crjax.coded_value_and_grad(linear, (X, Y), SCHEME, seed=seed)
        return jax.random.key_data(coded.keys(step))

    assert len(np.unique(np.concatenate([keys(0, 0), keys(0, 1), keys(1, 0)]), axis=0)) == 120


def test_a_minibatch_is_exact_and_never_recompiles(float64):
    traces, (params, (x, y)) = [], problem(1000)
    coded = crjax.coded_value_and_grad(
        lambda p, batch: traces.append(len(batch[0])) or linear(p, batch),
        (x, y),
        SCHEME,
        batch_size=60,
    )
    coded(params, step=0)
    compiled = len(traces)
    for step in range(12):
        rows = coded.rows(step)
        assert len(set(rows)) == 60
        expected = full_batch(linear, params, (x[rows], y[rows]))
        assert relative_error(coded(params, [step + 1], step), expected) < 1e-12
    assert len(traces) == compiled
    prepared = coded.prepare(params)
    assert prepared.shapes.lengths[0] <= 60 * SCHEME.load + 4


def test_every_row_is_equally_likely():
    sampler = Sampler(rows=10, size=7, seed=0)
    counts = np.bincount(np.concatenate([sampler.draw(step) for step in range(5000)]))
    np.testing.assert_allclose(counts / 5000, 0.7, atol=0.025)


@given(st.integers(1, 300), st.floats(0, 1), st.integers(0, 1000))
def test_no_draw_overflows_a_shards_static_shape(rows, share, step):
    sampler = Sampler(rows, max(1, round(rows * share)), seed=0)
    for shard in SCHEME.allocate(rows).values():
        places, ids, weights = locate_rows(shard, sampler.draw(step))
        assert len(places) <= sampler.max_rows(shard)
        assert (shard.rows[places] == ids).all() and (shard.weights[places] == weights).all()


def fit(loss_fn, params, optimizer, data, steps):
    return crjax.simulate(loss_fn, params, optimizer, data, SCHEME, steps)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.chain(optax.clip_by_global_norm(0.1), optax.adamw(0.1)),
        optax.polyak_sgd(),
        optax.lbfgs(),
        optax.chain(optax.sgd(1), optax.scale_by_backtracking_linesearch(10, store_grad=True)),
    ],
    ids=["chain", "polyak", "lbfgs", "backtracking"],
)
@pytest.mark.slow
def test_optimizers_take_the_steps_that_they_take_in_plain_jax(optimizer, float64):
    def objective(w):
        return jnp.mean((X @ w - Y) ** 2)

    @jax.jit
    def step(w, state):
        value, grad = jax.value_and_grad(objective)(w)
        updates, state = optimizer.update(
            grad, state, w, value=value, grad=grad, value_fn=objective
        )
        return w + updates, state

    w, state = jnp.ones(6), optimizer.init(jnp.ones(6))
    for _ in range(4):
        w, state = step(w, state)
    last = fit(lambda w, batch: (batch[0] @ w - batch[1]) ** 2, jnp.ones(6), optimizer, (X, Y), 4)
    assert relative_error(last.params, w) < 1e-9


@pytest.mark.slow
def test_lbfgs_reaches_scikit_learns_optimum(float64):
    labels, l2 = (X[:, 0] + Y > 0).astype(float), 0.01

    def loss_fn(params, batch):
        losses = optax.sigmoid_binary_cross_entropy(batch[0] @ params[0] + params[1], batch[1])
        return losses + l2 / 2 * params[0] @ params[0]

    theirs = LogisticRegression(C=1 / (l2 * len(X)), tol=1e-12).fit(X, labels)
    best = theirs.coef_[0], theirs.intercept_[0]
    ours = fit(loss_fn, (jnp.zeros(6), 0.0), optax.lbfgs(), (X, labels), 25)
    assert abs(ours.metrics[-1]["loss"] - loss_fn(best, (X, labels)).mean()) < 1e-9


@pytest.mark.filterwarnings("ignore:.*magnify")
def test_assert_exact_names_the_leaf_and_the_pattern():
    params, data = problem(30)
    crjax.testing.assert_exact(linear, params, data, SCHEME)
    shaky = crjax.CodedReduce(3, 1, 1, code=[[1, 0], [0, 1], [1, 1e-5]])  # ill-conditioned
    with pytest.raises(AssertionError, match=r"missing=\[2\], the gradient of '[bw]'"):
        crjax.testing.assert_exact(linear, params, data, shaky)
    with pytest.raises(AssertionError, match=r"missing=\[\], the gradient of 'params'"):
        crjax.testing.assert_exact(contrastive, jnp.ones((6, 3)), (X, LABELS), SCHEME)


def test_an_nnx_batch_norm_is_refused_in_training_mode_only():
    def loss_fn(model, batch):
        return cross_entropy(model(batch[0]), batch[1])

    model = nnx.Sequential(nnx.Linear(6, 3, rngs=nnx.Rngs(0)), nnx.BatchNorm(3, rngs=nnx.Rngs(0)))
    with pytest.raises(crjax.InputError, match="BatchNorm"):
        crjax.coded_value_and_grad(loss_fn, (X, LABELS), SCHEME)(model)
    model.eval()
    crjax.testing.assert_exact(loss_fn, model, (X, LABELS), SCHEME, patterns=2)


def test_a_memory_map_is_read_only_where_a_shard_lies(tmp_path):
    np.save(tmp_path / "x.npy", np.arange(300.0))
    data, _ = as_rows(np.load(tmp_path / "x.npy", mmap_mode="r"))
    assert not data.flags.owndata
    store, shard = ShardStore(), SCHEME.allocate(300)[6]
    sampler = Sampler(300, 300, 0)
    for block in shard_updates(
        data, shard, sampler, held=None, budget=lambda: 200, check=lambda *_: None
    ):
        store.update(block)
    np.testing.assert_array_equal(store.leaves[0], shard.rows)
