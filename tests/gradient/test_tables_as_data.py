"""Tables, masked arrays and iterators as `data` or `validation`."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import crjax
from crjax.gradient.dataset import as_rows, matching_columns

COLUMNS = {"a": [1.0, 2.0], "b": [3.0, 4.0], "c": [5.0, 6.0]}
MATRIX = [[1, 3, 5], [2, 4, 6]]
KINDS = [pd.DataFrame, pa.table, pa.record_batch]


@pytest.mark.parametrize("training", KINDS[:2])
@pytest.mark.parametrize("kind", KINDS)
def test_validation_columns_are_matched_by_name(kind, training):
    shuffled, labels = kind({name: COLUMNS[name] for name in "cab"}), np.arange(2)
    matched = matching_columns((shuffled, labels), (training(COLUMNS), labels))
    assert as_rows(matched)[0][0].tolist() == MATRIX
    by_name = as_rows(matched, by_name=True)[0][0]
    assert {name: column.tolist() for name, column in by_name.items()} == COLUMNS


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ("abd", r"validation\['x'\] .* lacks 'c' and also has 'd'"),
        ("ba", r"lacks 'c'\."),
        ("cbaa", "occurs twice"),
    ],
)
def test_other_validation_columns_are_refused(names, message):
    other = pd.DataFrame(np.ones((2, len(names))), columns=list(names))
    with pytest.raises(crjax.InputError, match=message):
        matching_columns({"x": other}, {"x": pd.DataFrame(COLUMNS)})


def test_only_two_tables_are_matched():
    frame, array = pd.DataFrame(COLUMNS), np.ones((2, 3))
    assert matching_columns(frame, array) is frame
    assert matching_columns(array, frame) is array


@pytest.mark.parametrize("nullable", [False, True])
def test_numbers_beside_booleans_are_a_matrix(nullable):
    frame = pd.get_dummies(pd.DataFrame({"size": [1.5, 2.5, 5.0], "kind": ["u", "v", "u"]}))
    frame = frame.convert_dtypes() if nullable else frame
    scheme = crjax.MasterWorker(1)
    f = crjax.coded_value_and_grad(lambda w, batch: batch @ w, frame, scheme)
    np.testing.assert_allclose(f(np.ones(3, np.float32))[1], [3, 2 / 3, 1 / 3], 1e-6)
    f = crjax.coded_value_and_grad(lambda w, batch: w * batch["size"], frame, scheme)
    assert f(1.0)[1] == pytest.approx(3)


def test_a_missing_value_of_a_nullable_column_is_nan_or_refused():
    frame = pd.DataFrame({"a": pd.array([1, None], "Int64"), "b": [True, False]})
    np.testing.assert_array_equal(as_rows(frame)[0], [[1, 1], [np.nan, 0]])
    with pytest.raises(crjax.InputError, match=r"data\['a'\].*missing"):
        as_rows(frame.astype("boolean"), by_name=True)


def test_masked_values_are_refused():
    masked = np.ma.masked_equal([1.0, -999.0], -999)
    with pytest.raises(crjax.InputError, match=r"data\['x'\] is a masked array.*filled"):
        as_rows({"x": masked, "y": np.ones(2)})
    assert as_rows(np.ma.masked_equal([1.0, 2.0], -999))[0].tolist() == [1, 2]


class Loader:
    def __len__(self):
        return 1

    def __iter__(self):
        yield np.ones(2)


@pytest.mark.parametrize("name", ["data", "validation"])
@pytest.mark.parametrize("batches", [iter(Loader()), Loader(), zip([1], [2], strict=True)])
def test_an_iterator_of_batches_is_refused_with_the_right_call(batches, name):
    with pytest.raises(crjax.InputError, match=f"^{name} .*iterator of batches.*batch_size=32"):
        as_rows(batches, name=name)
