"""Whole runs from Python, on real ranks: epochs, validation, stopping, and continuing."""

import json
import os
import signal
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from processes import PROGRAMS, Process, checkpoint_steps, manifest, metrics, run
from references import network, problem, relative_error, take

import crjax
from crjax.cli.main import main

pytestmark = pytest.mark.slow
TWINS, ADAM = crjax.CodedReduce(2, 1, 1, "repetition"), optax.adam(0.05)
PARAMS, DATA = problem(rows=50)
HELD_OUT = problem(rows=23, seed=1)[1]


@pytest.fixture(scope="module")
def ranks():
    with crjax.Cluster(network, DATA, TWINS, timeout_seconds=60) as cluster:
        yield cluster


@pytest.fixture
def cluster(ranks):
    ranks.use(network, DATA, TWINS, batch_size=16, has_aux=False, group_size=None, delays=None)
    ranks.use(sampling="epochs")
    return ranks


def identical(first, second):
    return jax.tree.all(jax.tree.map(np.array_equal, first, second))


def stop_at(last):
    def callback(metrics, params):
        if metrics["step"] == last:
            raise crjax.Stop

    return callback


@pytest.mark.parametrize("scheme", [TWINS, crjax.AllReduce(2), crjax.HedgedReduce(2, 1)], ids=repr)
def test_epochs_and_validation_equal_a_plain_loop(cluster, scheme):
    cluster.use(scheme=scheme)
    result = cluster.train(PARAMS, ADAM, epochs=2, validation=HELD_OUT, evaluate_every=0)
    assert [line["epoch"] for line in result.metrics] == [0] * 4 + [1] * 4 and result.step == 8
    assert sorted(np.concatenate([cluster.rows(step) for step in range(4, 8)])) == [*range(50)]
    params, state, expected = PARAMS, ADAM.init(PARAMS), []
    for step in range(8):
        grads = jax.grad(network)(params, take(DATA, cluster.rows(step)))
        updates, state = ADAM.update(grads, state)
        params = optax.apply_updates(params, updates)
        expected.append(float(network(params, HELD_OUT)) if step % 4 == 3 else 0)
    assert relative_error((result.params, result.optimizer_state), (params, state)) < 1e-5
    found = [line.get("validation_loss", 0) for line in result.metrics]
    assert found == pytest.approx(expected, 1e-4)


def test_validation_has_the_aux_and_weighs_every_token_alike(cluster):
    def loss_fn(params, batch):
        errors = (batch[0] * params["w"]) ** 2
        return crjax.Weighted(errors, batch[0] > 0), {"size": jnp.abs(batch[1])}

    cluster.use(loss_fn, has_aux=True)
    result = cluster.train(PARAMS, ADAM, 1, validation=HELD_OUT)
    (line,), (loss, aux) = result.metrics, loss_fn(result.params, HELD_OUT)
    assert line["validation_loss"] == pytest.approx(float(loss.mean()), 1e-5)
    assert line["validation_aux"]["size"] == pytest.approx(float(aux["size"].mean()), 1e-5)


def test_an_nnx_model_is_validated_in_evaluation_mode(cluster):
    def loss_fn(model, batch):
        return jnp.mean((model(batch[0])[:, 0] - batch[1]) ** 2)

    rngs = nnx.Rngs(0)
    layers = nnx.Linear(5, 8, rngs=rngs), nnx.BatchNorm(8, rngs=rngs), nnx.Dropout(0.5, rngs=rngs)
    cluster.use(loss_fn, group_size=8)
    result = cluster.train(nnx.Sequential(*layers), ADAM, 3, validation=HELD_OUT)
    result.params.eval()
    expected = float(loss_fn(result.params, HELD_OUT))
    assert result.metrics[-1]["validation_loss"] == pytest.approx(expected, 1e-5)


@pytest.mark.parametrize(
    "optimizer",
    [ADAM, optax.contrib.schedule_free_adamw(0.05), optax.inject_hyperparams(optax.sgd)(0.05)],
)
def test_stopping_and_continuing_is_bitwise_identical(cluster, optimizer, tmp_path):
    alone = cluster.train(PARAMS, optimizer, epochs=3)
    first = cluster.train(PARAMS, optimizer, epochs=3, callback=stop_at(5), output=tmp_path / "a")
    assert (first.step, len(first.metrics)) == (6, 6)
    started = cluster.train(first.params, optimizer, epochs=3, start=first)
    branched = cluster.train(PARAMS, optimizer, epochs=3, start=tmp_path / "a")
    resumed = cluster.train(PARAMS, optimizer, epochs=3, output=tmp_path / "a", resume=True)
    for result in started, branched, resumed:
        assert identical(result.params, alone.params) and result.metrics[0]["step"] == 6
    assert [x["loss"] for x in metrics(tmp_path / "a")] == [x["loss"] for x in alone.metrics]


def test_any_exception_from_a_callback_carries_the_result(cluster, tmp_path):
    def callback(metrics, params):
        metrics["mine"] = 1 / (2 - metrics["step"])

    with pytest.raises(ZeroDivisionError) as raised:
        cluster.train(PARAMS, ADAM, 9, callback=callback, output=tmp_path)
    assert raised.value.result.step == 3 and manifest(tmp_path)["status"] == "failed"
    assert [line.get("mine") for line in metrics(tmp_path)] == [0.5, 1, None]


def test_the_folder_opens_in_tensorboard_and_in_plot(cluster, tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    options = {"validation": HELD_OUT, "output": tmp_path, "tensorboard": True, "resume": True}
    results = [cluster.train(PARAMS, ADAM, steps, **options) for steps in (5, 12)]
    events = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    losses = [line["loss"] for result in results for line in result.metrics]
    assert [event.value for event in events.Scalars("loss")] == pytest.approx(losses)
    assert [event.step for event in events.Scalars("validation_loss")] == [0, 4, 10, 11]
    assert main(["plot", str(tmp_path)]) == 0 and (tmp_path / "progress.png").exists()


def test_without_output_nothing_is_written(cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cluster.train(PARAMS, ADAM, 2).step == 2 and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 3, "epochs": 1}, "Both steps and epochs"),
        ({"epochs": 1, "sampling": "random"}, "sampling is random"),
        ({"resume": True}, "needs the run's folder"),
        ({"tensorboard": True}, "needs the run's folder"),
        ({"start": 3}, "a result of train"),
        ({"validation": HELD_OUT[0]}, "Give both in the same form"),
    ],
)
def test_options_that_cannot_be_used(cluster, options, message):
    with pytest.raises(crjax.InputError, match=message):
        cluster.train(PARAMS, ADAM, **options)


def test_continuing_with_something_else_is_refused(cluster, tmp_path):
    first = cluster.train(PARAMS, ADAM, 2, output=tmp_path)
    with pytest.raises(crjax.InputError, match="another kind of optimizer"):
        cluster.train(PARAMS, optax.sgd(0.1), 5, start=first)
    cluster.use(batch_size=10)
    with pytest.raises(crjax.InputError, match=r"middle of an epoch.*batch_size=16"):
        cluster.train(PARAMS, ADAM, 5, output=tmp_path, resume=True)
    cluster.use(data=HELD_OUT)
    with pytest.raises(crjax.InputError, match="other data"):
        cluster.train(PARAMS, ADAM, 5, output=tmp_path, resume=True)


def test_new_data_needs_only_two_traces_unless_the_loss_has_changed(cluster, tmp_path):
    scale, log = [1.0], tmp_path / "traces"

    def loss_fn(params, batch):
        with log.open("a") as file:
            file.write(".")
        return scale[0] * network(params, batch)

    cluster.use(loss_fn, batch_size=None)
    cluster.value_and_grad(PARAMS)
    traces, other = log.read_text(), problem(rows=50, seed=2)[1]
    cluster.use(data=other)
    expected = jax.value_and_grad(network)(PARAMS, other)
    assert relative_error(cluster.value_and_grad(PARAMS), expected) < 1e-5
    assert log.read_text() == traces + ".."  # of the kernel, and for the check of mixed rows
    scale[0] = 2.0
    cluster.use(data=other)
    assert float(cluster.value_and_grad(PARAMS)[0]) == pytest.approx(2 * float(expected[0]), 1e-5)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGHUP], ids=["kill", "hang-up"])
def test_a_killed_script_resumes_bitwise(number, tmp_path):
    script = [sys.executable, PROGRAMS / "runs" / "resumable.py"]
    with Process(["setsid", *script, tmp_path / "killed", "slowly"]) as process:
        process.until(lambda: list((tmp_path / "killed").glob("checkpoints/[0-9]*")))
        if number == signal.SIGHUP:  # a closed terminal sends it to the whole group
            os.killpg(process.popen.pid, number)
        else:
            process.popen.send_signal(number)
        process.finish(status=-number)
    if number == signal.SIGHUP:
        assert checkpoint_steps(tmp_path / "killed")[-1] == len(metrics(tmp_path / "killed"))
    assert 0 < len(metrics(tmp_path / "killed")) < 120
    report = json.loads(run([*script, tmp_path / "killed"]).split("REPORT ")[1].splitlines()[0])
    assert report["first step"] > 0 and report["identical"]


SIGNALLED = """
import faulthandler, os, signal, sys, numpy as np, optax, crjax
signal.signal(signal.SIGHUP, signal.SIG_IGN)
faulthandler.register(signal.SIGUSR2)
signals = [signal.SIGHUP, signal.SIGUSR2, getattr(signal, sys.argv[2])]
job = lambda w, x: w * x, 0.0, optax.sgd(1), np.ones(2), crjax.MasterWorker(1)
send = lambda metrics, _: os.kill(os.getpid(), signals[metrics["step"]])
crjax.simulate(*job, output=sys.argv[1], callback=send)
"""


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1], ids=["term", "usr1"])
def test_a_signal_saves_the_run_unless_the_program_handles_or_ignores_it(number, tmp_path):
    output = run([sys.executable, "-c", SIGNALLED, tmp_path, number.name], status=-number)
    assert "most recent call first" in output and checkpoint_steps(tmp_path) == [3]
    assert manifest(tmp_path)["status"] == "interrupted"


def test_a_checkpoint_does_not_wait_for_a_long_evaluation(tmp_path):
    program = """
import os, signal, sys, time, numpy as np, optax, crjax
def evaluate(params, state):
    time.sleep(1)
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(600)
job = lambda w, x: w * x, 0.0, optax.sgd(1), np.ones(2), crjax.MasterWorker(1), 1
crjax.simulate(*job, output=sys.argv[1], evaluate=evaluate)
"""
    with Process([sys.executable, "-c", program, tmp_path]) as process:
        process.until(lambda: checkpoint_steps(tmp_path) == [1])
    assert crjax.load_run(tmp_path).params == {"params": -1}


def test_a_new_table_for_the_same_loss_is_matched_by_name(cluster):
    import pandas as pd

    frame = pd.DataFrame({"a": np.arange(16.0), "b": np.ones(16)})
    cluster.use(lambda w, x: x @ w, frame)
    cluster.use(data=frame[["b", "a"]])
    np.testing.assert_allclose(cluster.value_and_grad(jnp.ones(2), step=0)[1], [7.5, 1])
