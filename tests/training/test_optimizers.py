"""Optimizers that want more than a mean gradient, or keep more than its history."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax import contrib
from processes import PROGRAMS, REPOSITORY, metrics, run_program

from crjax import InputError
from crjax.cli.main import main
from crjax.loss.checks.optimizers import extra_arguments
from crjax.runs import older_folders, orbax_files
from crjax.runs.checkpoints import Checkpoint, settings_of
from crjax.runs.folder import RunFolder
from crjax.runs.optimizer_state import evaluation_point
from crjax.runs.stored_run import StoredRun
from crjax.training.step import first_state

PARAMS = {"a": jnp.arange(3.0), "b": {"c": jnp.ones((2, 2))}}
DPSGD = contrib.dpsgd(0.1, 1.0, 1.0, key=0, momentum=0.9)
AVERAGE = optax.stateless(lambda grads, _: jax.tree.map(lambda g: g.mean(axis=0), grads))
FREE = contrib.schedule_free_sgd(0.1)


def simulate(folder, *overrides):
    config = REPOSITORY / "tests" / "format_1" / "config.yaml"
    return main(["simulate", str(config), f"output={folder}", *overrides])


def after_steps(optimizer, steps=3):
    state = first_state(PARAMS, optimizer)
    for step in range(steps):
        updates, inner = optimizer.update(state.params, state.optimizer, state.params)
        state = type(state)(step + 1, optax.apply_updates(state.params, updates), inner)
    return state


@pytest.mark.parametrize("params", [jnp.ones(3), 1.0, PARAMS], ids=["leaf", "scalar", "tree"])
@pytest.mark.parametrize(
    "optimizer", [DPSGD, optax.MultiSteps(DPSGD, 2), optax.chain(AVERAGE, optax.adam(0.1))]
)
def test_optimizers_of_per_row_gradients_are_refused(optimizer, params):
    with pytest.raises(InputError, match="one gradient for each row"):
        extra_arguments(optimizer, params)


def test_optimizers_of_the_mean_gradient_are_not():
    decay = optax.stateless(lambda _, params: jax.tree.map(jnp.negative, params))
    others = decay, optax.flatten(optax.adam(0.1)), optax.adafactor(0.1), optax.lamb(0.1)
    assert {extra_arguments(optimizer, PARAMS) for optimizer in others} == {()}
    assert extra_arguments(optax.polyak_sgd(), PARAMS) == ("value",)
    assert "value_fn" in extra_arguments(optax.lbfgs(), PARAMS)


def test_a_config_cannot_use_dpsgd(tmp_path, capsys):
    assert simulate(tmp_path, "optimizer={name: dpsgd, l2_norm_clip: 1, noise_multiplier: 1}") == 2
    assert "one gradient for each row" in capsys.readouterr().err


def injected(rate, momentum=0.5):
    return optax.chain(optax.clip(9), optax.inject_hyperparams(optax.sgd)(rate, momentum))


def halving(rate):
    """It lowers its own rate."""
    inner = injected(rate)

    def update(grads, state, params):
        updates, state = inner.update(grads, state, params)
        state[1].hyperparams["learning_rate"] /= 2
        return updates, state

    return optax.GradientTransformation(inner.init, update)


@pytest.mark.parametrize("recorded", [True, False], ids=["", "no record of the config"])
@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        (injected(0.5), injected(0.25, 0.75), [0.25, 0.75]),
        (injected(0.5), injected(1), [1, 0.5]),
        (halving(0.5), halving(0.5), [0.5 / 8, 0.5]),
        (injected(lambda t: t / 8), injected(lambda t: t / 8, 0.75), [2 / 8, 0.75]),
    ],
)
def test_resuming_changes_only_what_the_config_did(old, new, expected, recorded):
    checkpoint = Checkpoint.of(after_steps(old), settings_of(first_state(PARAMS, old)), {})
    like = first_state(PARAMS, new)
    if not recorded:
        checkpoint = older_folders.completed(checkpoint._replace(configured={}), like, new)
    state = checkpoint.restored(like).optimizer[1]
    assert [state.hyperparams[name] for name in ("learning_rate", "momentum")] == expected
    assert state.count == 3


def test_a_new_rate_overrules_one_that_the_run_had_lowered():
    configured = settings_of(first_state(PARAMS, halving(0.5)))
    checkpoint = Checkpoint.of(after_steps(halving(0.5)), configured, {})
    state = checkpoint.restored(first_state(PARAMS, halving(2.0)))
    assert state.optimizer[1].hyperparams["learning_rate"] == 2


@pytest.mark.slow
def test_a_run_resumes_with_an_injected_rate_as_with_a_plain_one(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(PROGRAMS)
    for folder, name in ("a", "sgd"), ("b", "my_module:injected_sgd"):
        job = tmp_path / folder, f"optimizer={{name: '{name}', learning_rate: 0.1}}", "resume=true"
        assert simulate(*job, "steps=3") == simulate(*job, "optimizer.learning_rate=0.01") == 0
    np.testing.assert_allclose(*([x["loss"] for x in metrics(tmp_path / f)] for f in "ab"), 1e-9)


@pytest.mark.parametrize(
    "optimizer",
    [
        FREE,
        optax.chain(optax.clip(9), optax.apply_if_finite(FREE, 1)),
        optax.MultiSteps(FREE, 1),
        optax.flatten(FREE),
        optax.inject_hyperparams(contrib.schedule_free_sgd)(0.1),
        optax.partition({"x": FREE, "y": FREE}, {"a": "x", "b": "y"}),
    ],
)
def test_the_evaluation_point_is_found_inside_wrappers(optimizer):
    _, params, state, _ = after_steps(FREE)
    expected = contrib.schedule_free_eval_params(state, params)
    found = evaluation_point(*after_steps(optimizer)[1:3])
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-5), found, expected)


@pytest.mark.slow
def test_a_schedule_free_run_saves_its_average_and_resumes_exactly(tmp_path):
    free = "optimizer={name: schedule_free_sgd, learning_rate: 0.1}"
    assert simulate(tmp_path / "a", free) == simulate(tmp_path / "b", free, "steps=3") == 0
    assert simulate(tmp_path / "b", free, "resume=true") == 0
    saved, resumed = (np.load(tmp_path / name / "params.npz")["kernel"] for name in "ab")
    np.testing.assert_array_equal(saved, resumed)
    arrays = orbax_files.read(tmp_path / "a" / "checkpoints" / "6")
    y, z = arrays["params.kernel"], arrays["optimizer.z.kernel"]
    np.testing.assert_allclose(saved, (y - 0.1 * z) / 0.9, 1e-9)
    assert not np.allclose(saved, y, 1e-3)


def test_numbers_that_are_not_finite_are_logged_as_null(tmp_path):
    folder = RunFolder(tmp_path)
    folder.write_manifest(exact=False)
    folder.log({"step": 0, "loss": np.nan, "aux": {"x": [1.0, np.inf]}})
    folder.close()
    line = (tmp_path / "metrics.jsonl").read_text()
    assert json.loads(line) == {"step": 0, "loss": None, "aux": {"x": [1.0, None]}}
    assert np.isnan(StoredRun(tmp_path).metrics[0]["loss"])


@pytest.mark.slow
def test_train_on_real_ranks():
    report = run_program("training.py")
    for point in "result", "callback":
        np.testing.assert_allclose(report[point], report["evaluation point"], 1e-5)
    assert "one gradient for each row" in report["dpsgd"]
    assert report["dropout"] == report["dropout off"] == ""
    assert report["continued on all rows"] == report["first"] == ""
    assert report["from the start again"] == ""
    assert "same minibatches" in report["continued"]


def test_an_optimizer_that_prints_its_gradients_is_not_taken_for_dpsgd():
    printing = optax.stateless(lambda grads, _: jax.debug.print("{}", grads) or grads)
    assert extra_arguments(optax.chain(printing, optax.sgd(0.1)), np.ones(3)) == ()
