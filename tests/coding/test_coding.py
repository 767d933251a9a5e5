"""Codes and allocation: the paper's examples, its load, and exact decoding."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from references import PAPER_B

import crjax
from crjax.coding.matrices import cyclic_matrix, decoding_row
from crjax.coding.parent_codes import make_code


def row_weights_at_root(scheme, rows, missing=()):
    """The weight with which each row's gradient reaches the root."""
    shards, decodings = scheme.allocate(rows), scheme.tree.decodings(missing)

    def message(rank):
        own = np.bincount(shards[rank].rows, shards[rank].weights, rows) if rank else 0
        return own + sum(factor * message(child) for child, factor in decodings[rank].items())

    return message(0)


def test_ranks_are_breadth_first():
    scheme = crjax.CodedReduce(fanout=3, depth=2, stragglers=1)
    assert (scheme.workers, scheme.load) == (12, Fraction(4, 15))
    assert (scheme.parent(0), scheme.parent(4), scheme.parent(12)) == (None, 1, 3)
    assert (scheme.children(0), scheme.children(1), scheme.children(4)) == (
        (1, 2, 3),
        (4, 5, 6),
        (),
    )


def test_the_papers_decoding_rows():
    for members, expected in {(1, 2): [1, 2], (0, 2): [1, 1], (0, 1): [2, -1]}.items():
        np.testing.assert_allclose(decoding_row(np.array(PAPER_B), members), expected)


@pytest.mark.parametrize("k", [1, 7])
def test_the_papers_allocation(k):
    shards = crjax.CodedReduce(3, 2, 1, code=PAPER_B).allocate(15 * k)
    assert [len(shard.rows) for shard in shards.values()] == [4 * k] * 12
    # Node (2,2) holds the fourth fifth of ½D₁ ∪ D₂, and minus the last fifth.
    np.testing.assert_array_equal(shards[5].rows, np.arange(6 * k, 10 * k))
    np.testing.assert_array_equal(shards[5].weights, np.repeat([1, -1], 2 * k))


@pytest.mark.parametrize("code", ["auto", "cyclic"])
@pytest.mark.parametrize(
    "fanout", [*range(2, 8), *(pytest.param(n, marks=pytest.mark.slow) for n in range(8, 13))]
)
def test_load_is_theorem_1(fanout, code):
    for depth, stragglers in itertools.product([1, 2, 3], range(fanout)):
        scheme = crjax.CodedReduce(fanout, depth, stragglers, code)
        ratio = Fraction(fanout, stragglers + 1)
        assert scheme.load == 1 / sum(ratio**layer for layer in range(1, depth + 1))
        for rows in (5, 10_007):
            assert max(map(len, scheme.allocate(rows).values())) <= scheme.load * rows + 3


@pytest.mark.parametrize("name", ["auto", "cyclic"])
@pytest.mark.parametrize("children", range(2, 10))
def test_any_n_minus_s_children_decode(children, name):
    for stragglers in range(children):
        scheme = crjax.CodedReduce(children, 1, stragglers, name)
        for missing in itertools.combinations(range(1, children + 1), stragglers):
            np.testing.assert_allclose(row_weights_at_root(scheme, 37, missing), 1, atol=1e-12)


def test_cyclic_rows_have_the_papers_support():
    for size, stragglers in [(5, 2), (12, 5), (30, 7)]:
        for row, weights in enumerate(cyclic_matrix(size, stragglers)):
            assert set(np.flatnonzero(weights)) == {(row + k) % size for k in range(stragglers + 1)}


def test_a_wide_cyclic_code_decodes_on_demand():
    scheme = crjax.CodedReduce(84, 1, 21, "cyclic")  # 10¹⁹ patterns: no table could hold them
    missing = np.random.default_rng(0).choice(np.arange(1, 85), 21, replace=False)
    np.testing.assert_allclose(row_weights_at_root(scheme, 200, set(missing)), 1, atol=1e-8)


def test_repetition_needs_only_the_first_of_each_group():
    assert make_code("repetition", 6, 2).decode([4, 5, 1, 0]) == {1: 1, 4: 1}
    assert make_code("repetition", 6, 2).decode([3, 4, 5]) is None


def test_auto_gives_up_load_before_exactness():
    scheme = crjax.CodedReduce(156, 1, 65)
    assert (scheme.load, scheme.tree.amplification) == (Fraction(1, 2), 1)


def test_a_matrix_that_cannot_decode_is_refused():
    with pytest.raises(crjax.InputError, match="row of ones"):
        crjax.CodedReduce(3, 1, 1, code=np.eye(3)).tree.decodings([1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"stragglers": 3}, "Lower scheme.stragglers to 2"),
        ({"fanout": 0}, "scheme.fanout is 0"),
        ({"depth": 1.5}, "scheme.depth is 1.5"),
        ({"code": "cylic"}, "Did you mean cyclic"),
        ({"code": "repetition"}, "does not divide"),
        ({"code": [[1.0]]}, "a row for each"),
        ({"fanout": 100, "depth": 10}, "100,000"),
    ],
)
def test_bad_schemes_name_the_fix(arguments, message):
    with pytest.raises(crjax.InputError, match=message):
        crjax.CodedReduce(**arguments)


@pytest.mark.parametrize(
    ("fanout", "stragglers"),
    [(3, 1), (4, 0), *(pytest.param(*x, marks=pytest.mark.slow) for x in [(2, 1), (6, 2), (5, 4)])],
)
def test_every_number_of_workers_gives_an_exact_balanced_scheme(fanout, stragglers):
    random = np.random.default_rng(0)
    for workers in range(max(2, stragglers + 1), 201):
        scheme = crjax.CodedReduce(fanout, stragglers=stragglers, workers=workers)
        siblings = [scheme.children(rank) for rank in range(workers + 1) if scheme.children(rank)]
        assert [rank for ranks in siblings for rank in ranks] == list(range(1, workers + 1))
        missing = {rank for ranks in siblings for rank in random.permutation(ranks)[:stragglers]}
        np.testing.assert_allclose(row_weights_at_root(scheme, 500, missing), 1, atol=1e-10)
        assert abs(max(map(len, scheme.allocate(500).values())) - scheme.load * 500) <= 3


def test_a_full_tree_is_the_same_by_workers_as_by_depth():
    assert crjax.CodedReduce(4, workers=84) == crjax.CodedReduce(4, depth=3)


def test_the_baselines_loads():
    assert crjax.GradientCoding(156, 65, "cyclic").load == Fraction(66, 156)
    for scheme in crjax.MasterWorker(7), crjax.AllReduce(7), crjax.IgnoreStragglers(7, 2):
        assert scheme.load == Fraction(1, 7)
        assert np.concatenate([s.rows for s in scheme.allocate(30).values()]).tolist() == [
            *range(30)
        ]
