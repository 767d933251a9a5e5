"""Parquet folders: splits, partitions, links, and files that differ from one another."""

import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import crjax
from crjax.cli.data import show
from crjax.rows.opening import open_store


def write(path, columns, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path, **options)


def write_numbered(folder, names):
    """One row in each file, which holds the file's place in `names`."""
    for number, name in enumerate(names.split()):
        write(folder / f"{name}.parquet", {"a": [number], "y": [0]})


def read(folder, **options):
    """All rows, as a `Source` gives them to a loss."""
    source = crjax.Source(folder, **options)
    leaves = source.read(np.arange(len(source)))
    return {name: leaves[column.index].tolist() for name, column in source.as_columns().items()}


@pytest.mark.parametrize(
    ("names", "splits"),
    [
        ("train-00000-of-00001 test-00000-of-00001", {None: [0], "test": [1], "all": [1, 0]}),
        (
            "data/train-00000-of-00002-1a data/train-00001-of-00002 data/dev-00000-of-00001",
            {None: [0, 1], "train": [0, 1], "validation": [2], "dev": [2]},
        ),
        ("train/0000 train/0001 val/0000 extra/0000", {None: [0, 1], "val": [2], "extra": [3]}),
        ("en/train/0 fr/train/0 en/test/0 fr/test/0", {None: [0, 1], "test": [2, 3]}),
        ("training_data/train training_data/test", {None: [0], "test": [1]}),
        ("blood_test_train blood_test_test", {None: [0], "test": [1]}),
        ("Train_1 Train_2 Test1", {None: [0, 1], "test": [2]}),
        ("split=train/0 split=test/0", {None: [0], "test": [1]}),
        ("train-00000-of-00001 unsupervised-00000-of-00001", {None: [0], "unsupervised": [1]}),
        ("train_sft-00000-of-00001 test_sft-00000-of-00001", {None: [0], "test_sft": [1]}),
        ("test-00000-of-00002 test-00001-of-00002", {None: [0, 1], "test": [0, 1]}),
        ("cats-00000-of-00001 contest latest part-9 part-10", {None: [0, 1, 2, 3, 4]}),
    ],
)
def test_splits_are_found_by_name(names, splits, tmp_path):
    write_numbered(tmp_path, names)
    for split, rows in splits.items():
        assert read(tmp_path, split=split) == {"a": rows, "y": [0] * len(rows)}


@pytest.mark.parametrize(
    ("names", "split", "message"),
    [
        ("train test", "tset", "no split 'tset'. Did you mean test"),
        ("part-0 part-1", "test", "no split 'test'"),
        ("data test", None, "not clear which to train on"),
        ("bus car train", None, "not clear which to train on"),
        ("train_a-00000-of-00001 train_b-00000-of-00001 test", None, "train_a, train_b"),
    ],
)
def test_an_unclear_split_is_refused(names, split, message, tmp_path):
    write_numbered(tmp_path, names)
    with pytest.raises(crjax.InputError, match=message):
        crjax.Source(tmp_path, split=split)


def test_only_a_parquet_folder_has_splits(tmp_path):
    np.save(tmp_path / "x.npy", np.ones(2))
    for rows in tmp_path, [1, 2]:
        with pytest.raises(crjax.InputError, match="Parquet folder"):
            crjax.Source(rows, split="test")


def test_the_test_split_gets_the_training_features(tmp_path):
    write(tmp_path / "train.parquet", {"a": [1, 2], "c": ["u", "v"], "y": [0, 1]})
    write(tmp_path / "test.parquet", {"y": [1], "c": ["v"], "a": [3]})
    table = crjax.load_data(tmp_path)
    assert table.features.tolist() == [[1, 1, 0], [2, 0, 1]]
    assert (table.test_features.tolist(), table.test_labels.tolist()) == ([[3, 0, 1]], [1])
    write(tmp_path / "test.parquet", {"y": [1], "c": ["w"], "a": [3]})
    with pytest.raises(crjax.InputError, match=r"split test\) has c=w.*missing=fill"):
        crjax.load_data(tmp_path)
    table = crjax.load_data(tmp_path, missing="fill")
    assert table.test_features.tolist() == [[3, 0, 0]] and "c=w" in table.notes[-1]


@pytest.mark.parametrize("labels", [{}, {"y": [-1, -1]}, {"y": [None, None]}])
def test_a_test_split_without_labels_is_not_used(labels, tmp_path):
    write(tmp_path / "train.parquet", {"a": [1, 2], "y": [0, 1]})
    write(tmp_path / "test.parquet", {"a": [3, 4], **labels})
    table = crjax.load_data(tmp_path)
    assert table.test_features is None
    assert "split test has no labels, so it is not tested on" in table.notes


@pytest.mark.parametrize("values", [[2, 10], [0.5, 2.0], [False, True], ["NA", "a/b c=%"]])
@pytest.mark.parametrize("order", ["a p y", "a y p"])
def test_a_partitioned_frame_reads_as_the_frame(order, values, tmp_path):
    frame = pd.DataFrame({"a": [1.5, 2.5], "p": values, "y": [3, 4]})[order.split()]
    frame.to_parquet(tmp_path, partition_cols=["p"])
    table, twin = crjax.load_data(tmp_path), crjax.load_data(frame)
    assert table.feature_names == twin.feature_names
    assert table.features.tolist() == twin.features.tolist()
    assert table.labels.tolist() == twin.labels.tolist()
    if not isinstance(values[0], str):
        assert read(tmp_path) == frame.to_dict("list")


def test_a_partition_named_label_is_the_label(tmp_path):
    frame = pd.DataFrame({"label": [0, 1], "a": [5, 6], "b": [7, 8]})
    frame.to_parquet(tmp_path, partition_cols=["label"])
    assert crjax.load_data(tmp_path).labels.tolist() == [0, 1]


def test_partitions_without_pandas_metadata(tmp_path):
    write(tmp_path / "_year=2024/env=test/0.parquet", {"a": [1], "b": [2]})
    write(tmp_path / "_year=__HIVE_DEFAULT_PARTITION__/env=dev/0.parquet", {"a": [3], "b": [4]})
    with pytest.raises(crjax.InputError, match=r"no last column.*data\.label=b"):
        crjax.load_data(tmp_path)
    with pytest.raises(crjax.InputError, match="column '_year' is missing"):
        crjax.load_data(tmp_path, "b")
    table = crjax.load_data(tmp_path, "b", missing="fill")
    assert table.feature_names == ["a", "_year", "env=dev", "env=test"]
    assert table.features.tolist() == [[1, 2024, 0, 1], [3, 2024, 1, 0]]


def test_a_leftover_index_is_left_out(tmp_path):
    write(file := tmp_path / "0.parquet", {"a": [1], "y": [2], "__index_level_0__": [3]})
    write(tmp_path / "1.parquet", {"a": [4], "y": [5]})
    assert "index column '__index_level_0__' left out" in crjax.load_data(file).notes
    for options in {}, {"ignore": -1}, {"ignore": "__index_level_0__"}, {"label": -2}:
        table = crjax.load_data(file, **options)
        assert (table.features.tolist(), table.labels.tolist()) == ([[1]], [2])
    assert crjax.load_data(tmp_path).labels.tolist() == [2, 5]
    assert read(tmp_path) == {"a": [1, 4], "y": [2, 5]}


@pytest.mark.parametrize("suffix", [".parquet", ".npy"])
def test_linked_folders_are_read_once(suffix, tmp_path):
    for number, name in enumerate(["data/a1/0", "elsewhere/0", "unrelated/0"]):
        (file := tmp_path / (name + suffix)).parent.mkdir(parents=True)
        np.save(file, [number]) if suffix == ".npy" else write(file, {"a": [number]})
    links = {"data/a2": "elsewhere", "data/a0": "data/a1", "data/a1/up": ".", "elsewhere/b": "data"}
    for link, target in links.items():
        (tmp_path / link).symlink_to(tmp_path / target)
    source = crjax.Source(tmp_path / "data")
    assert np.concatenate(source.read(np.arange(len(source)))).tolist() == [0, 1]
    (tmp_path / "data/3").symlink_to(tmp_path / "unmounted")
    with pytest.raises(crjax.InputError, match=r"data/3 is a symbolic link.*cannot be reached"):
        open_store(tmp_path / "data")


def test_files_are_matched_by_column_name(tmp_path):
    write(tmp_path / "0.parquet", {"a": [1], "b": [2], "y": [3]})
    write(tmp_path / "1.parquet", {"y": [6], "b": [5], "a": [4]})
    assert crjax.load_data(tmp_path).features.tolist() == [[1, 2], [4, 5]]
    assert read(tmp_path) == {"a": [1, 4], "b": [2, 5], "y": [3, 6]}


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ({"y": [1]}, r"1\.parquet has no column 'a'"),
        ({"a": [1], "b": [1], "y": [1]}, r"0\.parquet has no column 'b'"),
        ({"a": ["u"], "y": [1]}, r"'a' holds string in .*1\.parquet, and int64"),
        ({"a": [None], "y": [1]}, "column 'a' is missing.*missing=drop"),
    ],
)
@pytest.mark.parametrize("reader", [crjax.load_data, read])
def test_files_that_disagree_are_refused(reader, second, message, tmp_path):
    write(tmp_path / "0.parquet", {"a": [1], "y": [0]})
    write(tmp_path / "1.parquet", second)
    with pytest.raises(crjax.InputError, match=message):
        reader(tmp_path)


@pytest.mark.parametrize(("later", "dtype"), [(2.5, "float64"), (300, "int64")])
def test_a_column_gets_a_type_that_holds_every_file(later, dtype, tmp_path):
    for number, values in enumerate([np.int8([1]), [later], np.int8([3, 4, 5])]):
        write(tmp_path / f"{number}.parquet", {"a": values})
    assert read(tmp_path) == {"a": [1, later, 3, 4, 5]}
    assert crjax.Source(tmp_path).sample[0].dtype == dtype


@pytest.mark.parametrize("reader", [crjax.load_data, read])
@pytest.mark.parametrize("name", ["", "0.parquet"])
def test_page_checksums_are_verified(name, reader, tmp_path):
    options = {"compression": "none", "write_page_checksum": True, "write_statistics": False}
    write(file := tmp_path / "0.parquet", {"a": [1.5, 2.5], "y": [0, 1]}, **options)
    file.write_bytes(file.read_bytes().replace(np.float64(2.5).tobytes(), bytes(8)))
    with pytest.raises(crjax.InputError, match=r"0\.parquet cannot be read.*checksum"):
        reader(tmp_path / name)


def test_names_may_have_dots_but_not_repeat(tmp_path):
    pq.write_table(pa.table([[1], [2], [3]], ["a.b", ".c", "y"]), file := tmp_path / "0.parquet")
    assert crjax.load_data(file).features.tolist() == [[1, 2]]
    pq.write_table(pa.table([[1], [2], [3]], ["a", "a", "y"]), file)
    with pytest.raises(crjax.InputError, match="two columns of one name"):
        crjax.load_data(file)


def test_text_may_be_a_category_in_only_some_files(tmp_path):
    write(tmp_path / "0.parquet", {"a": pa.array(["u"]).dictionary_encode(), "y": [0]})
    write(tmp_path / "1.parquet", {"a": pa.array(["v"], pa.large_string()), "y": [1]})
    assert crjax.load_data(tmp_path).features.tolist() == [[1, 0], [0, 1]]


def test_a_store_is_pickled_without_its_rows(tmp_path):
    frame = pd.DataFrame({"a": np.arange(20_000.0), "y": np.arange(20_000) % 2})
    frame.to_parquet(tmp_path, partition_cols=["y"])
    store, rows = open_store(tmp_path), np.array([1, 10_001])
    store.read(rows)
    pickled = pickle.dumps(store)
    assert len(pickled) < 5000
    found = pickle.loads(pickled).read(rows)
    assert (found["a"].tolist(), found["y"].tolist()) == ([2, 3], [0, 1])


def test_the_command_shows_a_folder(tmp_path, capsys):
    def shown(folder, *overrides):
        show(str(tmp_path / folder), None, list(overrides))
        return {line[:10].strip(): line[10:] for line in capsys.readouterr().out.splitlines()}

    for name, rows in ("train", 160), ("test", 40):
        columns = {"a": np.arange(rows), "label": np.arange(rows) % 2}
        write(tmp_path / f"parquet/{name}-00000-of-00001.parquet", columns)
    for overrides, manner in ([], "row by row"), (["missing=drop"], "in memory"):
        facts = shown("parquet", *overrides)
        assert facts["read as"].startswith(manner) and "test for testing" in facts["read as"]
        assert (facts["rows"], facts["test rows"], facts["names"]) == ("160", "40", "a")
        assert (facts["features"], facts["labels"]) == ("1, from 0 to 159", "0 (80), 1 (80)")
    np.save(tmp_path / "x.npy", np.ones((5000, 2, 3)))
    np.save(tmp_path / "y.npy", np.zeros(5000, int))
    (tmp_path / "parquet").rename(tmp_path / ".hidden")
    facts = shown("")
    assert (facts["rows"], facts["features"]) == ("5000", "2 x 3, from 1 to 1")
    assert "4096 rows" in facts["sample"]
