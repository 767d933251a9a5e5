"""What a run measures and saves, and what it never overwrites."""

import shutil
import time

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from processes import checkpoint_steps, manifest, metrics

import crjax

ONE, SGD = crjax.MasterWorker(1), optax.sgd(0.25)


def square(w, x):
    return (w - x) ** 2


def simulate(steps, optimizer=SGD, **options):
    return crjax.simulate(square, 0.0, optimizer, np.ones(3), ONE, steps, **options)


def test_a_finished_run_without_its_checkpoints_is_not_begun_again(tmp_path):
    simulate(4, output=tmp_path, checkpoint_every=2)
    shutil.rmtree(tmp_path / "checkpoints" / "4")
    with pytest.raises(crjax.InputError, match="already done 4 steps"):
        simulate(3, output=tmp_path, resume=True)
    shutil.rmtree(tmp_path / "checkpoints")
    with pytest.raises(crjax.InputError, match="no whole checkpoint left"):
        simulate(5, output=tmp_path, resume=True)
    run = crjax.load_run(tmp_path)
    assert (run.step, len(run.metrics), run.params["params"]) == (4, 4, 0.9375)


@pytest.mark.parametrize("resume", [False, True])
@pytest.mark.parametrize("name", ["params.npz", "state.npz", "metrics.jsonl", "checkpoints/7"])
def test_a_file_of_the_users_is_not_overwritten(tmp_path, name, resume):
    (file := tmp_path / name).parent.mkdir(exist_ok=True)
    file.write_text("mine")
    with pytest.raises(crjax.InputError, match=f"{name.split('/')[0]} is not from this run"):
        simulate(1, output=tmp_path, resume=resume, state=0, update_state=lambda n, *_: n + 1)
    assert [x for x in tmp_path.rglob("*") if x.is_file()] == [file] and file.read_text() == "mine"


def test_files_that_a_run_does_not_write_are_neither_in_its_way_nor_taken_for_its_own(tmp_path):
    (tmp_path / "config.yaml").write_text("mine: [")
    np.savez(tmp_path / "state.npz", mine=1)
    simulate(1, output=tmp_path)
    assert crjax.load_run(tmp_path, like=0.0).state is None
    assert (tmp_path / "config.yaml").read_text() == "mine: ["


def test_a_file_that_a_callback_saves_is_kept_beside_the_checkpoint(tmp_path):
    with pytest.raises(crjax.RunError, match=r"params\.npz is not from this run"):
        simulate(1, output=tmp_path, callback=lambda *_: np.savez(tmp_path / "params.npz", mine=1))
    assert list(np.load(tmp_path / "params.npz")) == ["mine"]
    assert crjax.load_run(tmp_path).params == {"params": 0.5}


@pytest.mark.parametrize("url", ["file:///data/run", "gs://bucket/run", "s3a://b", "file:/run"])
def test_a_url_is_no_folder(tmp_path, monkeypatch, url):
    monkeypatch.chdir(tmp_path)
    for option in "output", "start":
        with pytest.raises(crjax.InputError, match=f"{option} is the URL"):
            simulate(1, **{option: url})
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_checkpoints_are_written_by_time_too(tmp_path):
    def slow_second_step(metrics, params):
        time.sleep(3 * (metrics["step"] == 1))

    simulate(4, output=tmp_path, checkpoint_seconds=3, callback=slow_second_step)
    assert checkpoint_steps(tmp_path) in ([1, 4], [2, 4])


def test_the_best_parameters_are_kept_through_a_resume(tmp_path):
    options = {"output": tmp_path, "resume": True, "keep_best": "validation_loss"}
    options |= {"validation": np.full(2, 0.8), "evaluate_every": 1}
    for steps in 3, 5:  # the parameters are 0.5, 0.75, 0.875 and so on
        simulate(steps, **options)
        best = crjax.load_run(tmp_path, like=0.0, best=True)
        assert (best.step, best.params) == (2, 0.75)
    with pytest.raises(crjax.InputError, match="no optimizer state"):
        simulate(9, start=best)
    with pytest.raises(crjax.InputError, match="best parameters with other validation rows"):
        simulate(9, **options | {"validation": np.ones(2)})
    with pytest.raises(crjax.InputError, match="has kept its best validation_loss"):
        simulate(9, **options | {"keep_best": "loss"})


@pytest.mark.parametrize(("metric", "best"), [("loss", 0.75), ("my_accuracy", 0.875)])
def test_the_best_parameters_are_those_that_the_metric_is_of(tmp_path, metric, best):
    options = {"evaluate": lambda params, state: {"my_accuracy": params}, "keep_best": metric}
    simulate(3, output=tmp_path, **options)
    assert crjax.load_run(tmp_path, like=0.0, best=True).params == best


def test_a_metric_that_the_run_lacks_cannot_be_kept(tmp_path):
    with pytest.raises(crjax.InputError, match="Did you mean validation_loss"):
        simulate(50, output=tmp_path, keep_best="valid_loss", validation=np.ones(2))
    with pytest.raises(crjax.InputError, match="has kept no best parameters"):
        crjax.load_run(tmp_path, best=True)


@pytest.mark.parametrize(
    "optimizer",
    [optax.clip(0.1), pytest.param(optax.lbfgs(), marks=pytest.mark.slow)],
    ids=["clip", "lbfgs"],
)
def test_the_gradients_norm_is_from_before_the_optimizer(optimizer):
    shared = nnx.Param(jnp.ones(()))
    params = {"a": shared, "b": shared, "d": jnp.ones(2)}

    def loss_fn(params, x):
        return (params["a"] + 2 * params["b"] + params["d"] @ jnp.array([4.0, 12.0])) * x

    (line,) = crjax.simulate(loss_fn, params, optimizer, np.ones(3), ONE, 1).metrics
    assert (line["gradient_norm"], line["decoding_error"]) == (13, 0)


def test_a_runs_own_metrics_are_not_replaced(tmp_path):
    simulate(2, output=tmp_path, callback=lambda metrics, params: metrics.pop("step"))
    assert [line["step"] for line in metrics(tmp_path)] == [0, 1] and manifest(tmp_path)[
        "step"
    ] == 2
    with pytest.raises(crjax.InputError, match="evaluate returned loss"):
        simulate(1, evaluate=lambda params, state: {"loss": 0})


def test_a_failed_measurement_loses_no_step(tmp_path):
    with pytest.raises(ZeroDivisionError) as raised:
        simulate(50, output=tmp_path, evaluate=lambda params, state: 1 / 0)
    assert raised.value.result.step == len(metrics(tmp_path)) == checkpoint_steps(tmp_path)[-1]
    assert manifest(tmp_path)["status"] == "failed"


def test_the_callback_is_called_before_the_next_step_begins():
    events = []

    def evaluate(params, state):
        time.sleep(0.02)
        return {}

    options = {"state": 0, "update_state": lambda n, *_: events.append("step") or n}
    simulate(3, evaluate=evaluate, callback=lambda *_: events.append("callback"), **options)
    assert events == ["step", "callback"] * 3


def test_a_step_that_the_optimizer_skips_changes_no_state():
    """The docs' recipe for a Linen model with BatchNorm."""
    model, x = nn.BatchNorm(momentum=0.5), np.arange(8.0).reshape(4, 2)
    variables = model.init(jax.random.key(0), x, use_running_average=True)

    def loss_fn(params, batch, state, step):
        inputs = jnp.where(step == 1, jnp.nan, batch)
        given = {"params": params, "batch_stats": state}
        outputs, new = model.apply(given, inputs, False, mutable=["batch_stats"])
        return jnp.mean((outputs - 1) ** 2), new["batch_stats"]

    job = loss_fn, variables["params"], optax.apply_if_finite(SGD, 5), x, ONE, 3
    options = {"state": variables["batch_stats"], "update_state": lambda state, params, aux: aux}
    result = crjax.simulate(*job, has_aux=True, group_size=4, **options)
    assert np.isnan(result.metrics[1]["loss"])
    np.testing.assert_allclose(result.state["mean"], 0.75 * x.mean(axis=0), 1e-6)
