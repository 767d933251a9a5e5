"""A config's Parquet folders, and its validation and test data with columns in another order."""

import numpy as np
import pandas as pd
import pytest
from processes import CRJAX, metrics, run

import crjax
from crjax.cli.config.loading import dump_config, load_config
from crjax.cli.config.rows import load_rows
from crjax.cli.main import main
from crjax.rows.batches import take
from crjax.rows.source import source_of

X = np.random.default_rng(0).normal(size=(220, 2))
FRAME = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "label": (X[:, 0] > 0).astype(int)})
SPLITS = {"train": FRAME[:160], "test": FRAME[160:200], "validation": FRAME[200:]}
JOB = "model: logistic\ndtype: float64\nsteps: 4\nscheme: {fanout: 2, depth: 1}\n"
RETURNED = []


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "job.yaml").write_text(JOB + "data: {path: set}\n")
    (tmp_path / "set").mkdir()
    return tmp_path


@pytest.fixture
def load(home):
    return lambda *overrides: load_rows(load_config(home / "job.yaml", overrides))


@pytest.fixture
def load_returned(load):
    def load_returned(value):
        RETURNED[:] = [value]
        return load("data.path=null", f"data.name={__name__}:returned")

    return load_returned


def returned():
    return RETURNED[0]


def write_splits(*names):
    for name in names:
        columns = ["a", "b", "label"] if name == "train" else ["label", "b", "a"]
        SPLITS[name][columns].to_parquet(f"set/{name}-00000-of-00001.parquet")


def rows_of(examples):
    return np.column_stack(take(examples, slice(None))).tolist()


@pytest.mark.parametrize("manner", [[], ["data.missing=drop"]], ids=["row by row", "in memory"])
@pytest.mark.parametrize(
    ("validation", "split"),
    [
        ("true", "validation"),
        ("test", "test"),
        ("{split: dev}", "validation"),
        ("set", "validation"),
        ("set/test-00000-of-00001.parquet", "test"),
    ],
)
def test_each_split_has_its_use(validation, split, manner, load):
    write_splits(*SPLITS)
    data = load(f"validation={validation}", *manner)
    assert (source_of(data.train) is None) == bool(manner)
    for found, name in (data.train, "train"), (data.test, "test"), (data.validation, split):
        assert rows_of(found) == SPLITS[name].to_numpy().tolist()


def test_without_a_validation_split_true_means_the_test_split(load):
    write_splits("train", "test")
    assert len(load("validation=true").validation[0]) == 40
    with pytest.raises(crjax.InputError, match="no split 'validation'"):
        load("validation.split=validation")


def test_a_named_split_survives_saving_the_config(home):
    config = load_config(home / "job.yaml", ["validation=test"])
    (home / "saved.yaml").write_text(dump_config(config))
    assert load_config(home / "saved.yaml") == config


def test_every_partition_of_the_label_is_a_class(load, monkeypatch):
    monkeypatch.setattr("crjax.cli.config.streamed._LABEL_BLOCK_ROWS", 1)
    frame = FRAME.assign(label=["cat"] * 100 + ["dog"] + ["eel"] * 119)
    frame.to_parquet("set", partition_cols=["label"])
    data = load()
    assert data.classes.tolist() == ["cat", "dog", "eel"]
    assert rows_of(data.train)[100] == [*X[100], 1]


@pytest.mark.parametrize(
    ("values", "overrides"),
    [
        (["NA", "EU", "NA", "EU"], []),
        (pd.Categorical([10, 30, 10, 20]), []),
        ([10, 30, 10, 20], ["data.categorical=c"]),
        ([1.0, None, 3.0, 4.0], ["data.missing=drop"]),
        ([1.0, None, 3.0, 4.0], ["data.missing=fill"]),
        (["1.5", "2", "3", "4"], []),
        ([1, 2, 3, 4], ["data.standardize=true"]),
        ([1, 2, 3, 4], ["data.label=C", "data.ignore=[-1]"]),
    ],
)
def test_a_folder_reads_as_one_file(values, overrides, load):
    frame = pd.DataFrame({"a": X[:4, 0], "c": values, "y": [0, 1, 1, 0]})
    frame.to_parquet("one.parquet")
    frame[:2].to_parquet("set/0.parquet")
    frame[2:].to_parquet("set/1.parquet")
    twin = load("data.path=one.parquet", *overrides)
    assert rows_of(load(*overrides).train) == rows_of(twin.train)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_validation_file_is_matched_by_name(suffix, load):
    def load_with(columns):
        for name, table in ("a", training), ("b", columns):
            getattr(pd.DataFrame(table), f"to_{suffix}")(f"{name}.{suffix}", index=False)
        return load(f"data.path=a.{suffix}", "data.ignore=[0]", f"validation=b.{suffix}")

    training = {"id": [7, 3], "a": [1.5, 2.5], "c": ["u", "v"], "y": [0, 1]}
    held_out = {"y": [1, 0], "c": ["v", "v"], "a": [3.5, 4.5]}
    assert rows_of(load_with(held_out).validation) == [[3.5, 0, 1, 1], [4.5, 0, 1, 0]]
    with pytest.raises(crjax.InputError, match="has c=w, a value that no training row has"):
        load_with(held_out | {"c": ["v", "w"]})
    with pytest.raises(crjax.InputError, match="lacks 'y' and also has 'z'"):
        load_with({"a": [1.5, 2.5], "c": ["u", "v"], "z": [0, 1]})


def test_a_validation_folder_with_other_names_is_refused(load):
    write_splits("train")
    FRAME.rename(columns={"b": "c"}).to_parquet("other.parquet")
    with pytest.raises(crjax.InputError, match="lacks 'b' and also has 'c'"):
        load("validation=other.parquet")


def test_a_functions_tables_are_matched_by_name(load_returned):
    x, y = pd.DataFrame({"a": [1.5, 2.5], "b": [True, False]}), pd.Series([0, 1])
    data = load_returned((x, y, x[["b", "a"]], y))
    assert rows_of(data.train) == rows_of(data.test) == [[1.5, 1, 0], [2.5, 0, 1]]
    sources = [crjax.Source([{name: 1.0, "y": y} for y in (0, 1)]) for name in "ab"]
    with pytest.raises(crjax.InputError, match="lacks 'a' and also has 'b'"):
        load_returned(sources)


def test_a_functions_masked_array_is_refused(load_returned):
    with pytest.raises(crjax.InputError, match="function's x is a masked array"):
        load_returned((np.ma.masked_less(X, 0), FRAME["label"]))


@pytest.mark.slow
def test_splits_and_partitions_on_real_ranks(home):
    for name, frame in SPLITS.items():
        frame.to_parquet(home / "elsewhere" / name, partition_cols=["label"])
        (home / "set" / name).symlink_to(home / "elsewhere" / name)
    run([*CRJAX, "train", "job.yaml", "output=real", "validation=true"], cwd=home)
    parts = {name: (x[["a", "b"]], x["label"]) for name, x in SPLITS.items()}
    (x, y), (x_test, y_test) = parts["train"], parts["test"]
    np.savez("all.npz", x_train=x, y_train=y, x_test=x_test, y_test=y_test)
    np.savez("held.npz", x=parts["validation"][0], y=parts["validation"][1])
    twin = ["data.path=all.npz", "validation=held.npz", "output=twin"]
    assert main(["simulate", "job.yaml", *twin]) == 0
    for key in "loss", "validation_loss", "test_accuracy":
        assert metrics("real")[-1][key] == pytest.approx(metrics("twin")[-1][key], 1e-9)


def test_no_classes_means_regression(tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n" + "".join(f"{i},{i % 3}\n" for i in range(9)))
    (tmp_path / "job.yaml").write_text("data: {path: a.csv, classes: 0}\nmodel: mlp")
    rows = load_rows(load_config(tmp_path / "job.yaml", []))
    assert rows.classes is None and rows.train[1].dtype == np.float32
    with pytest.raises(crjax.InputError, match="logistic model needs classes"):
        load_rows(load_config(tmp_path / "job.yaml", ["model=logistic"]))
