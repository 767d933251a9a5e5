"""Schemes, stragglers, minibatches, weights, groups, frozen, state and keys, all at once."""

import pytest
from cases import draw_case, plain_jax, worst_error
from processes import run_program

import crjax


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 16))]
)
def test_in_one_process(seed, float64):
    case = draw_case(seed)
    coded = crjax.coded_value_and_grad(case.loss_fn, case.given, case.scheme, **case.options)
    found = coded(case.params, case.missing, case.step, state=case.state)
    assert worst_error(found, plain_jax(case, coded)) <= 1e-9


@pytest.mark.slow
def test_on_real_ranks():
    report = run_program("options_together.py", ranks=5)
    assert {name for name, _ in report} == {"cr", "hr", "gc", "umw", "rar"}
    assert max(error for _, error in report) <= 1e-9
