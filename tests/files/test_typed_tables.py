"""Parquet files, DataFrames and Arrow tables: read like CSV, with their names and types."""

import datetime
import gzip
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import crjax
from crjax.cli.data import show

DRINKS = {
    "size": [1.5, 2.25, -30],
    "colour": ["red", "blue", "red"],
    "kind": ["café", "tea", "tea"],
}
FEATURES, LABELS = [[1.5, 0, 1], [2.25, 1, 0], [-30, 0, 1]], ["café", "tea", "tea"]
DAYS = [datetime.date(2024, 1, day) for day in (1, 2, 1)]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table.parquet"


@pytest.fixture(params=["parquet", "pandas", "arrow"])
def load(request, path):
    def load(columns, **options):
        is_frame = isinstance(columns, pd.DataFrame)
        table = pa.Table.from_pandas(columns) if is_frame else pa.table(columns)
        if request.param == "pandas":
            return crjax.load_data(columns if is_frame else table.to_pandas(), **options)
        pq.write_table(table, path, row_group_size=2)
        return crjax.load_data(path if request.param == "parquet" else table, **options)

    return load


def with_label(values):
    return {"a": values, "y": [0, 1, 1]}


@pytest.mark.parametrize(
    "options",
    [{}, {"label": " COLOUR"}, {"label": 0}, {"ignore": ["colour"]}, {"categorical": "size"}],
)
def test_a_table_reads_as_its_csv(options, load, tmp_path):
    (csv := tmp_path / "table.csv").write_text(
        "size,colour,kind\n1.5,red,café\n2.25,blue,tea\n-30,red,tea", "utf-8"
    )
    table, twin = load(DRINKS, **options), crjax.load_data(csv, **options)
    assert table.features.tolist() == twin.features.tolist()
    assert table.labels.tolist() == twin.labels.tolist()
    assert (table.feature_names, table.notes[1:]) == (twin.feature_names, twin.notes[2:])


@pytest.mark.parametrize(
    ("values", "options", "features"),
    [
        (pa.array([1, 2, 255], pa.uint8()), {}, [[1], [2], [255]]),
        (np.array([0.5, 1, 2], np.float16), {}, [[0.5], [1], [2]]),
        ([True, False, True], {}, [[1], [0], [1]]),
        ([Decimal("0.1"), Decimal("1.15"), Decimal(3)], {}, [[0.1], [1.15], [3]]),
        (["1.5", " 2", "3e1"], {}, [[1.5], [2], [30]]),
        (["1,5", "1.200", "3"], {"decimal": "comma"}, [[1.5], [1200], [3]]),
        ([1.5, 1.2, 3], {"decimal": "comma"}, [[1.5], [1.2], [3]]),
        ([1, None, 3], {"missing": "fill"}, [[1], [2], [3]]),
        ([1, np.nan, 3], {"missing": "drop"}, [[1], [3]]),
        (["u", None, "NA"], {"missing": "fill"}, [[0, 1], [0, 0], [1, 0]]),
        (["NA", "NA", "EU"], {}, [[0, 1], [0, 1], [1, 0]]),
        (["?", "", "null"], {}, [[0, 1, 0], [1, 0, 0], [0, 0, 1]]),
        (["NA", "NA", "NA"], {}, [[1], [1], [1]]),
        (["1", "NA", "3"], {"missing": "fill"}, [[1], [2], [3]]),
        (["1", None, "3"], {"missing": "fill"}, [[1], [2], [3]]),
        ([1, np.nan, 3], {"categorical": "a", "missing": "drop"}, [[1, 0], [0, 1]]),
        (DAYS, {"categorical": "a"}, [[1, 0], [0, 1], [1, 0]]),
        ([[1, 2], [3, 4], [5, 6]], {}, [[1, 2], [3, 4], [5, 6]]),
        ([None, [3, 4], [5, 6]], {"missing": "fill"}, [[4, 5], [3, 4], [5, 6]]),
    ],
)
def test_each_type_of_column(values, options, features, load):
    assert load(with_label(values), **options).features.tolist() == features


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        (with_label([1, None, 3]), {}, r"row 1 \(from 0\), column 'a' is missing.*missing=drop"),
        (with_label([1, 2, np.inf]), {}, "row 2.*infinite"),
        (with_label(["1", "2", "oops"]), {}, "row 2.*'oops' is not a plain number"),
        (with_label(["1,200", "2", "3"]), {}, "row 0.*data.decimal"),
        (with_label(DAYS), {}, r"column 'a' holds date.*data.ignore=\[0\]"),
        (with_label([{"b": 1}] * 3), {}, "column 'a' holds struct"),
        (with_label([b"\0"] * 3), {}, "column 'a' holds binary"),
        (with_label([[1], [2], [3, 4]]), {}, "list of 2 in row 2.*one length"),
        (with_label([[1]] * 3), {"label": "a"}, "cannot be the label"),
        (with_label([1, 2, 3]), {"label": "z"}, "no such column"),
        (with_label([1, 2, 3]), {"separator": ";"}, "data.separator does not apply"),
        ({"a": [], "y": []}, {}, "no rows"),
        ({"y": [1]}, {}, "has 1 column"),
    ],
)
def test_what_cannot_be_used_is_refused_with_its_cause(columns, options, message, load):
    with pytest.raises(crjax.InputError, match=message):
        load(columns, **options)


def test_lists_are_named_by_position_among_one_hot_columns(load):
    table = load({"c": ["u", "v", "u"], "e": [[1, 2], [3, 4], [5, 6]], **with_label([7, 8, 9])})
    assert table.feature_names == ["c=u", "c=v", "e[0]", "e[1]", "a"]
    assert table.features.tolist() == [[1, 0, 1, 2, 7], [0, 1, 3, 4, 8], [1, 0, 5, 6, 9]]


@pytest.mark.parametrize("name", [None, "id"])
def test_the_index_of_pandas_is_left_out(name, load):
    table = load(pd.DataFrame(DRINKS, index=pd.Index([7, 3, 4], name=name)))
    assert (table.features.tolist(), table.labels.tolist()) == (FEATURES, LABELS)
    assert ("index 'id' left out" in table.notes) == bool(name)


def test_a_category_of_numbers_is_one_hot_unless_it_is_the_label(load):
    table = load(pd.DataFrame(with_label([10, 30, 10])).astype("category"))
    assert (table.feature_names, table.labels.tolist()) == (["a=10", "a=30"], [0, 1, 1])


def test_blocks_join_up(load, monkeypatch):
    monkeypatch.setattr("crjax.files.tabular.typed_tables._BLOCK_CELLS", 1)
    rows = range(50)
    table = load({"a": list(rows), "b": ["vu"[i // 40] for i in rows], "y": list(rows)})
    assert table.features.tolist() == [[i, i >= 40, i < 40] for i in rows]


def test_a_column_of_mixed_objects_is_named_and_can_be_ignored():
    frame = pd.DataFrame({"odd": [1, "u", 2.5], **DRINKS})
    with pytest.raises(crjax.InputError, match=r"column 'odd' cannot be read.*data\.ignore"):
        crjax.load_data(frame)
    assert crjax.load_data(frame, ignore="odd").features.tolist() == FEATURES


@pytest.mark.parametrize("thing", [None, np.ones((2, 2)), DRINKS, pd.Series([1, 2])])
def test_what_is_no_table_is_refused(thing):
    with pytest.raises(crjax.InputError, match="Give a file's path, a DataFrame"):
        crjax.load_data(thing)


def test_parquet_is_recognized_by_its_content(path):
    pq.write_table(pa.table(DRINKS), path)
    whole = path.read_bytes()
    path.write_bytes(gzip.compress(whole))
    assert crjax.load_data(path).features.tolist() == FEATURES
    path.write_bytes(whole[:-20])
    with pytest.raises(crjax.InputError, match=r"cannot be read as Parquet.*Copy it again"):
        crjax.load_data(path)
    path.write_text("PAR1,PAR2,y\n1,2,0\n3,4,1\n")
    assert crjax.load_data(path).feature_names == ["PAR1", "PAR2"]


def test_the_command_shows_a_parquet_file(path, capsys):
    pq.write_table(pa.table(DRINKS), path)
    show(str(path), "colour", ["ignore=[kind]"])
    printed = capsys.readouterr().out
    assert "Parquet; label: column 'colour'; column 'kind' ignored" in printed
    assert "blue (1), red (2)" in printed


def test_pyarrow_is_imported_only_to_read_a_table():
    code = (
        "import sys, crjax.cli.config.workload; assert not {'pyarrow', 'pandas'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
