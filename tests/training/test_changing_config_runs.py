"""Config runs that a callback edits, or that continue with something else."""

import os

import numpy as np
import pytest
from processes import CRJAX, metrics, run

from crjax.cli.main import main

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]
JOB = """
data: {path: rows.npz, standardize: false, test_fraction: 0}
model: linear
optimizer: {name: sgd, learning_rate: 0.25}
scheme: {fanout: 2, depth: 1}
"""
CODE = """
import os
import jax.numpy as jnp
from flax import nnx

def scalar():
    return {"w": jnp.zeros(())}, lambda params, x: params["w"] * x[:, 0]

def tied():
    shared = nnx.Param(jnp.zeros(()))
    return {"a": shared, "b": shared}, lambda p, x: (p["a"] + 2 * p["b"]) * x[:, 0]

def dropping(features, outputs, rngs):
    return nnx.Sequential(nnx.Dropout(0.5, rngs=rngs), nnx.Linear(features, outputs, rngs=rngs))

def square(outputs, labels):
    return float(os.environ.get("SCALE", 1)) * (outputs - labels) ** 2

def clear_bias(metrics, params):
    params["bias"] = jnp.zeros(1)

def clip(metrics, params):
    params["w"] = jnp.minimum(params["w"], 1)
"""
LABELS = np.linspace(4, 6, 40)
SQUARE = "loss=changing_code:square"


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "job.yaml").write_text(JOB)
    (tmp_path / "changing_code.py").write_text(CODE)
    np.savez("rows.npz", x=np.ones((40, 1)), y=LABELS)


def simulate(*overrides):
    return main(["simulate", "job.yaml", "output=run", *overrides])


def test_a_callbacks_edit_takes_effect():
    job = "model=changing_code:scalar", SQUARE, "callback=changing_code:clip", "validation=rows.npz"
    assert simulate(*job, "steps=4") == 0
    losses = [line["loss"] - LABELS.var() for line in metrics("run")]
    assert losses == pytest.approx([25, 16, 16, 16])
    assert np.load("run/params.npz")["w"] == 1


def test_epochs_continue_with_another_batch_size():
    assert simulate("epochs=2", "batch_size=10") == 0
    for epochs in 4, 5:
        assert simulate(f"epochs={epochs}", "batch_size=20", "resume=true", "verify_every=1") == 0
    assert [line["epoch"] for line in metrics("run")] == [0] * 4 + [1] * 4 + [2, 2, 3, 3, 4, 4]


def test_a_pairs_tied_parameters_stay_tied(capsys):
    job = "model=changing_code:tied", SQUARE, "steps=1"
    assert simulate(*job, "trainable=[a]") == 2
    assert "a and b are one parameter" in capsys.readouterr().err
    assert simulate(*job) == 0
    assert dict(np.load("run/params.npz")) == pytest.approx({"a": 7.5, "b": 7.5})


def test_only_another_loss_is_refused_in_a_new_process(monkeypatch):
    job = "model=changing_code:dropping", SQUARE, "resume=true"
    assert simulate(*job, "steps=1") == 0
    run([*CRJAX, "simulate", "job.yaml", "output=run", *job, "steps=2"], cwd=os.getcwd())
    monkeypatch.setenv("SCALE", "0.5")
    assert simulate(*job, "steps=3") == 2


def test_a_callback_edits_the_parameters_of_an_nnx_model():
    assert simulate("callback=changing_code:clear_bias", "steps=2") == 0
    saved = np.load("run/params.npz")
    assert saved["bias"] == 0 and saved["kernel"] == pytest.approx(5 * (1 - 0.75**2))
