"""Losses that mix rows are refused whatever the data and precision, and no other loss is."""

import inspect

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from references import full_batch, relative_error

import crjax

SCHEME = crjax.CodedReduce(3, 1, 1)
random = np.random.default_rng(0)
ROWS = 3000
W = jnp.asarray(random.normal(size=(4, 3)), jnp.float32)
DATA = {
    "x": random.normal(size=(ROWS, 4)),
    "y": random.integers(3, size=ROWS),
    "rare": np.arange(ROWS) == 1234,
    "full": np.ones((ROWS, 3)),
    "one of three": np.eye(3)[random.integers(3, size=ROWS)],
}


def squares(w, batch):
    return (batch["x"] @ w) ** 2


def row_losses(w, batch):
    return squares(w, batch).sum(axis=1)


def weighted(w, batch):
    weights = jnp.where(batch["rare"], 99, 1)
    return jnp.sum(weights * row_losses(w, batch)) / jnp.sum(weights)  # here


def masked(w, batch):
    mask = batch["full"] * ~(batch["rare"][:, None] & (jnp.arange(3) == 2))
    return jnp.sum(mask * squares(w, batch)) / jnp.sum(mask)  # here


def mean_where(w, batch):
    return jnp.mean(row_losses(w, batch), where=~batch["rare"])  # here


def average(w, batch):
    return jnp.average(row_losses(w, batch), weights=1.0 + batch["rare"])  # here


def balanced(w, batch):
    kinds = batch["rare"].astype(int)
    share = (jnp.bincount(kinds, length=2) / len(kinds))[kinds]  # here
    return row_losses(w, batch) / share


def rmse_in_bfloat16(w, batch):
    return jnp.sqrt(jnp.mean((100 + row_losses(w, batch)).astype(jnp.bfloat16)))  # here


def worst_row(w, batch):
    return row_losses(w, batch).max()  # here


def hazards(w, batch):
    risk = row_losses(w, batch)
    return batch["rare"] * (jax.lax.cumlogsumexp(risk) - risk)  # here


def pairs(w, batch):
    z = (batch["x"] @ w).astype(jnp.bfloat16)
    return 100 + jnp.mean(z @ z.T) / 100  # here


def switched_by_a_rare_row(w, batch):
    scale = jnp.where(batch["rare"].any(), 2.0, 1.0)  # here
    return scale * row_losses(w, batch)


def mask_that_moves_with_the_parameters(w, batch):
    losses = row_losses(w, batch)
    return jnp.sum(losses * (losses < 1e6)) / jnp.sum(losses < 1e6)  # here


def inside_a_loop(w, batch):
    @jax.checkpoint
    def add(total, column):
        return total + jnp.sum(column * ~batch["rare"]) / jnp.sum(~batch["rare"]), None  # here

    return jax.lax.scan(add, 0.0, squares(w, batch).T)[0]


def carried_round_a_loop(w, batch):
    def turn(_, carry):
        return carry[1] ** 2, row_losses(w, batch).mean()  # here

    return 1e6 + jax.lax.fori_loop(0, 2, turn, (0.0, 0.0))[0]


def rare_random_mask(w, batch, keys):
    mask = jax.vmap(lambda key: jax.random.bernoulli(key, 0.999))(keys)
    return jnp.sum(mask * row_losses(w, batch)) / mask.sum()  # here


def neighbours(w, batch):
    p = batch["x"] @ w
    return row_losses(w, batch) + 1e-9 * jnp.sum((p - jnp.roll(p, 1, 0)) ** 2, 1)  # here


def differences(w, batch):
    p = (batch["x"] @ w).T
    steps = p[:, 1:] - p[:, :-1]  # here
    return row_losses(w, batch).mean() + 1e-9 * jnp.mean(steps**2)


def a_rare_rows_neighbour(w, batch):
    return row_losses(w, batch) * jnp.roll(batch["rare"], 1)  # here


def slight_mixup(w, batch):
    x = 0.9999 * batch["x"] + 0.0001 * batch["x"][::-1]  # here
    return jnp.mean((x @ w) ** 2)


def first_rows_only(w, batch):
    x = batch["x"][:100]  # here
    return jnp.mean((x @ w) ** 2)


def faint_noise_from_one_key(w, batch):
    noise = jax.random.normal(jax.random.key(0), batch["x"].shape)  # here
    return jnp.mean(((batch["x"] + 1e-6 * noise) @ w) ** 2)


def one_key_split_by_position(w, batch, keys):
    own = jax.random.split(keys[0], len(keys))  # here
    return row_losses(w, batch) * jax.vmap(jax.random.uniform)(own)


MIXING = [
    *(neighbours, differences, a_rare_rows_neighbour, slight_mixup, first_rows_only),
    *(faint_noise_from_one_key, one_key_split_by_position),
    *(weighted, masked, mean_where, average, balanced, rmse_in_bfloat16, worst_row, hazards, pairs),
    *(switched_by_a_rare_row, mask_that_moves_with_the_parameters, inside_a_loop),
    *(carried_round_a_loop, rare_random_mask),
]


@pytest.mark.parametrize("loss_fn", MIXING)
def test_mixing_is_refused_with_its_line(loss_fn):
    lines, first = inspect.getsourcelines(loss_fn)
    line = first + next(index for index, text in enumerate(lines) if "# here" in text)
    with pytest.raises(crjax.InputError, match=rf"test_mixing.py, line {line}: .*# here"):
        crjax.coded_value_and_grad(loss_fn, DATA, SCHEME)(W, step=0)


def test_batch_norm_is_refused_in_bfloat16():
    class Net(nn.Module):
        @nn.compact
        def __call__(self, x):
            x = nn.Conv(8, (3, 3), dtype=jnp.bfloat16)(x)
            x = nn.BatchNorm(use_running_average=False, dtype=jnp.bfloat16)(x)
            return nn.relu(x).mean(axis=(1, 2, 3))

    images = random.normal(size=(60, 32, 32, 3)).astype(np.float32)
    params = Net().init(jax.random.key(0), images[:1])["params"]

    def loss_fn(params, x):
        return Net().apply({"params": params}, x, mutable=True)[0].mean()

    with pytest.raises(crjax.InputError, match=r"line \d+: x = nn.BatchNorm"):
        crjax.coded_value_and_grad(loss_fn, images, SCHEME)(params)


def test_a_mixed_auxiliary_value_is_refused():
    def loss_fn(w, batch):
        return row_losses(w, batch), {"recall": batch["y"].mean(where=~batch["rare"])}

    with pytest.raises(crjax.InputError, match="An auxiliary value of the loss mixes"):
        crjax.coded_value_and_grad(loss_fn, DATA, SCHEME, has_aux=True)(W)


@jax.custom_vjp
def normalized_backward(z):
    return z


normalized_backward.defvjp(lambda z: (z, None), lambda _, g: (g / jnp.linalg.norm(g),))


@pytest.mark.parametrize(
    ("loss_fn", "message"),
    [
        (lambda w, b: row_losses(w, b).sum(), "is a sum"),
        (lambda w, b: row_losses(w, b) * jnp.arange(len(b["x"])), "The loss mixes"),
        (lambda w, b: (normalized_backward(b["x"] @ w) ** 2).mean(), "backward pass mixes"),
    ],
    ids=["sum", "a row's place", "backward pass"],
)
def test_numbers_show_what_the_trace_does_not(loss_fn, message):
    with pytest.raises(crjax.InputError, match=message):
        crjax.coded_value_and_grad(loss_fn, DATA, SCHEME)(W)


def ratio(mask):
    return lambda w, b: jnp.sum(mask(b) * squares(w, b)) / jnp.maximum(mask(b).sum(), 1)


def softmax_by_hand(w, batch):
    logits = batch["x"] @ w
    shifted = logits - logits.max()
    chosen = shifted[jnp.arange(len(logits)), batch["y"]]
    return jnp.mean(jnp.log(jnp.exp(shifted).sum(axis=1)) - chosen)


def recurrent(w, batch):
    start = jnp.zeros((len(batch["x"]), 3))
    step = jax.checkpoint(lambda h, t: (jnp.tanh(h @ w[:3] + t[:, None]), None))
    return jax.lax.scan(step, start, batch["x"].T)[0].mean()


def own_loop_for_each_row(w, batch):
    halvings = jax.vmap(lambda x: jax.lax.while_loop(lambda v: v > 0.5, lambda v: v / 2, x))
    return halvings(jnp.abs(batch["x"][:, 0])) * row_losses(w, batch)


def two_views(w, batch):
    first, second = jnp.split(jnp.concatenate([batch["x"], batch["x"] ** 2]) @ w, 2)
    return optax.cosine_distance(first, second).mean()


def in_pieces(w, batch):
    pieces = [batch["x"][start : start + 25] @ w for start in range(0, len(batch["x"]), 25)]
    return jnp.mean((jnp.concatenate(pieces)[:, 0] - batch["y"]) ** 2)


def sorted_first(w, batch):
    order = jnp.argsort(batch["x"][:, 0])[::-1]
    return jnp.mean((batch["x"][order] @ w[:, 0] - batch["y"][order]) ** 2)


def row_by_row(w, batch):
    return sum(jnp.sum((x @ w) ** 2) for x in batch["x"]) / len(batch["x"])


def printing(w, batch):
    jax.debug.callback(lambda _: None, row_losses(w, batch).std())
    return row_losses(w, batch)


SPLITTING = {
    "a mask of ones": ratio(lambda b: b["full"]),
    "a mask of one size": ratio(lambda b: b["one of three"]),
    "weights scaled first": lambda w, b: jnp.sum(b["full"] / b["full"].sum() * squares(w, b)),
    "a squared norm": lambda w, b: 0.5 * jnp.linalg.norm(b["x"] @ w) ** 2 / len(b["x"]),
    "a Gram matrix": lambda w, b: jnp.trace(w.T @ (b["x"].T @ b["x"] / len(b["x"])) @ w),
    "a diagonal": lambda w, b: jnp.diag((b["x"] @ w) @ (b["x"] @ w).T).mean(),
    "all rows reversed": lambda w, b: jnp.mean(row_losses(w, b)[::-1] * b["y"][::-1]),
    "reversed and back": lambda w, b: ((b["x"][::-1] @ w)[::-1, 0] - b["y"]) ** 2,
    "rolled and back": lambda w, b: jnp.roll(jnp.roll(b["x"], 1, 0) @ w, -1, 0)[:, 0] * b["y"],
    "rolled along a row": lambda w, b: jnp.mean(jnp.roll(b["x"], 1, 1) @ w * b["x"][:, :0:-1]),
    "a sum with a rolled copy": lambda w, b: jnp.mean(b["y"] + jnp.roll(row_losses(w, b), 1)),
    "a constant column": lambda w, b: row_losses(w, b) * jnp.exp(b["full"][:1].max()),
    "nanmean": lambda w, b: jnp.nanmean(squares(w, b)),
    "nan_to_num": lambda w, b: jnp.nan_to_num(squares(w, b).mean()),
    "a term switched off": lambda w, b: squares(w, b).mean() + 0.0 * squares(w, b).std(),
    "a mean added to rows": lambda w, b: jnp.mean(row_losses(w, b) + (b["x"] @ w).mean()),
    "a learned weight": lambda w, b: jnp.exp(w[0, 0]) * squares(w, b).mean() - w[0, 0],
    "lax.map": lambda w, b: jax.lax.map(lambda x: jnp.sum((x @ w) ** 2), b["x"]).mean(),
    "lax.map in batches": lambda w, b: jax.lax.map(jnp.sum, squares(w, b), batch_size=7).mean(),
    "a slice that keeps all rows": lambda w, b: row_losses(w, b)[:100].mean(),
    "cond": lambda w, b: jax.lax.cond(w[0, 0] > 0, jnp.mean, jnp.mean, squares(w, b)),
    **{f.__name__: f for f in (softmax_by_hand, recurrent, own_loop_for_each_row)},
    **{f.__name__: f for f in (two_views, printing, in_pieces, sorted_first, row_by_row)},
}


@pytest.mark.parametrize(
    "name",
    [*[*SPLITTING][:3], *(pytest.param(x, marks=pytest.mark.slow) for x in [*SPLITTING][3:])],
)
def test_what_only_looks_like_mixing_is_accepted_and_right(name):
    data = jax.tree.map(lambda column: jnp.asarray(column[:60]), DATA)
    found = crjax.coded_value_and_grad(SPLITTING[name], data, SCHEME)(W, [2])
    assert relative_error(found, full_batch(SPLITTING[name], W, data)) < 1e-5


@pytest.mark.slow
def test_a_random_mask_of_one_size_is_accepted():
    def loss_fn(w, batch, keys):
        mask = jax.vmap(lambda key: jax.random.permutation(key, 3) < 2)(keys)
        return jnp.sum(mask * squares(w, batch)) / mask.sum()

    coded = crjax.coded_value_and_grad(loss_fn, DATA, SCHEME)
    assert relative_error(coded(W, step=0)[1], jax.grad(loss_fn)(W, DATA, coded.keys())) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1.0, 1024.0], ids=["plain", "loss scaling"])
@pytest.mark.parametrize("reduce", [jnp.mean, jnp.ravel])
@pytest.mark.parametrize("dtype", [jnp.float16, jnp.float32])
def test_float16_overflows_no_sooner_than_in_jax_grad(scale, reduce, dtype):
    def loss_fn(w, batch):
        predictions = batch[0].astype(jnp.float16) @ w.astype(jnp.float16)
        return scale * reduce((predictions.astype(jnp.float32) - batch[1]) ** 2)

    w, data = jnp.zeros(1, dtype), (np.ones((20_000, 1)), np.full(20_000, 10.0))
    gradient = crjax.coded_value_and_grad(loss_fn, data, SCHEME)(w, [1])[1]
    np.testing.assert_allclose(gradient, full_batch(loss_fn, w, data)[1], rtol=2e-3)
    np.testing.assert_allclose(gradient, -20 * scale, rtol=3e-3)
