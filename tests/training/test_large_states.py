"""A run holds few copies of a large state, and never overwrites an array that others can see."""

import gc
import threading

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from processes import checkpoint_steps

import crjax
from crjax.runs import orbax_files
from crjax.training import compiled_update, run_writer, step

SHAPE = 601, 601
ADAM, ROWS = optax.adam(0.1), np.arange(4, dtype=np.float32)


def square(w, x):
    return jnp.mean((w - x[:, None, None]) ** 2)


def simulate(steps, loss_fn=square, optimizer=ADAM, params=None, **options):
    params = jnp.zeros(SHAPE) if params is None else params
    return crjax.simulate(loss_fn, params, optimizer, ROWS, crjax.MasterWorker(1), steps, **options)


def states(*results):
    return [jax.tree.leaves((x.step, x.params, x.optimizer_state)) for x in results]


def assert_equal(first, second):
    assert all(map(np.array_equal, *states(first, second)))


def count_buffers():
    """Of the live arrays like the parameters. Several arrays may share one."""
    live = (x for x in jax.live_arrays() if x.shape == SHAPE and not x.is_deleted())
    return len({x.unsafe_buffer_pointer() for x in live})


@pytest.fixture
def updates(monkeypatch):
    """For each update: the number of buffers after it, and whether it reused some."""
    found, finish = [], step.Stepper.finish

    def noting(self, opened, unused):
        earlier = list(unused)
        result = finish(self, opened, unused)
        found.append((count_buffers(), any(x.is_deleted() for x in earlier)))
        return result

    monkeypatch.setattr(step.Stepper, "finish", noting)
    return found


def test_an_update_overwrites_the_earlier_state_and_gives_the_same_result(updates, monkeypatch):
    gc.collect()
    others = count_buffers()
    result = simulate(6, check_loss=False)
    live, reused = zip(*updates, strict=True)
    assert max(live) - others == 1 + 2 * 3  # the given parameters, and two states
    assert reused == (False, False, True, True, True, True)
    monkeypatch.setattr(compiled_update, "LARGE_STATE_BYTES", 1 << 40)
    assert_equal(result, simulate(6, check_loss=False))


def test_arrays_that_the_user_has_seen_stay_valid():
    seen = []

    def keep(params):
        seen.append((params, np.array(params)))
        return {}

    first = simulate(2)
    for leaf in first.params, *jax.tree.leaves(first.optimizer_state):
        keep(leaf)
    simulate(
        8,
        params=first.params,
        start=first,
        callback=lambda _, params: keep(params),
        evaluate=lambda params, _: keep(params),
        evaluate_every=1,
    )
    assert len(seen) == 4 + 2 * 6 and all(np.array_equal(*pair) for pair in seen)


def test_a_step_that_is_not_finite_keeps_the_state_before():
    def loss_fn(w, x, step):
        return square(w, x) * jnp.where(step == 5, jnp.nan, 1)

    with pytest.raises(crjax.RunError, match="not finite at step 5") as caught:
        simulate(8, loss_fn, check_loss=False)
    assert_equal(caught.value.result, simulate(4, loss_fn, check_loss=False))


def test_a_step_that_the_optimizer_skips_loses_nothing(monkeypatch):
    def loss_fn(w, x, step):
        return square(w, x) * jnp.where((step == 0) | (step == 4), jnp.nan, 1)

    job = 8, loss_fn, optax.apply_if_finite(ADAM, 3), jnp.zeros(SHAPE)
    result = simulate(*job, check_loss=False)
    monkeypatch.setattr(compiled_update, "LARGE_STATE_BYTES", 1 << 40)
    assert_equal(result, simulate(*job, check_loss=False))


@pytest.mark.filterwarnings("error")
def test_the_optimizer_may_change_the_types_of_its_state():
    narrow = optax.GradientTransformation(
        lambda params: jax.tree.map(lambda x: x.astype(jnp.bfloat16), params),
        lambda grads, state, params: (-0.1 * grads, state + grads),
    )
    params = jnp.zeros((1000, 1000))
    assert simulate(5, optimizer=narrow, params=params).optimizer_state.dtype == jnp.float32


def test_a_slow_checkpoint_keeps_its_state_and_the_next_is_put_off(tmp_path, monkeypatch):
    monkeypatch.setattr(run_writer, "LARGE_CHECKPOINT_BYTES", 1)
    monkeypatch.setattr(orbax_files, "BATCH_BYTES", 1000)
    write, release, written = orbax_files.write, threading.Event(), []

    def slow(path, arrays):
        written.append((int(arrays["step"]), release.wait(60)))
        write(path, arrays)

    def callback(metrics, params):
        if metrics["step"] == 7:
            release.set()

    monkeypatch.setattr(orbax_files, "write", slow)
    result = simulate(8, output=tmp_path, checkpoint_every=3, callback=callback)
    assert written[0] == (3, True) and (6, True) not in written
    assert_equal(result, simulate(8, output=tmp_path, resume=True))
    for later in checkpoint_steps(tmp_path)[1:]:
        (tmp_path / "checkpoints" / str(later)).rename(tmp_path / f"was-{later}")
    resumed = simulate(9, output=tmp_path, resume=True)
    assert resumed.metrics[0]["step"] < 8
    assert_equal(resumed, simulate(9))
