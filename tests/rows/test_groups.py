"""Groups of rows that a loss may mix."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import crjax
from crjax.rows.groups import make_sampler
from crjax.rows.sampler import locate_rows


def coded(scheme=None, rows=100, loss_fn=lambda w, x: w * x.std(), **options):
    data = np.arange(float(rows))
    return crjax.coded_value_and_grad(loss_fn, data, scheme or crjax.CodedReduce(), **options)


def listed(groups):
    return [group.tolist() for group in groups]


def test_no_row_is_dropped_and_sorted_rows_are_mixed():
    groups = coded(group_size=32).groups(0)
    assert [len(group) for group in groups] == [32, 32, 32, 4]
    assert sorted(np.concatenate(groups)) == [*range(100)]
    assert all(group.min() < 25 and group.max() > 75 for group in groups[:3])


def test_groups_depend_on_the_seed_and_the_step_alone():
    options = {"group_size": 8, "batch_size": 20}
    groups = listed(coded(**options).groups(3))
    for scheme in crjax.HedgedReduce(4, 2), crjax.AllReduce(1):
        assert listed(coded(scheme, **options).groups(3)) == groups
    assert (
        listed(coded(**options).groups(4)) != groups != listed(coded(seed=1, **options).groups(3))
    )


@pytest.mark.slow
def test_every_row_is_about_equally_likely():
    sampler = make_sampler(100, 20, 0, 8)
    rows = np.concatenate([sampler.ids(sampler.draw(step)) for step in range(3000)])
    np.testing.assert_allclose(np.bincount(rows) / 3000, 0.2, atol=0.03)


@given(st.integers(1, 300), st.floats(0, 1), st.integers(1, 40), st.integers(0, 1000))
def test_a_worker_gets_whole_groups_and_as_many_in_every_step(rows, share, size, step):
    sampler = make_sampler(rows, max(1, round(rows * share)), 0, size)
    groups = listed(sampler.groups(step))
    for units in crjax.CodedReduce().allocate(sampler.units).values():
        shard = sampler.shard_of_units(units)
        held = sampler.ids(locate_rows(shard, sampler.draw(step))[1]).tolist()
        assert held == [row for unit in units.rows for row in groups[unit]]
        assert len(held) == sampler.max_rows(shard)


def test_a_loss_may_be_written_for_one_size_of_group():
    found = coded(loss_fn=lambda w, x: w * x.reshape(5, 2).sum(1).max(), group_size=10)
    expected = np.mean([group.reshape(5, 2).sum(1).max() for group in found.groups(0)])
    assert found(1.0, [3])[1] == pytest.approx(expected)
    with pytest.raises(crjax.InputError, match="a batch_size that group_size divides"):
        coded(loss_fn=found.problem.loss_fn, group_size=10, batch_size=25)(1.0, step=0)


def test_padding_is_whole_groups_so_that_it_is_never_nan():
    found = coded(loss_fn=lambda w, x: w / jnp.std(x), group_size=2)
    assert found(1.0)[1] == pytest.approx(np.mean([1 / x.std() for x in found.groups(0)]), 1e-5)


@pytest.mark.parametrize("size", [0, 2.5, True])
def test_a_bad_size_is_refused(size):
    with pytest.raises(crjax.InputError, match="group_size is"):
        coded(group_size=size)
