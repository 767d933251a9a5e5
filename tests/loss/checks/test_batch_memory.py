"""A batch that is too large for memory is refused before anything is allocated."""

import tracemalloc

import numpy as np
import pytest

import crjax
from crjax.coding.allocation import RowRange, Shard
from crjax.host import machine, memory
from crjax.loss.checks import batch_memory
from crjax.rows.groups import make_sampler
from crjax.rows.supply import RowSupply

SCHEME = crjax.MasterWorker(4)


class Ones:
    def __init__(self, rows, width=()):
        self.rows, self.width = rows, width

    def __len__(self):
        return self.rows

    def __getitem__(self, row):
        return np.ones(self.width, np.float32)


def mean(w, x):
    return (w * x).mean()


def set_free_memory(monkeypatch, size):
    monkeypatch.setattr(batch_memory, "_ALWAYS_FITS", 0)
    for module in (batch_memory, memory):
        monkeypatch.setattr(module, "free_memory", lambda: size)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "A full batch of 100,000 rows needs .* Pass a batch_size"),
        ({"batch_size": 90_000}, "A batch of 90,000 rows needs .* Use a smaller batch_size"),
        ({"group_size": 1000}, "A full batch"),
    ],
)
def test_a_batch_that_cannot_be_listed_is_refused_at_its_first_use(options, message, monkeypatch):
    set_free_memory(monkeypatch, 100_000)
    f = crjax.coded_value_and_grad(mean, crjax.Source(Ones(100_000)), SCHEME, **options)
    for use in (lambda: f(1.0, step=0), f.rows, f.keys, f.groups):
        with pytest.raises(crjax.InputError, match=message):
            use()


def test_a_full_batch_larger_than_memory_is_read_in_chunks(monkeypatch):
    source = crjax.Source(Ones(400, width=1000))  # 1.6 MB
    set_free_memory(monkeypatch, 100_000)
    np.testing.assert_allclose(crjax.coded_value_and_grad(mean, source, SCHEME)(1.0)[1], 1, 1e-5)
    with pytest.raises(crjax.InputError, match=r"400 rows at once.* smaller batch_size"):
        crjax.testing.assert_exact(mean, 1.0, source, SCHEME)
    crjax.testing.assert_exact(mean, 1.0, source, SCHEME, batch_size=8)


def test_only_workers_that_run_at_once_on_this_host_count(monkeypatch):
    sampler = make_sampler(4000, None, seed=0, group_size=None)
    set_free_memory(monkeypatch, 2 * batch_memory.index_bytes(sampler, 1000))
    batch_memory.check_gradient_fits(sampler, SCHEME, one_process=True)
    with pytest.raises(crjax.InputError, match="batch_size"):
        batch_memory.check_gradient_fits(sampler, SCHEME, one_process=False)
    monkeypatch.setattr(machine, "launcher", lambda: machine.OPEN_MPI)
    monkeypatch.setattr(machine, "host_rank", lambda: machine.RankAndSize(rank=0, size=3))
    batch_memory.check_gradient_fits(sampler, SCHEME, one_process=False)


@pytest.mark.parametrize("sampling", ["random", "epochs"])
@pytest.mark.parametrize("group_size", [None, 32])
@pytest.mark.parametrize("batch_size", [None, 20_000])
def test_the_estimate_is_a_little_below_the_measured_peak(batch_size, group_size, sampling):
    sampler = make_sampler(80_000, batch_size, 0, group_size, sampling)
    tracemalloc.start()
    picked = RowSupply(sampler, []).pick(0, Shard((RowRange(0, 20_000, 1.0),)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.6 * peak <= batch_memory.index_bytes(sampler, len(picked.ids)) <= 1.01 * peak
