"""Binned sums: one result in any order and grouping, and a close one."""

import random
from fractions import Fraction

import hypothesis.strategies as st
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis.extra.numpy import arrays

from crjax.loss.kernel import add_to_bins, pack_bins
from crjax.protocol import binned_sums
from crjax.protocol.buffers import as_floats, combine
from crjax.rows.groups import MAX_TERMS

FLOATS = pytest.mark.parametrize("dtype", [np.dtype("f4"), np.dtype("f8")], ids=str)


def in_any_tree(terms, choose):
    sums = [binned_sums.packed(binned_sums.split(term)) for term in terms]
    while len(sums) > 1:
        choose.shuffle(sums)
        some = [(1, sums.pop()) for _ in range(choose.randint(2, min(4, len(sums))))]
        sums.append(combine(some, np.empty_like(some[0][1])))
    return sums[0]


def floats(sums, dtype):
    return as_floats(sums, np.empty(len(sums), dtype))


@FLOATS
@settings(max_examples=60)
@given(st.data(), st.randoms(use_true_random=False))
def test_any_floats_give_one_sum(dtype, data, choose):
    terms = data.draw(arrays(dtype, (data.draw(st.integers(1, 9)), 6)))
    first, second = (in_any_tree(terms, choose) for _ in range(2))
    np.testing.assert_array_equal(first, second)
    for column, found in zip(terms.T, floats(first, dtype), strict=True):
        if not np.isfinite(column).all():
            with np.errstate(invalid="ignore"):
                np.testing.assert_array_equal(found, column[~np.isfinite(column)].sum())
            continue
        exact, info = sum(Fraction(float(x)) for x in column), np.finfo(dtype)
        if not np.isfinite(found):
            assert abs(exact) > 0.999 * float(info.max)
            continue
        dropped = len(column) * Fraction(float(abs(column).max())) / 2 ** (8 * dtype.itemsize)
        assert abs(Fraction(float(found)) - exact) <= dropped + abs(exact) * Fraction(
            float(info.eps)
        )


@FLOATS
def test_one_term_comes_back_whole(dtype):
    raw = np.random.default_rng(0).bytes(80_000)
    values = np.frombuffer(raw, dtype)
    np.testing.assert_array_equal(
        floats(binned_sums.packed(binned_sums.split(values)), dtype), values
    )


@FLOATS
def test_a_worker_adds_as_a_parent_does(dtype):
    numbers = np.random.default_rng(0)
    terms = (numbers.normal(size=(5, 999)) * 10.0 ** numbers.integers(-30, 30, (5, 999))).astype(
        dtype
    )
    terms[0, :4], total = [np.inf, np.nan, 0, np.finfo(dtype).smallest_subnormal], []
    with jax.enable_x64():
        for term in terms:
            total = add_to_bins(total, [term])
        packed = np.asarray(pack_bins(total)[0])
    np.testing.assert_array_equal(packed, in_any_tree(terms, random.Random(0)))


def test_the_most_terms_fit():
    largest = np.array([np.nextafter(np.float32(2**10), 0)] * 2, "f4") * np.float32([1, -1])
    for shift in range(32):
        values = largest * np.float32(2.0**shift)
        sums = binned_sums.packed(binned_sums.split(values))
        for _ in range(MAX_TERMS.bit_length() - 1):
            combine([(1, sums), (1, sums)], sums)
        np.testing.assert_array_equal(floats(sums, "f4"), values * MAX_TERMS)


@pytest.mark.parametrize("spread", [0, 3, 20])
def test_it_is_closer_than_a_float32_sum(spread):
    numbers = np.random.default_rng(0)
    terms = (numbers.normal(size=(200, 500)) * numbers.lognormal(0, spread, (200, 1))).astype("f4")
    exact = terms.sum(0, dtype=float)
    ours = floats(binned_sums.packed(binned_sums.added([*map(binned_sums.split, terms)])), "f4")
    assert np.linalg.norm(ours - exact) <= np.linalg.norm(terms.sum(0) - exact)
    assert np.linalg.norm(ours - exact) <= 4e-8 * np.linalg.norm(exact)
