"""One worker that freezes, hangs or fails does not stop a run, on real ranks."""

import os
import signal
import time

import jax
import numpy as np
import pytest
from references import full_batch, linear, problem, relative_error, take

import crjax

pytestmark = pytest.mark.slow
PARAMS, DATA = problem(rows=60, features=2000)  # a gradient large enough to need a grant
OTHER = problem(rows=60, features=2000, seed=1)[1]
DEADLINE = 60


def send(number, cluster, *ranks):
    for rank in ranks:
        os.kill(cluster.ranks[rank]["pid"], number)


def assert_exact(cluster, data, step=0):
    expected = full_batch(linear, PARAMS, take(data, cluster.rows(step)))
    assert relative_error(cluster.value_and_grad(PARAMS, step), expected) < 1e-5


def rounds_until(condition, cluster, data):
    deadline = time.monotonic() + DEADLINE
    while not condition():
        assert time.monotonic() < deadline
        assert_exact(cluster, data)


def seated(cluster):
    return [rank["rank"] for rank in cluster.ranks if rank["parent"] is not None]


class Rows:
    """A source that calls `trouble()` for each row that it reads on one of `ranks`."""

    def __init__(self, ranks, trouble):
        self.ranks, self.trouble = ranks, trouble

    def __len__(self):
        return 60

    def __getitem__(self, row):
        if int(os.environ.get("PMIX_RANK", 0)) in self.ranks:
            self.trouble()
        return take(DATA, row)


@pytest.fixture(autouse=True)
def workers_can_import_this_module(monkeypatch):
    monkeypatch.syspath_prepend(os.path.dirname(__file__))


@pytest.mark.parametrize(
    ("scheme", "transport"),
    [(crjax.CodedReduce(2, 2, 1), "mpi4jax"), (crjax.HedgedReduce(3, 1, 1), "mpi4py")],
    ids=["cr", "hr"],
)
def test_without_heal_new_data_does_not_wait_for_a_frozen_rank(scheme, transport):
    with crjax.Cluster(linear, DATA, scheme, transport=transport, timeout_seconds=60) as cluster:
        assert_exact(cluster, DATA)
        send(signal.SIGSTOP, cluster, 1)
        for data in OTHER, DATA, OTHER:
            cluster.use(data=data)
            assert_exact(cluster, data)
        send(signal.SIGCONT, cluster, 1)
        send(signal.SIGSTOP, cluster, 2)  # so that no round ends unless rank 1 catches up
        assert_exact(cluster, OTHER)
        assert 1 in cluster.used and 2 not in cluster.used

        send(signal.SIGCONT, cluster, 2)
        rounds_until(lambda: 2 in cluster.used, cluster, OTHER)
        send(signal.SIGSTOP, cluster, 1)
        cluster.use(data=(changing := jax.tree.map(np.copy, DATA)))
        assert_exact(cluster, DATA)
        changing[1][:] = 0
        send(signal.SIGCONT, cluster, 1)
        with pytest.raises(crjax.RunError, match="data has changed in place"):
            rounds_until(lambda: False, cluster, DATA)


@pytest.fixture(scope="module")
def healing():
    scheme = crjax.CodedReduce(3, 1, 1)
    with crjax.Cluster(linear, DATA, scheme, heal=True, timeout_seconds=60) as cluster:
        assert_exact(cluster, DATA)
        yield cluster


def test_with_heal_a_new_batch_size_reaches_the_workers(healing):
    for batch_size in 12, 30, None:
        healing.use(batch_size=batch_size)
        assert_exact(healing, DATA, step=3)


@pytest.mark.parametrize("where", ["import", "first read"])
def test_a_worker_that_hangs_in_its_set_up_is_left_out_and_taken_back(healing, tmp_path, where):
    def hang():
        while not (tmp_path / "go").exists():
            time.sleep(0.05)

    def hanging_loss(params, batch):
        jax.debug.callback(lambda: None)  # so that it is pickled, and each worker traces it
        if os.environ.get("PMIX_RANK") == "2":
            hang()
        return linear(params, batch)

    if where == "import":
        healing.use(hanging_loss, DATA)
    else:
        healing.use(linear, crjax.Source(Rows([2], hang)))
    assert_exact(healing, DATA)
    assert seated(healing) == [1, 3]
    (tmp_path / "go").touch()
    rounds_until(lambda: seated(healing) == [1, 2, 3], healing, DATA)


@pytest.mark.parametrize("error", [OSError(5, "Input/output error"), MemoryError()], ids=repr)
def test_an_error_of_one_machine_drops_that_rank(healing, caplog, error):
    def fail():
        raise error

    healing.use(linear, crjax.Source(Rows([3], fail)))
    assert_exact(healing, DATA)
    assert seated(healing) == [1, 2] and "Going on without rank 3" in caplog.text
    healing.use(data=crjax.Source(Rows([2, 3], fail)))
    with pytest.raises(crjax.WorkerError, match=f"(?s)Traceback.*{type(error).__name__}.*same"):
        healing.value_and_grad(PARAMS)


def test_an_error_of_one_machine_in_the_middle_of_a_run(healing, tmp_path):
    def fail():
        if (tmp_path / "broken").exists():
            raise OSError(5, "Input/output error")

    healing.use(linear, crjax.Source(Rows([1], fail)), batch_size=30)
    assert_exact(healing, DATA)
    assert seated(healing) == [1, 2, 3]
    (tmp_path / "broken").touch()
    deadline, step = time.monotonic() + DEADLINE, 0
    while seated(healing) != [2, 3]:
        assert time.monotonic() < deadline
        assert_exact(healing, DATA, step := step + 1)


def test_any_other_error_on_one_rank_still_stops_the_run(healing):
    healing.use(linear, crjax.Source(Rows([1], lambda: {}["key"])), batch_size=None)
    with pytest.raises(crjax.WorkerError, match=r"(?s)Rank 1 raised.*KeyError"):
        healing.value_and_grad(PARAMS)


def squared(w, x, frozen):
    return (w - x - frozen) ** 2


def test_rows_that_changed_in_place_are_never_mixed_with_the_old_ones():
    x, scheme = np.zeros(40), crjax.CodedReduce(4, 1, 1)
    with crjax.Cluster(squared, x, scheme, frozen=0.0, heal=True, timeout_seconds=60) as cluster:
        assert cluster.value_and_grad(0.0)[1] == 0
        x[:] = 1
        send(signal.SIGKILL, cluster, 1, 2)
        with pytest.raises(crjax.RunError, match=r"data has changed in place.*use\(data="):
            cluster.value_and_grad(0.0)


def test_a_frozen_array_that_changed_in_place_is_not_sent_to_a_rank_that_returns():
    x, frozen, scheme = np.zeros(40), np.zeros(()), crjax.CodedReduce(2, 1, 1)
    with crjax.Cluster(squared, x, scheme, frozen=5.0, heal=True, timeout_seconds=12) as cluster:
        cluster.prepare(0.0)
        send(signal.SIGSTOP, cluster, 1)
        cluster.use(frozen=frozen)
        assert cluster.value_and_grad(0.0)[1] == 0
        frozen[...] = 1
        send(signal.SIGCONT, cluster, 1)
        deadline = time.monotonic() + DEADLINE
        with pytest.raises(crjax.RunError, match="frozen has changed in place"):
            while time.monotonic() < deadline:
                assert cluster.value_and_grad(0.0)[1] == 0


@pytest.mark.parametrize("survives", [False, True])
def test_the_roots_death_is_named(survives):
    with crjax.Cluster(
        linear, DATA, crjax.CodedReduce(1, 1, 0), survive_crashes=survives
    ) as cluster:
        assert_exact(cluster, DATA)
        send(signal.SIGKILL, cluster, 0)
        with pytest.raises(crjax.RunError, match="Rank 0 died") as raised:
            cluster.value_and_grad(PARAMS)
    assert "survive_crashes" not in str(raised.value) and "checkpoint" in str(raised.value)


def test_after_an_error_no_worker_takes_an_old_model_for_the_new_one():
    """Rank 1 lags behind its models, and raises while its parent has more of them on the way."""

    def raise_on_rank_1(bias):
        if os.environ.get("PMIX_RANK") == "1" and bias > 100:
            raise LookupError("too large")

    def loss_fn(params, batch):
        jax.debug.callback(raise_on_rank_1, params["b"])
        return linear(params, batch)

    scheme, delays = crjax.CodedReduce(2, 2, 1), {"ranks": [1], "seconds": 0.05}
    with crjax.Cluster(loss_fn, DATA, scheme, delays=delays, timeout_seconds=60) as cluster:
        for bias in 1.0, 2.0:
            deadline = time.monotonic() + DEADLINE
            with pytest.raises(crjax.WorkerError, match="too large"):
                while time.monotonic() < deadline:
                    for _ in range(20):
                        cluster.value_and_grad(PARAMS | {"b": jax.numpy.asarray(999.0)})
                    time.sleep(0.2)  # rank 1 computes only if no newer model ends its pause
            params = PARAMS | {"b": jax.numpy.asarray(bias)}
            cluster.prepare(params)
            send(signal.SIGSTOP, cluster, 2)  # so that the next sum is rank 1's
            found = cluster.value_and_grad(params)
            send(signal.SIGCONT, cluster, 2)
            assert relative_error(found, full_batch(linear, params, DATA)) < 1e-5
