"""Beyond the rows that show a file's layout, cells and faults read as in the first rows."""

import numpy as np
import pytest

import crjax

ROWS = 300


@pytest.fixture(params=[1, 100, 10**6], ids="{} cells a block".format)
def load(request, tmp_path, monkeypatch):
    monkeypatch.setattr("crjax.files.tabular.csv_reader._BLOCK_CELLS", request.param)

    def load(ending, row="1,2,u\n", names="aby", **options):
        header = row.translate(str.maketrans("12u", names))
        (tmp_path / "file").write_bytes((header + row * ROWS + ending).encode())
        return crjax.load_data(tmp_path / "file", **options)

    return load


@pytest.mark.parametrize(
    ("ending", "features", "label"),
    [
        ("+3,.5e1,v", [3, 5], "v"),
        (' 3 , "4" , v\n', [3, 4], "v"),
        ('"1,250.75",−4,v\n', [1250.75, -4], "v"),
        ("n/A,#N/A,v\n", [1, 2], "v"),
        ("\n,,\n \n3,4,v,\n\x1a", [3, 4], "v"),
        ("3,4,v\r\n", [3, 4], "v"),
        ("\ufeff3,4,thé\n", [3, 4], "thé"),
        ('3,4,5" disk\n', [3, 4], '5" disk'),
        ('3, 4, "v, ""w"""\n', [3, 4], 'v, "w"'),
        ('3,4,"v\nw",\n', [3, 4], "v\nw"),
        ('3,4,"v,""w"""\n', [3, 4], 'v,"w"'),
        ('3,4,"' + "v\n" * 400 + 'w"\n', [3, 4], "v\n" * 400 + "w"),
    ],
    ids=lambda value: ascii(value)[:20],
)
def test_a_late_row(ending, features, label, load):
    table = load(ending, missing="fill")
    assert table.features.tolist() == [[1, 2]] * ROWS + [features]
    assert table.labels.tolist() == ["u"] * ROWS + [label]


@pytest.mark.parametrize(
    ("ending", "message"),
    [
        ("3,4\n", "line 302.*2 cells"),
        ("3,4,v,5\n", "line 302.*4 cells"),
        ("a,b,y\n", "line 302 repeats the header"),
        ("NA,NA,NA\n", "line 302, column 'y' is missing"),
        ("1e999,4,v\n", "line 302.*'1e999' is infinite"),
        ("nan(1),4,v\n", r"line 302.*'nan\(1\)' is not a plain number"),
        ("0x10,4,v\n", "line 302.*'0x10' is not a plain number"),
        ('"3"4,4,v\n', "line 302.*quotes"),
        ('3,4,"v\n' + "3,4,v\n" * 99, "line 302.*quotes"),
        ('3,4,"v\nw"\n\n3,oops,v\n', "line 305, column 'b'"),
        ('3,4,"v\nw",\n3,4\n', "line 304.*2 cells"),
        ("3,4," + "v" * 200_000, "line 302.*over 131,072 characters"),
    ],
    ids=lambda value: ascii(value)[:20],
)
def test_a_late_fault_is_named_with_its_line(ending, message, load):
    with pytest.raises(crjax.InputError, match=message):
        load(ending)


def test_any_space_at_the_ends_of_a_line_is_no_cell(load):
    table = load("\f \f \f\n 3 \t4  v \n", row="1 2 u\n")
    assert table.features.tolist() == [[1, 2]] * ROWS + [[3, 4]]


def test_a_word_is_the_same_beside_an_irregular_row(load):
    word = '3,4,"6"" , long"\n'
    assert len(set(load(word + "1,2,u\n" * ROWS + word + "1,2,u,\n").labels)) == 2


def test_a_header_of_numbers_that_comes_again(load):
    with pytest.raises(crjax.InputError, match="line 302 repeats the header"):
        load("4,5,6\n", names="456", header=True)


def test_an_overlong_line(load, monkeypatch):
    monkeypatch.setattr("crjax.files.limits.MAX_LINE_LENGTH", 500)
    with pytest.raises(crjax.InputError, match="line 302 has over 500 characters"):
        load("3,4," + "v" * 600 + "\n")


def test_numbers_are_exact_and_gaps_get_the_median(load):
    values = np.random.default_rng(0).standard_normal((999, 2)) * 1e5 + 1e5
    values[::7, 0] = values[::4, 1] = np.nan
    table = load("".join(f"{a!r},{b!r},v\n" for a, b in values.tolist()), missing="fill")
    medians = np.nanmedian(np.vstack([[[1, 2]] * ROWS, values]), axis=0)
    np.testing.assert_array_equal(
        table.features[ROWS:], np.where(values == values, values, medians)
    )
