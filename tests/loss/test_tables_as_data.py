"""Tables, masked arrays and iterators as `data` or `validation`."""

import jax
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import crjax
from crjax.rows.batches import as_rows, matching_columns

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


def gradient(loss_fn, data):
    coded = crjax.coded_value_and_grad(loss_fn, data, crjax.MasterWorker(1), check_loss=False)
    return coded(1.0)[1]


@pytest.mark.parametrize(
    "column_b",
    [
        lambda table: table[:, 1],
        lambda table: table.copy()[:, 1],
        lambda table: table["b"],
        lambda table: table.copy()["b"],
        lambda table: table.get("b"),
        lambda table: table.pop("b"),
        lambda table: list(table.values())[1],
        lambda table: [table[name] for name in table][1],
        lambda table: table["b" if "b" in table else "a"],
        lambda table: (lambda a, b, c: b)(**table),
        jax.jit(lambda table: table["b"]),
        jax.vmap(lambda row: row["b"]),
    ],
)
def test_a_table_comes_in_the_form_that_the_loss_asks_for(column_b):
    def loss_fn(w, batch):
        return w * column_b(batch[0]) * batch[1]

    assert gradient(loss_fn, (pd.DataFrame(COLUMNS), np.ones(2))) == pytest.approx(3.5)


def test_the_words_of_an_error_do_not_decide_the_form():
    def translating(w, table):
        try:
            return w * table["b"]
        except Exception:
            raise RuntimeError("Spalte fehlt") from None

    def misleading(w, table):
        raise RuntimeError(f"string indexing of {table.ndim} axes")

    assert gradient(translating, pd.DataFrame(COLUMNS)) == pytest.approx(3.5)
    with pytest.raises(RuntimeError, match="of 2 axes"):
        gradient(misleading, pd.DataFrame(COLUMNS))


@pytest.mark.parametrize(
    ("loss_fn", "error", "message"),
    [
        (lambda w, table: w * table["d"], KeyError, "'d'"),
        (lambda w, table: w * table["a"] @ np.ones(7), TypeError, r"\(2,\) and \(7,\)"),
        (lambda w, table: w * table[:, 1:] @ np.ones(7), TypeError, r"\(2,\) and \(7,\)"),
    ],
)
def test_a_mistake_in_the_loss_shows_in_the_form_that_it_asks_for(loss_fn, error, message):
    with pytest.raises(error, match=message):
        gradient(loss_fn, pd.DataFrame(COLUMNS))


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
