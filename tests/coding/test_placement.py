"""Where HedgedReduce keeps its rows, and how it shares them out."""

import itertools
import math
import random
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import crjax
from crjax.coding.balance import balance
from crjax.coding.placement import BLOCKS, Placement, empty_blocks, primary_blocks


def answering(scheme, missing):
    heard = [0]
    for rank in heard:
        heard += [child for child in scheme.children(rank) if child not in missing]
    return heard[1:]


def test_load_and_storage():
    scheme = crjax.HedgedReduce(fanout=4, depth=2, stragglers=1)
    assert (scheme, scheme.load) == (crjax.HedgedReduce(4, workers=20), Fraction(1, 20))
    held = {rank: len(shard.rows) for rank, shard in scheme.allocate(3200).items()}
    assert scheme.storage == Fraction(max(held.values()), 3200)
    assert {held[rank] for rank in range(1, 5)} == {320}
    assert all(600 <= held[rank] <= 680 for rank in range(5, 21))
    assert crjax.HedgedReduce(4, 2, 0).storage == Fraction(1, 20)
    for other in crjax.CodedReduce(), crjax.GradientCoding(6, 2), crjax.AllReduce(5):
        assert other.storage == other.load


@pytest.mark.parametrize(
    ("fanout", "stragglers"),
    [(3, 1), (4, 0), *(pytest.param(*x, marks=pytest.mark.slow) for x in [(2, 1), (6, 2), (5, 4)])],
)
def test_any_s_children_of_every_parent_may_be_missing(fanout, stragglers):
    sample = random.Random(0).sample
    for workers in range(stragglers + 1, 70):
        scheme = crjax.HedgedReduce(fanout, stragglers=stragglers, workers=workers)
        shards, siblings = scheme.allocate(997), filter(None, map(scheme.children, range(workers)))
        missing = {rank for ranks in siblings for rank in sample(ranks, stragglers)}
        held = np.concatenate([shards[rank].rows for rank in answering(scheme, missing)])
        assert np.unique(held).tolist() == [*range(997)]


def test_all_siblings_share_in_a_rescue():
    scheme = crjax.HedgedReduce(4, 2, 1)
    holders = Placement.of(scheme.tree).holders
    choices = {block: [r for r in holders[block] if r in (5, 6, 8)] for block in primary_blocks(7)}
    assert sorted(map(len, balance(choices, {}).values())) == [5, 5, 6]


@given(st.integers(0, 2**32))
def test_no_other_choice_of_holders_ends_sooner(seed):
    choose = random.Random(seed)
    slowdowns = {rank: choose.choice([1, 1, 1.3, 2, 10]) for rank in range(1, 5)}
    blocks = choose.sample(range(4 * BLOCKS), 9)
    choices = {block: choose.sample(range(1, 5), choose.randint(1, 3)) for block in blocks}

    def end(ranks):
        return max(count * slowdowns[rank] for rank, count in Counter(ranks).items())

    work = balance(choices, slowdowns)
    assert sorted(sum(work.values(), ())) == sorted(blocks)
    taken = {block: rank for rank, some in work.items() for block in some}
    assert all(taken[x] in choices[x] for x in blocks)
    ways = itertools.product(*map(choices.get, blocks))
    assert end(map(taken.get, blocks)) == min(map(end, ways))


def test_nothing_moves_without_stragglers_and_a_silent_rank_gets_nothing():
    choices = dict(enumerate(Placement.of(crjax.HedgedReduce(4, 2, 1).tree).holders))
    assert balance(choices, {}) == {rank: primary_blocks(rank) for rank in range(1, 21)}
    work = balance(choices, {7: math.inf})
    assert 7 not in work and max(map(len, work.values())) == BLOCKS + 1
    for groups in 3, 20, 45:
        empty = empty_blocks(20, groups)
        assert len(empty) == 20 * BLOCKS - groups
        with_rows = {block: holders for block, holders in choices.items() if block not in empty}
        assert all(x // BLOCKS + 1 == r for r, some in balance(with_rows, {}).items() for x in some)
        assert 7 not in balance(with_rows, {7: math.inf})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"stragglers": 3}, "Lower scheme.stragglers to 2"),
        ({"fanout": 0}, "scheme.fanout is 0"),
        ({"depth": 2, "workers": 5}, "only one of the two"),
        ({"fanout": 2, "depth": 14}, "copies of each row"),
    ],
)
def test_bad_schemes_name_the_fix(arguments, message):
    with pytest.raises(crjax.InputError, match=message):
        crjax.HedgedReduce(**arguments).allocate(10)
