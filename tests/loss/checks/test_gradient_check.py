"""The comparison with `jax.grad` refuses wrong gradients, at any time, and never a right one."""

import inspect
import random

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from references import full_batch, relative_error

import crjax
from crjax.loss.checks import comparison
from crjax.loss.checks.gradient_check import GradientCheck

TREE = crjax.CodedReduce(2, 1, 1)
BF16 = jnp.bfloat16
numbers = np.random.default_rng(0)
X = numbers.normal(size=(64, 4)).astype(np.float32)
Y = X @ np.full(4, 15, np.float32)


def squares(w, batch):
    return (batch[0] @ w - batch[1]) ** 2


def train(loss_fn, steps=40, data=(X, Y), scheme=TREE, **options):
    return crjax.simulate(loss_fn, jnp.zeros(4), optax.sgd(0.2), data, scheme, steps, **options)


@pytest.fixture
def checked_steps(monkeypatch):
    steps, run = [], GradientCheck.run

    def noting(self, leaves, step, *others):
        steps.append(step)
        return run(self, leaves, step, *others)

    monkeypatch.setattr(GradientCheck, "run", noting)
    monkeypatch.setattr(comparison, "FREE_SECONDS", 1e9)
    return steps


@pytest.mark.parametrize("reduce", [jnp.mean, jnp.ravel])
@pytest.mark.parametrize("workers", [2, 8, 32], ids=lambda n: f"chunks of {64 // n}")
def test_a_penalty_over_the_number_of_rows_is_refused(reduce, workers):
    def loss_fn(w, batch):
        return reduce(squares(w, batch)) + jnp.sum(w**2) / len(batch[0])

    with pytest.raises(crjax.InputError, match="Dividing a penalty by the number of rows"):
        train(loss_fn, scheme=crjax.MasterWorker(workers))


def wrong_from(first):
    return lambda w, batch, step: squares(w, batch) + (step >= first) * w @ w / len(batch[0])


@pytest.mark.parametrize(("first", "kept_steps"), [(3, 4), (17, 32), (35, 40)])
def test_a_check_that_fails_in_a_run_gives_an_error_of_both_kinds(first, kept_steps, checked_steps):
    with pytest.raises(crjax.InputError, match="mixes the rows") as error:
        train(wrong_from(first))
    assert isinstance(error.value, crjax.RunError) and error.value.result.step == kept_steps


def test_checks_get_rarer_and_the_last_step_has_one(checked_steps):
    train(squares)
    assert checked_steps == [0, 0, 1, 2, 4, 8, 16, 32, 39]


def test_a_run_that_is_stopped_is_checked_too(checked_steps):
    def stop(metrics, params):
        if metrics["step"] == 6:
            raise crjax.Stop

    with pytest.raises(crjax.InputError, match="mixes the rows"):
        train(wrong_from(5), steps=7, callback=stop)


def test_a_loop_of_single_gradients_is_checked_too(checked_steps):
    f = crjax.coded_value_and_grad(wrong_from(3), (X, Y), TREE)
    for step in range(4):
        f(jnp.full(4, 15.0), step=step)
    for _ in range(2):  # it stays refused
        with pytest.raises(crjax.InputError, match="mixes the rows"):
            f(jnp.full(4, 15.0), step=4)


def test_check_loss_switches_all_checks_off(checked_steps):
    assert train(wrong_from(3), check_loss=False).step == 40 and not checked_steps


def test_checks_that_are_due_wait_while_they_take_over_a_hundredth_of_the_time(monkeypatch):
    now, checked = 0.0, []

    def check():
        nonlocal now
        now += 10
        checked.append(call)
        return True

    monkeypatch.setattr(comparison.time, "monotonic", lambda: now)
    schedule = comparison.Schedule()
    for call in range(10_000):  # noqa: B007
        schedule.run_if_due(check)
        now += 1
    assert checked[:2] == [0, 1] and checked[-1] > 5000 and 10 * len(checked) < 0.01 * now


def with_backward(rule):
    identity = jax.custom_vjp(lambda z: z)
    identity.defvjp(lambda z: (z, None), lambda _, cotangent: (rule(cotangent),))
    return lambda w, batch: jnp.mean((identity(batch[0] @ w) - batch[1]) ** 2)


@pytest.mark.parametrize("options", [{}, {"group_size": 8}, {"reproducible": True}], ids=str)
@pytest.mark.parametrize("w", [0.0, 14.9], ids=["large residuals", "small residuals"])
def test_a_backward_pass_that_clips_is_refused(w, options):
    f = crjax.coded_value_and_grad(with_backward(lambda g: g.clip(-1, 1)), (X, Y), TREE, **options)
    with pytest.raises(crjax.InputError, match="a custom_vjp that clips"):
        f(jnp.full(4, w))


@pytest.mark.slow
@pytest.mark.parametrize("rule", [jnp.sign, jax.nn.relu, lambda g: g / jnp.linalg.norm(g)])
def test_any_other_backward_pass_that_is_not_linear_is_refused(rule):
    with pytest.raises(crjax.InputError, match="backward pass"):
        crjax.coded_value_and_grad(with_backward(rule), (X, Y), TREE)(jnp.ones(4))


@pytest.mark.parametrize(
    "rule", [jnp.negative, jnp.nan_to_num, lambda g: g.astype(BF16).astype("f")]
)
def test_a_linear_backward_pass_is_accepted(rule):
    loss_fn, w = with_backward(rule), jnp.ones(4)
    found = crjax.coded_value_and_grad(loss_fn, (X, Y), TREE)(w)
    assert relative_error(found[1], full_batch(loss_fn, w, (X, Y))[1]) < 1e-5


@pytest.mark.slow
def test_flaxs_fp8_layers_are_refused_with_groups():
    model = nn.Dense(3, dot_general_cls=nn.Fp8DirectDotGeneralOp)
    variables = model.init(jax.random.key(0), X)
    f = crjax.coded_value_and_grad(
        lambda v, x: jnp.mean(model.apply(v, x) ** 2), X, TREE, group_size=8
    )
    with pytest.raises(crjax.InputError, match="fp8"):
        f(variables)


def mlp(params, x):
    for layer in params:
        x = jax.nn.relu(x @ layer)
    return jnp.mean(x.astype("f") ** 2)


def mixup(params, x):
    return mlp(params, 0.6 * x + 0.4 * x[::-1])  # here


def mixup_by_index(params, x):
    return mlp(params, 0.6 * x + 0.4 * x[np.arange(len(x))[::-1]])


def one_key(params, x):
    return mlp(params, x + jax.random.normal(jax.random.key(0), x.shape, BF16))  # here


@pytest.mark.slow
@pytest.mark.parametrize("loss_fn", [mixup, mixup_by_index, one_key])
def test_a_large_model_in_bfloat16_gets_the_same_checks(loss_fn):
    shapes = (256, 1500), (1500, 1500), (1500, 10)
    params = [jnp.asarray(numbers.normal(size=x) / x[0] ** 0.5, BF16) for x in shapes]
    x = numbers.normal(size=(64, 256)).astype(BF16)
    line = "# here" if "# here" in inspect.getsource(loss_fn) else "differs from plain JAX"
    with pytest.raises(crjax.InputError, match=f"(?s)mixes the rows.*{line}"):
        crjax.coded_value_and_grad(loss_fn, x, TREE)(params)


def test_a_loss_that_misreads_one_row_gets_two_copies_of_it():
    def loss_fn(w, x):  # for one row, the softmax is over nothing
        logits = (x[:, None] @ w).squeeze()
        return jnp.mean(jax.nn.log_softmax(logits.reshape(len(logits), -1))[:, 0])

    w = jnp.zeros((4, 3))
    found = crjax.coded_value_and_grad(loss_fn, X, TREE)(w)
    assert relative_error(found, full_batch(loss_fn, w, X)) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("distance", [jnp.square, jnp.abs])
def test_a_run_that_fits_every_row_exactly_is_not_stopped(distance, checked_steps):
    def loss_fn(w, batch):
        return jnp.mean(distance(batch[0] @ w - batch[1]))

    best = jnp.asarray(numbers.normal(size=300), "f")
    x = numbers.normal(size=(64, 300)).astype("f")
    f = crjax.coded_value_and_grad(loss_fn, (x, x @ np.asarray(best)), TREE)
    assert all(f(best, step=step)[0] < 1e-4 for step in range(33)) and len(checked_steps) >= 7


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-32, 1e-35, 1e-37, 1e35, 1e37])
def test_gradients_near_the_ends_of_float32_are_not_refused(scale):
    f = crjax.coded_value_and_grad(lambda w, x: scale * jnp.tanh(x @ w), X / 9, TREE)
    assert np.isfinite(f(jnp.ones(4))[1]).all()


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-3, 1e-4, 1e-5])
def test_a_float16_backward_pass_that_underflows_is_not_refused(scale, checked_steps):
    def loss_fn(w, x):
        outputs = jnp.tanh(x.astype("f2") @ w.astype("f2")).astype("f")
        return crjax.Weighted(scale * outputs**2, jnp.exp(x[:, 0]))

    x = numbers.normal(size=(1000, 4))
    f = crjax.coded_value_and_grad(loss_fn, x, TREE)
    assert all(np.isfinite(f(jnp.ones((4, 3)), step=step)[1]).all() for step in range(9))


def draw_correct_loss(seed):
    """A random network with kinks, ties and results that vanish, and data for it."""
    choose, draw = random.Random(seed), np.random.default_rng(seed).normal
    dtype, stored = choose.choice([("f", "f"), (BF16, "f"), (BF16, BF16)])
    width, depth = choose.choice([4, 32, 128]), choose.choice([1, 3, 13])
    layer_kind = choose.choice(["relu", "experts", "normalised", "attention"])
    head = choose.choice(["squares", "absolute", "softmax", "hinge"])
    form, scale = choose.choice(["mean", "rows", "masked"]), choose.choice([1e-3, 1, 30])
    params = {
        "layers": draw(size=(depth, width, width)) * (2 / width) ** 0.5,
        "bias": np.zeros(width),
    }
    params = jax.tree.map(lambda leaf: jnp.asarray(leaf, stored), params)

    def layer(h, w):
        z = h @ w
        if layer_kind == "experts":
            return h + jnp.where(z >= jax.lax.top_k(z, 2)[0][..., -1:], jnp.tanh(z), 0), None
        if layer_kind == "attention":
            return jax.nn.standardize(h + jax.nn.softmax(z @ z.mT / width) @ z), None
        return jax.nn.relu(jax.nn.standardize(z) if layer_kind == "normalised" else z), None

    def loss_fn(params, batch):
        params = jax.tree.map(lambda leaf: leaf.astype(dtype), params)
        h = jax.lax.scan(layer, batch["x"].astype(dtype) + params["bias"], params["layers"])[0]
        h, y = h.astype("f"), batch["y"]
        losses = {
            "squares": lambda: (h[..., 0] - y) ** 2,
            "absolute": lambda: jnp.abs(h[..., 0] - y),
            "softmax": lambda: -jax.nn.log_softmax(h)[..., 0],
            "hinge": lambda: jax.nn.relu(1 - jnp.sign(y) * h[..., 0]),
        }[head]()
        aux = {"right": (h[..., 0] > 0) == (y > 0), "zero": jax.nn.softmax(h).sum(-1).mean() - 1}
        if form == "masked":
            return crjax.Weighted(losses, y > -0.5), aux
        return losses.mean(None if form == "mean" else 1), aux

    rows = choose.choice([6, 40, 200])
    return loss_fn, params, {"x": scale * draw(size=(rows, 3, width)), "y": draw(size=(rows, 3))}


@pytest.mark.parametrize(
    "seed", [*range(2), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 24))]
)
def test_no_correct_loss_is_refused(seed, checked_steps):
    loss_fn, params, data = draw_correct_loss(seed)
    optimizer = optax.chain(optax.clip_by_global_norm(1), optax.sgd(0.05))
    result = crjax.simulate(loss_fn, params, optimizer, data, TREE, 34, has_aux=True)
    assert result.step == 34 and len(checked_steps) >= 8


@pytest.mark.parametrize(
    ("loss_fn", "options"),
    [
        (squares, {"batch_size": 8}),
        (lambda w, batch, keys: squares(w, batch), {}),
        (lambda w, batch, step: squares(w, batch), {}),
    ],
)
def test_step_is_required_whenever_anything_depends_on_it(loss_fn, options):
    f = crjax.coded_value_and_grad(loss_fn, (X, Y), TREE, **options)
    with pytest.raises(crjax.InputError, match=r"Call f\(params, step=step\)"):
        f(jnp.ones(4))
    assert f(jnp.ones(4), step=0)[0] > 0


@pytest.mark.parametrize("columns", [1000, comparison.SKETCH_SIZE])
def test_a_sketch_is_short_and_linear_and_keeps_the_norm(columns):
    shape = 2_000_000 // columns, columns
    noise, one_entry = numbers.normal(size=shape), np.zeros(shape)
    one_entry[-1, -1] = 1e-9
    for leaf in noise, one_entry, np.ones(shape), np.broadcast_to(noise[0], shape), 1j * noise:
        found = comparison.sketch(leaf)
        assert np.linalg.norm(found) == pytest.approx(np.linalg.norm(leaf), rel=0.1, abs=0)
        assert found.size == comparison.SKETCH_SIZE
        assert np.allclose(comparison.sketch(leaf + noise), found + comparison.sketch(noise))


def test_one_wrong_entry_of_a_large_gradient_is_found():
    def loss_fn(w, x):
        return jnp.mean(x[:, 0] * w.mean()) + w[70_000] / len(x) / 1000

    with pytest.raises(crjax.InputError, match="differs from plain JAX"):
        crjax.coded_value_and_grad(loss_fn, X, TREE)(jnp.zeros(100_000).at[0].set(1))
