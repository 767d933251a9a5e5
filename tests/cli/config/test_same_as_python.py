"""A config is a call of `crjax.train`, with the same results and the same identity."""

import shutil

import numpy as np
import optax
import pytest
import released_job
from flax import nnx
from processes import metrics

import crjax
from crjax.cli.main import main

pytestmark = pytest.mark.slow
JOB = """
data: "released_job:load"
model: {name: "released_job:Net", l2: 0.5}
loss: released_job:loss_fn
optimizer: {name: adam, learning_rate: 0.1}
scheme: {fanout: 2, depth: 1}
batch_size: 16
group_size: 8
seed: 3
steps: 4
"""
CLASSIFIER = "data: {path: a.csv}\nmodel: logistic\nscheme: {name: umw, workers: 1}\nsteps: 1\n"


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "job.yaml").write_text(JOB)
    (tmp_path / "classifier.yaml").write_text(CLASSIFIER)
    (tmp_path / "a.csv").write_text("u,v,y\n1,0,cat\n0,1,dog\n1,1,fox\n")


def assert_same_bits(first, second):
    first, second = map(crjax.load_run, (first, second))
    np.testing.assert_equal((first.params, first.state), (second.params, second.state))
    assert [x["loss"] for x in first.metrics] == [x["loss"] for x in second.metrics]


def train_from_python():
    def loss_fn(model, batch):
        squares = sum(squared(layer.kernel[...]) for layer in (model.first, model.last))
        return released_job.loss_fn(model, batch) + 0.25 * squares

    def squared(kernel):
        return (abs(kernel) ** 2).sum()

    x, y = released_job.load()
    model, data = released_job.Net(nnx.Rngs(3)), (x.astype(np.float32), y.astype(np.int32))
    job = loss_fn, model, optax.adam(0.1), data, crjax.CodedReduce(2, 1, 1), 4
    crjax.train(*job, batch_size=16, group_size=8, seed=3, output="python")


def test_on_real_ranks_with_dropout_batch_norm_and_a_penalty():
    assert main(["train", "job.yaml", "output=config"]) == 0
    train_from_python()
    assert_same_bits("config", "python")
    assert "model/norm/mean" in np.load("config/state.npz")


def dropping(rngs):
    return nnx.Sequential(nnx.Dropout(0.5, rngs=rngs), nnx.Linear(5, 3, rngs=rngs))


def test_with_dropout_for_each_row():
    overrides = f"model={__name__}:dropping", "group_size=null", "verify_every=1", "output=config"
    assert main(["simulate", "job.yaml", *overrides]) == 0
    x, y = released_job.load()
    model, data = dropping(nnx.Rngs(3)), (x.astype(np.float32), y.astype(np.int32))
    job = released_job.loss_fn, model, optax.adam(0.1), data, crjax.CodedReduce(2, 1, 1), 4
    crjax.simulate(*job, batch_size=16, seed=3, output="python")
    assert_same_bits("config", "python")
    assert max(line["gradient_error"] for line in metrics("config")) < 1e-5


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (
            "u,v,y\n1,0,ant\n0,1,cat\n1,1,dog\n",
            "the classes ['cat', 'dog', 'fox'], and not ['ant',",
        ),
        ("v,u,y\n0,1,cat\n1,0,dog\n1,1,fox\n", "the feature v in another place"),
        ("u,v,y\n5,0,fox\n0,5,cat\n2,2,dog\n", None),
    ],
)
def test_start_needs_the_same_classes_and_features(tmp_path, table, message, capsys):
    assert main(["simulate", "classifier.yaml", "output=first"]) == 0
    (tmp_path / "a.csv").write_text(table)
    status = main(["simulate", "classifier.yaml", "start=first", "steps=2", "output=second"])
    assert status == (2 if message else 0) and (message or "") in capsys.readouterr().err
    assert (tmp_path / "second").exists() == (not message)


@pytest.mark.parametrize("resume", ["true", "false"])
def test_the_users_config_in_the_output_folder_is_kept(tmp_path, resume, capsys):
    shutil.copy("classifier.yaml", "config.yaml")
    assert main(["simulate", "config.yaml", "output=.", f"resume={resume}"]) == 2
    assert "config.yaml is not from this run" in capsys.readouterr().err
    assert (tmp_path / "config.yaml").read_text() == CLASSIFIER


def test_the_users_code_may_change_only_in_its_comments(tmp_path, capsys):
    (tmp_path / "own_rate.py").write_text("RATE = 0.1\n")
    code = "import optax, own_rate\ndef make(): return optax.sgd(own_rate.RATE)\n"
    (tmp_path / "own_optimizer.py").write_text(code)
    command = ["simulate", "classifier.yaml", "optimizer=own_optimizer:make", "output=run"]
    assert main(command) == 0
    (tmp_path / "own_optimizer.py").write_text(f"# Plain SGD.\n{code}")
    assert main([*command, "resume=true", "steps=2"]) == 0
    (tmp_path / "own_rate.py").write_text("RATE = 0.25\n")
    assert main([*command, "resume=true", "steps=3"]) == 2
    assert "another version of own_rate.py" in capsys.readouterr().err


def first_bias(params, state):
    return {"bias": float(params.bias[0])}


def test_the_new_options_are_keys():
    keys = f"evaluate={__name__}:first_bias", "keep_best=bias", "checkpoint_seconds=60"
    assert main(["simulate", "classifier.yaml", *keys, "output=run"]) == 0
    assert crjax.load_run("run", best=True).params["bias"][0] == metrics("run")[0]["bias"]
