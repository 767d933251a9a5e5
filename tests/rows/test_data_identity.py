"""Data is identified by its files, or by a sample of its rows."""

import numpy as np
import pytest

import crjax
from crjax.rows import identity as data_identity
from crjax.rows.identity import DataIdentity


def columns(rows):
    return crjax.Source(rows).as_columns()


@pytest.fixture
def folder(tmp_path):
    for index in range(4):
        np.save(tmp_path / f"x-{index}.npy", np.full(300_000, index, np.float64))
    return tmp_path


def change(path, rows):
    array = np.load(path)
    array[rows] += 1
    np.save(path, array)


@pytest.mark.parametrize("row", [0, 123_456, 299_999])
def test_one_changed_value_in_one_file_is_found(folder, row):
    identity = DataIdentity.of(columns(folder))
    change(folder / "x-1.npy", [])
    assert identity.difference(columns(folder)) is None
    change(folder / "x-2.npy", row)
    assert identity.difference(columns(folder)) == f"the file {folder / 'x-2.npy'}"


def test_beyond_the_limit_parts_from_all_over_each_file_are_hashed(folder, monkeypatch):
    monkeypatch.setattr(data_identity, "HASHED_BYTES", 1 << 20)
    identity = DataIdentity.of(columns(folder))
    change(folder / "x-0.npy", 10_000)
    assert identity.difference(columns(folder)) is None  # which shows that it was not read whole
    change(folder / "x-3.npy", slice(140_000, 165_000))
    assert identity.difference(columns(folder)).endswith("x-3.npy")


def test_rows_may_differ_only_in_the_last_digits_of_floats():
    x = np.random.default_rng(0).normal(size=(5000, 50)).astype(np.float32)
    x[:, 7], labels = np.nan, np.arange(5000) + 10**12
    identity = DataIdentity.of((x, labels))
    assert identity.difference((np.nextafter(x, np.float32(9)), labels)) is None
    assert identity.difference((x * np.float32(1.0001), labels)).startswith("row")
    assert identity.difference((x, labels + (labels % 100 == 0))).startswith("row")
    assert identity.difference((np.nan_to_num(x), labels)).startswith("row")
    assert identity.difference((x[1:], labels[1:])).startswith("the shape")


def test_a_source_with_a_few_random_reads_is_refused():
    chance = np.random.default_rng(0)

    class Rows(list):
        def __getitem__(self, row):
            return chance.random() if row not in (0, 5000, 9999) and chance.random() < 0.05 else 1.0

    source = crjax.Source(Rows(range(10_000)))
    f = crjax.coded_value_and_grad(lambda w, x: w * x, source, crjax.CodedReduce())
    with pytest.raises(crjax.InputError, match=r"when row \d+ is read again.*`keys`"):
        f(1.0)
