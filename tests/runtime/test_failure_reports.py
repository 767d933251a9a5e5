"""Checksums, the causes of errors, and advice, without MPI."""

import jax
import numpy as np
import pytest

import crjax
from crjax.runtime.checksums import Checksums
from crjax.runtime.failures import machine_cause
from crjax.runtime.fault_policy import survival_advice


@pytest.mark.parametrize("shape", [(5000,), (300, 7), (9, 2000)])
def test_a_change_of_any_one_row_is_noticed_when_that_row_is_sent(shape):
    array = np.asfortranarray(np.random.default_rng(0).normal(size=shape))
    checksums = Checksums("data", [array])
    checksums.note_sent()
    for row in 0, len(array) // 2, len(array) - 1:
        checksums.check(0, slice(0, len(array) + 5))
        old, array[row] = array[row].copy(), 0
        checksums.note_sent()  # the first record stands
        for rows in np.array([row]), slice(row, row + 1):
            with pytest.raises(crjax.RunError, match="changed in place"):
                checksums.check(0, rows)
        array[row] = old


@pytest.mark.parametrize(
    ("error", "cause"),
    [
        (MemoryError(), "MemoryError"),
        (FileNotFoundError(), "FileNotFoundError"),
        (KeyError(), None),
    ],
)
def test_the_cause_is_found_behind_a_wrapper_and_in_a_callback(error, cause):
    def fail(x):
        raise error

    wrapped = crjax.InputError("row 3")
    wrapped.__cause__ = error
    with pytest.raises(jax.errors.JaxRuntimeError) as raised:
        jax.jit(lambda x: jax.pure_callback(fail, x, x))(np.ones(2)).block_until_ready()
    assert [machine_cause(x) for x in (error, wrapped, raised.value)] == [cause] * 3


@pytest.mark.parametrize(
    ("scheme", "heal", "survive"),
    [
        (crjax.CodedReduce(), True, True),
        (crjax.HedgedReduce(stragglers=0), True, False),
        (crjax.GradientCoding(4), False, True),
        (crjax.AllReduce(4), False, False),
    ],
)
def test_only_options_that_suit_the_scheme_are_suggested(scheme, heal, survive):
    advice = survival_advice(scheme)
    assert ("With heal=true" in advice, "survive_crashes" in advice) == (heal, survive)
