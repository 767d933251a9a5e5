"""Callbacks that use the cluster, and steps that are not finite, on real ranks."""

import pytest
from processes import run_program

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def report():
    return run_program("callbacks.py")


@pytest.mark.parametrize("scheme", ["rar", "cr"])
def test_a_callback_may_take_gradients_change_the_data_and_train(report, scheme):
    assert report[scheme]["callback"] < 1e-9


@pytest.mark.parametrize("scheme", ["rar", "cr"])
def test_apply_if_finite_skips_the_steps_that_plain_optax_does(report, scheme):
    error, passed_over = report[scheme]["nan"]
    assert error < 1e-9 and 0 < passed_over < 8
