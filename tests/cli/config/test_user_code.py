"""Configs that name `my_module:name`."""

import shutil

import numpy as np
import pytest
from processes import CRJAX, PROGRAMS, metrics, run

from crjax.cli.main import main
from crjax.loss import prepared

CONFIG = """
data: {name: "my_module:load", test_fraction: 0.2}
model: {name: "my_module:Net"}
optimizer: {name: "my_module:clipped_adam", learning_rate: 0.05}
scheme: {fanout: 3, depth: 1}
steps: 40
batch_size: 64
verify_every: 20
"""


@pytest.fixture
def job(tmp_path):
    shutil.copy(PROGRAMS / "my_module.py", tmp_path)
    (tmp_path / "job.yaml").write_text(CONFIG)
    return [str(tmp_path / "job.yaml"), f"output={tmp_path / 'run'}"]


def check_learned(folder):
    lines = metrics(folder)
    assert lines[-1]["test_accuracy"] > 0.75
    assert max(lines[step]["gradient_error"] for step in (0, 20)) < 1e-5


@pytest.mark.slow
def test_workers_find_a_module_beside_the_config(job, tmp_path):
    run([*CRJAX, "train", *job, "loss=my_module:smoothed"], cwd=tmp_path.parent)
    check_learned(tmp_path / "run")
    assert "norm/mean" not in np.load(tmp_path / "run" / "params.npz")


@pytest.mark.parametrize(
    "overrides",
    ["model=my_module:LinenNet loss=my_module:of_model", "model=logistic loss=my_module:of_params"],
)
@pytest.mark.slow
def test_styles_of_model_and_loss(job, tmp_path, overrides):
    assert main(["simulate", *job, *overrides.split()]) == 0
    check_learned(tmp_path / "run")


@pytest.mark.parametrize(
    ("name", "mean"),
    [("Net", "model/norm/mean"), ("LinenNet", "model/BatchNorm_0/mean")],
    ids=["nnx", "linen"],
)
@pytest.mark.slow
def test_batch_norm_in_groups_is_followed_saved_and_resumed(job, tmp_path, name, mean, capsys):
    job = [*job, f"model.name=my_module:{name}", "model.frozen_norm=false", "group_size=12"]
    job += ["optimizer={name: sgd, learning_rate: 0.3}", "scheme={fanout: 2, depth: 1}"]
    assert main(["simulate", *job, f"output={tmp_path / 'whole'}"]) == 0
    check_learned(tmp_path / "whole")
    assert main(["simulate", *job, "steps=15"]) == 0
    assert main(["simulate", *job, "resume=true", "group_size=8"]) == 2
    assert "another model" in capsys.readouterr().err
    run([*CRJAX, "train", *job, "resume=true"])
    whole, resumed = (dict(np.load(tmp_path / x / "state.npz")) for x in ("whole", "run"))
    assert np.abs(whole[mean]).max() > 0.01
    np.testing.assert_allclose(resumed[mean], whole[mean], atol=1e-5)


@pytest.mark.parametrize(
    ("overrides", "trained"),
    [
        ("trainable=[first/kernel,last]", ["first/kernel", "last/bias", "last/kernel"]),
        ("model=my_module:LinenNet trainable=kernel", ["Dense_0/kernel", "Dense_1/kernel"]),
        ("model=logistic loss=my_module:of_params trainable=kernel", ["kernel"]),
        ("model=my_module:Adapted trainable=LoRAParam", ["lora_a", "lora_b"]),
    ],
)
@pytest.mark.slow
def test_trainable_freezes_the_rest(job, tmp_path, overrides, trained):
    assert main(["simulate", *job, *overrides.split()]) == 0
    check_learned(tmp_path / "run")
    assert sorted(np.load(tmp_path / "run" / "params.npz")) == trained


@pytest.mark.slow
def test_a_built_in_model_with_groups_and_frozen_layers_on_ranks(job, tmp_path):
    options = ["model=mlp", "group_size=5", "trainable=layers/1", "scheme.name=hr"]
    run([*CRJAX, "train", *job, *options, "loss=null"])
    check_learned(tmp_path / "run")


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("loss=my_module:summed", "is a sum"),
        ("model.frozen_norm=false", "BatchNorm in training mode"),
        ("model.name=my_module:LinenNet model.frozen_norm=false", "BatchNorm in training mode"),
        ("loss=my_module:smothed", "Did you mean smoothed?"),
        ("loss=no_module:loss", "no no_module.py beside the config"),
        ("model.width=wide", "my_module.py, line"),
        ("model=my_module:WideLinen", "Make the model smaller"),
        ("model=mlp model.hidden=[100000,100000,1000000]", "110,004,700,003 parameters"),
        ("trainable=lats", "Did you mean last?"),
        ("trainable=LoRAParam", "picks none"),
        ("model=my_module:LinenNet trainable=LoRAParam", "give a path"),
        ("group_size=0", "group_size is 0"),
        ("batch_size=1000", "only 160 rows"),
    ],
)
@pytest.mark.slow
def test_refusals_leave_no_folder(job, tmp_path, overrides, message, capsys):
    assert main(["train", *job, *overrides.split()]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_a_counter_of_a_model_with_dropout_advances(job, tmp_path):
    assert main(["simulate", *job, "model=my_module:Counting", "steps=3"]) == 0
    assert np.load(tmp_path / "run" / "state.npz")["model/calls"] == 3


def test_the_loss_is_traced_for_one_objective(job, monkeypatch):
    checks, trace = [], prepared.TracedLoss
    monkeypatch.setattr(
        prepared, "TracedLoss", lambda x, *others: checks.append(x.check_loss) or trace(x, *others)
    )
    assert main(["simulate", *job, "model=logistic", "loss=my_module:smoothed", "steps=1"]) == 0
    assert checks == [True]


@pytest.mark.slow
def test_check_loss_switches_the_checks_off(job):
    summed = ["simulate", *job, "model=logistic", "loss=my_module:summed", "steps=1"]
    assert main(summed) == 2 and main([*summed, "check_loss=false"]) == 0
