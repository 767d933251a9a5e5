"""Epochs: every row once, in a new order, and evenly over the shards."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import crjax
from crjax.rows.groups import make_sampler
from crjax.rows.sampler import EpochStart, locate_rows
from crjax.rows.shuffle import random_keys, shuffled


def epoch_of(sampler, epoch):
    steps = range(epoch * sampler.epoch_steps, (epoch + 1) * sampler.epoch_steps)
    return [sampler.ids(sampler.draw(step)).tolist() for step in steps]


@given(st.integers(1, 3000), st.integers(0, 2**62))
def test_a_shuffle_is_a_permutation(length, key):
    assert sorted(shuffled(np.arange(length), length, key)) == [*range(length)]


@pytest.mark.parametrize("length", [2, 3, 5, 10, 50])
def test_a_shuffle_sends_an_index_anywhere_alike(length):
    counts = np.bincount(shuffled(1, length, random_keys(2000 * length, 0)))
    np.testing.assert_allclose(counts, 2000, rtol=0.1)


@settings(max_examples=150)
@given(st.integers(1, 120), st.floats(0, 1), st.sampled_from([None, 1, 2, 5, 8]), st.integers(0, 9))
def test_an_epoch_has_every_row_once(rows, share, group_size, epoch):
    size = max(1, round(rows * share))
    sampler = make_sampler(rows, size, 0, group_size, "epochs")
    batches = epoch_of(sampler, epoch)
    assert sorted(row for batch in batches for row in batch) == [*range(rows)]
    assert len(batches) == -(-rows // size)
    assert {len(batch) for batch in batches[:-1]} <= {size}
    assert [sampler.size_at(step) for step in range(len(batches))] == [*map(len, batches)]
    if group_size:  # no group is split over workers
        last = len(batches) - 1
        for shard in crjax.CodedReduce().allocate(sampler.units).values():
            held = set(
                sampler.ids(locate_rows(sampler.shard_of_units(shard), sampler.draw(last))[1])
            )
            assert all(held >= set(x) or held.isdisjoint(x) for x in sampler.groups(last))


@pytest.mark.parametrize("group_size", [None, 8])
def test_each_epoch_and_seed_has_other_batches(group_size):
    def batches(seed, epoch):
        sampler = make_sampler(500, 32, seed, group_size, "epochs")
        return {frozenset(batch) for batch in epoch_of(sampler, epoch)}

    assert not batches(0, 0) & batches(0, 1)
    assert not batches(0, 0) & batches(1, 0)


def test_every_shard_has_its_share_of_every_step():
    sampler = make_sampler(1000, 96, 0, None, "epochs")
    for step in range(2 * sampler.epoch_steps):
        for shard in crjax.AllReduce(8).allocate(1000).values():
            share = len(locate_rows(shard, sampler.draw(step))[0])
            assert abs(share - sampler.size_at(step) / 8) <= 2


@pytest.mark.parametrize("group_size", [None, 8])
@pytest.mark.parametrize("sampling", ["random", "epochs"])
def test_a_draw_needs_no_memory_for_the_other_rows(sampling, group_size):
    tracemalloc.start()
    sampler = make_sampler(4_000_000_000, 64, 0, group_size, sampling)
    rows = sampler.ids(sampler.draw(12345))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(set(rows)) == 64 and 2**31 < rows.max() < 4_000_000_000
    assert peak < 1e6


def test_an_unknown_sampling_is_refused():
    with pytest.raises(crjax.InputError, match="Did you mean epochs"):
        make_sampler(10, 2, 0, None, "epoch")


@pytest.mark.parametrize("group_size", [None, 4])
def test_epochs_are_counted_from_the_samplers_start(group_size):
    usual = make_sampler(50, 16, 0, group_size, "epochs")
    later = usual.counting_from(EpochStart(step=7, epoch=3))
    for offset in range(9):
        assert later.draw(7 + offset).tolist() == usual.draw(12 + offset).tolist()
        assert later.size_at(7 + offset) == len(later.draw(7 + offset))
    assert [later.epoch_position(step) for step in (7, 10, 11)] == [(3, 0), (3, 3), (4, 0)]
    assert later.first_step_of(5) == 15 and later.ends_epoch(14)
    assert later.draw(2).tolist() == usual.draw(2).tolist()
