"""Configs and data, up to the point where ranks would start."""

import jax
import numpy as np
import pytest
from flax import nnx
from sklearn.datasets import load_digits

from crjax.cli.config.loading import dump_config, find_config, load_config, shipped_configs
from crjax.cli.config.optimizers import make_optimizer
from crjax.cli.config.rows import DATA_SETS
from crjax.cli.config.schemes import build_scheme
from crjax.cli.config.workload import build_workload
from crjax.cli.main import main
from crjax.files import builtin
from crjax.models import MODELS


def quickstart(*overrides):
    return load_config(find_config("quickstart"), overrides)


@pytest.mark.parametrize("name", shipped_configs())
def test_every_shipped_config_loads(name):
    config = load_config(find_config(name))
    assert build_scheme(config).workers in (12, 84, 156)
    assert make_optimizer(config.optimizer, {"w": np.ones(2)}).init
    assert config.data.name in DATA_SETS and config.model.name in MODELS


def test_the_cnn_is_the_papers_table_2():
    model = MODELS["cnn"]((32, 32, 3), 10, np.float32, nnx.Rngs(0))
    kernels = [leaf.shape for leaf in jax.tree.leaves(model) if leaf.ndim > 1]
    assert sorted(kernels) == [(3, 3, 3, 16), (4, 4, 16, 64), (64, 384), (192, 10), (384, 192)]
    assert model(np.ones((2, 32, 32, 3), np.float32)).shape == (2, 10)


def test_overrides_are_yaml():
    config = quickstart("delays.ranks=[1,7]", "optimizer.learning_rate=1e-3", "steps=1e3")
    assert (config.delays["ranks"], config.optimizer.learning_rate) == ([1, 7], 0.001)
    assert config.steps == 1000


def test_a_dumped_config_loads_as_itself(tmp_path):
    config = quickstart(
        "optimizer.learning_rate={name: cosine_decay, init_value: 1, decay_steps: 9}"
    )
    build_workload(config)
    (tmp_path / "config.yaml").write_text(dump_config(config))
    assert load_config(tmp_path / "config.yaml") == config
    assert config.model.options["hidden"] == 64


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("quikstart", "Did you mean quickstart?"),
        ("quickstart step=3", "Did you mean steps?"),
        ("quickstart scheme.fanuot=3", "Did you mean fanout?"),
        ("quickstart model.hiden=3", "Did you mean hidden?"),
        ("quickstart optimizer.name=adamm", "Did you mean adam?"),
        ("quickstart optimizer.lr=1", "optimizer.lr is unknown"),
        ("quickstart optimizer.learning_rate=fast", "Use a number"),
        ("quickstart optimizer.b1=high", "cannot take a step"),
        ("quickstart optimizer.learning_rate.name=linear", "no optimizer.learning_rate.init_value"),
        ("quickstart steps=many", "steps is 'many'"),
        ("quickstart steps=1 epochs=1", "Both steps and epochs"),
        ("quickstart steps", "key=value"),
        ("quickstart steps=[1", "The value of steps"),
        ("quickstart data=null", "data is missing"),
        ("quickstart data.label=[1]", "data.label has [1]. Give a column's name"),
        ("quickstart scheme=3", "should be a block"),
        ("quickstart scheme.stragglers=3", "Lower scheme.stragglers"),
        ("quickstart scheme.depth=1", "delays name rank 12"),
        ("quickstart delays.second=1", "Did you mean seconds?"),
        ("hedged delays.events=3", "Give a list"),
        ("hedged delays.events=[{ranks:[7]}]", "needs ranks, and a slowdown or a pause"),
        ("hedged delays.events=[{rank:[7]}]", "Did you mean ranks?"),
        ("hedged delays.events=[{ranks:[13],pause:1}]", "delays name rank 13"),
        ("hedged delays.events=[{ranks:[7],slowdown:0.5}]", "2 is half speed"),
        ("hedged delays.events=[{ranks:[7],pause:1,steps:[9,9]}]", "the one after the last"),
        ("hedged delays.events=[{ranks:[7],pause:1,steps:9}]", "the one after the last"),
        ("hedged delays.seconds_per_row=-1", "greater than or equal to 0"),
        ("quickstart data.path=absent.npz", "There is no file"),
        ("quickstart data.rows=5000", "only 1438 training rows"),
        ("quickstart data.name=synthetic model.name=logistic", "do not look like classes"),
        ("quickstart output=.", "never overwritten"),
    ],
)
def test_bad_input_gets_one_short_message(arguments, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "manifest.json").write_text("{}")
    assert main(["train", *(word.replace(":", ": ") for word in arguments.split())]) == 2
    error = capsys.readouterr().err
    assert message in error
    assert error.count("\n") == 1
    assert [path.name for path in tmp_path.iterdir()] == ["manifest.json"]


def test_digits_are_scikit_learns():
    table, expected = builtin.digits(), load_digits()
    np.testing.assert_array_equal(table.features, expected.data)
    np.testing.assert_array_equal(table.labels, expected.target)


def test_synthetic_data_is_the_papers_linear_model():
    table = builtin.synthetic(5000, 10, seed=0, dtype=np.float64)
    noise = table.labels - table.features @ table.true_weights
    np.testing.assert_allclose([noise.std(), table.features.std()], 1, atol=0.03)


def test_two_classes_have_one_output_and_the_last_is_positive(tmp_path):
    np.savez(tmp_path / "a.npz", x=np.eye(4, 3), y=["yes", "no", "no", "no"])
    overrides = "model.name=logistic", "data.test_fraction=0", "data.standardize=false"
    workload = build_workload(quickstart(f"data.path={tmp_path}/a.npz", *overrides))
    assert workload.model.params.kernel.shape == (3, 1)
    np.testing.assert_array_equal(workload.data.train[1], [1, 0, 0, 0])
    losses = workload.model.loss_fn(workload.model.params, workload.data.train, training=True)
    np.testing.assert_allclose(losses, np.log(2))


def test_a_csv_file_reaches_the_model(tmp_path):
    (tmp_path / "a.csv").write_text("Kind;a\n4;1,5\n2;?\n2;3\n")
    reading = f"data.path={tmp_path}/a.csv", "data.label=kind", "data.missing=drop"
    workload = build_workload(quickstart(*reading, "data.test_fraction=0", "data.standardize=no"))
    assert [part.tolist() for part in workload.data.train] == [[[1.5], [3]], [1, 0]]
    assert "decimal comma" in workload.data.notes


def test_standardizing_uses_the_training_rows_alone(tmp_path):
    np.savez(
        tmp_path / "a.npz", x_train=[[1, 5], [3, 5]], y_train=[0, 1], x_test=[[6, 7]], y_test=[1]
    )
    data = build_workload(quickstart(f"data.path={tmp_path}/a.npz")).data
    np.testing.assert_array_equal(data.train[0], [[-1, 0], [1, 0]])
    np.testing.assert_array_equal(data.test[0], [[4, 2]])


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"a": [1]}, "has no x: it holds a"),
        ({"x": np.ones((3, 2)), "y": [0, 1]}, "one row of features for each label"),
        ({"x": [[1.0], [np.nan]], "y": [0, 1]}, "Row 1 of the training features"),
        ({"x": np.array([{}, {}]), "y": [0, 1]}, "never unpickled"),
    ],
)
def test_bad_archives(arrays, message, tmp_path, capsys):
    np.savez(tmp_path / "a.npz", **arrays)
    assert main(["train", "quickstart", f"data.path={tmp_path}/a.npz"]) == 2
    assert message in capsys.readouterr().err


def test_a_key_after_a_name_keeps_that_name():
    model = quickstart("model=mlp", "model.hidden=8").model
    assert (model.name, model.options) == ("mlp", {"hidden": 8})
