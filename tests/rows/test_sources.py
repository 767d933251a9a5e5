"""`Source`: rows that are read when a step needs them, here and on real ranks."""

import time
import tracemalloc

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from references import full_batch, relative_error
from sources import MAKERS, X, Y

import crjax
from crjax.coding.allocation import RowRange, Shard
from crjax.rows.sampler import Sampler
from crjax.rows.supply import ReadAhead

W, TREE = np.ones(3, np.float32), crjax.HedgedReduce(3, 1, 1)


def loss_fn(w, batch):
    return (batch["x"] @ w - batch["y"]) ** 2


def generated(length, odd=lambda row: None):
    class Generated:
        def __len__(self):
            return length

        def __getitem__(self, row):
            found = odd(row)
            return {"x": np.sin(row * np.arange(1.0, 4)), "y": row % 7} if found is None else found

    return Generated()


def error_at(step, f, rows, found):
    batch = jax.tree.map(lambda *parts: np.array(parts), *(rows[i] for i in f.rows(step).tolist()))
    return relative_error(found, full_batch(loss_fn, W, batch))


@pytest.fixture(scope="module")
def cluster():
    options = {"batch_size": 20, "delays": {"ranks": [2], "seconds": 0.1}, "timeout_seconds": 60}
    with crjax.Cluster(loss_fn, {"x": X, "y": Y}, TREE, **options) as ranks:
        yield ranks


@pytest.mark.parametrize("make", [MAKERS[0], *MAKERS[4:]])
def test_in_one_process(make, tmp_path):
    f = crjax.coded_value_and_grad(loss_fn, make(tmp_path), TREE, batch_size=20)
    batch = {"x": X[f.rows(3)], "y": Y[f.rows(3)]}
    assert relative_error(f(W, [2], 3), full_batch(loss_fn, W, batch)) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("make", MAKERS)
def test_on_real_ranks(make, cluster, tmp_path):
    source = make(tmp_path)
    for scheme in TREE, crjax.CodedReduce(3, 1, 1):
        cluster.use(data=source, scheme=scheme)
        for step in range(3):
            batch = {"x": X[cluster.rows(step)], "y": Y[cluster.rows(step)]}
            expected = full_batch(loss_fn, W, batch)
            assert relative_error(cluster.value_and_grad(W, step), expected) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [TREE, crjax.AllReduce(3)], ids=repr)
def test_250_million_rows_on_real_ranks(scheme, cluster):
    cluster.use(data=crjax.Source(rows := generated(250_000_000)), scheme=scheme)
    assert error_at(5, cluster, rows, cluster.value_and_grad(W, 5)) < 1e-5


@pytest.mark.parametrize("options", [{}, {"sampling": "epochs"}, {"group_size": 4}], ids=str)
def test_memory_does_not_grow_with_the_rows(options):
    rows = generated(250_000_000)
    tracemalloc.start()
    f = crjax.coded_value_and_grad(loss_fn, crjax.Source(rows), TREE, batch_size=24, **options)
    found, peak = f(W, [1], 10**7), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6 and error_at(10**7, f, rows, found) < 1e-5


ODD_ROWS = [
    (lambda row: {"x": np.ones(4), "y": 0} if row == 17 else None, r"Row 17.*shape \(4,\)"),
    (lambda row: {"x": np.ones(3), "y": 0.5} if row == 17 else None, r"Row 17.*float\(x\)"),
    (lambda row: {"x": np.ones(3), "y": np.ma.masked} if row == 17 else None, "Row 17.*masked"),
    (lambda row: {"x": np.ones(3)} if row == 17 else None, "Row 17"),
    (lambda row: [][0] if row == 17 else None, "Row 17.*IndexError"),
]


@pytest.mark.parametrize(("odd", "message"), ODD_ROWS)
def test_a_bad_row_is_named(odd, message):
    with pytest.raises(crjax.InputError, match=message):
        crjax.coded_value_and_grad(loss_fn, crjax.Source(generated(400, odd)), TREE)(W)


@pytest.mark.slow
def test_a_bad_row_ends_a_run_on_real_ranks(cluster):
    cluster.use(data=crjax.Source(generated(2000, ODD_ROWS[0][0])), scheme=TREE, delays=None)
    with pytest.raises(crjax.RunError, match="Row 17") as raised:
        cluster.train(W, optax.sgd(0.01), epochs=1)
    assert 17 in cluster.rows(raised.value.result.step)


def test_rows_are_read_in_batches_and_a_step_ahead():
    calls = []

    class Batched(type(generated(100))):
        def __getitems__(self, rows):
            calls.append(rows)
            return [self[row] for row in rows]

    sampler, shard = Sampler(100, 10, 0), Shard((RowRange(0, 100, 1.0),))
    supply = ReadAhead(sampler, crjax.Source(Batched()))
    calls.clear()
    supply.expect(4, shard)
    deadline = time.monotonic() + 30
    while not calls and time.monotonic() < deadline:
        time.sleep(0.001)
    assert calls == [sampler.draw(4).tolist()]
    assert supply.pick(4, shard).leaves[1].tolist() == (sampler.draw(4) % 7).tolist()
    assert len(calls) == 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: generated(9), r"Wrap it in crjax\.Source"),
        (lambda: "rows.parquet", r"is a path.*crjax\.Source"),
        (lambda: crjax.Source(iter([1])), r"needs len\(rows\)"),
        (lambda: crjax.Source([{"x": "text"}]), "not numbers"),
        (lambda: crjax.Source([]), "no rows"),
        (lambda: crjax.Source({"x": np.ma.masked_less(Y, 0)}), "x is a masked array"),
        (lambda: crjax.Source(list(np.ma.masked_greater(X, 0))), "masked array"),
        (lambda: crjax.Source(generated(9, lambda row: np.random.rand())), "read again"),
    ],
)
def test_what_is_refused(make, message):
    with pytest.raises(crjax.InputError, match=message):
        crjax.coded_value_and_grad(loss_fn, make(), TREE)


@pytest.mark.parametrize(
    "loss", [lambda w, b: (w * b["a"] - b["b"]) ** 2, lambda w, b: (w * b[:, 0] - b[:, 1]) ** 2]
)
def test_a_dataframe_comes_by_name_or_as_a_matrix(loss):
    f = crjax.coded_value_and_grad(loss, pd.DataFrame({"a": X[:, 0], "b": Y}), TREE)
    assert relative_error(f(1.0)[1], np.mean(2 * (X[:, 0] - Y) * X[:, 0])) < 1e-5


@pytest.mark.parametrize(
    ("rows", "dtype"),
    [
        ([1, 2.5, 3.5, 5], "float64"),
        ([1] * 700 + [2.5] + [3] * 300, "float64"),
        ([[1, 2], [3, 4.5], [5, 6]], "float64"),
        ([True, 2, 0], "int64"),
        ([1, 2.0, 3], "int64"),
        ([np.float32(1), 2.5, 3], "float32"),
    ],
)
def test_integers_in_row_0_widen_only_if_later_rows_need_it(rows, dtype):
    (found,) = crjax.Source(rows).read(np.arange(len(rows)))
    assert (found.tolist(), found.dtype) == (rows, dtype)


def test_random_augmentation_in_grain_is_refused():
    import grain

    class Noise(grain.transforms.RandomMap):
        def random_map(self, row, rng):
            return row + rng.normal()

    class Wrapper:
        def __init__(self, rows):
            self.rows = rows

        def __len__(self):
            return len(self.rows)

        def __getitem__(self, row):
            return self.rows[row]

    plain = grain.MapDataset.range(8).seed(0).shuffle().map(float)
    noisy = plain.random_map(Noise())
    for rows in (
        noisy,
        plain.apply([Noise()]),
        grain.MapDataset.mix([plain, noisy.map(abs)[:4]]).shuffle(1),
        grain.MapDataset.source(Wrapper(noisy)),
    ):
        with pytest.raises(crjax.InputError, match=r"same augmentation in every epoch.*`keys`"):
            crjax.Source(rows)
    assert len(crjax.Source(grain.MapDataset.mix([plain, plain]))) == 16
