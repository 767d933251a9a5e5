"""NNX models and `state` in `train`, against plain loops."""

import pytest
from processes import run_program

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def report():
    return run_program("real_models.py")


def test_parameters_statistics_and_state_end_where_a_plain_loops_do(report):
    assert len(report["errors"]) == 8
    assert max(report["errors"].values()) <= 1e-9, report["errors"]


def test_a_state_that_the_loss_does_not_take_stays_at_the_root(report):
    assert report["root"] == ["Net", "Net"]


def test_a_batch_with_no_weight_keeps_the_run_so_far_and_the_cluster(report):
    message, steps, gradient = report["no weight"]
    assert "step 3's batch" in message and steps == 3 and 0 < abs(gradient) < 1


def test_options_that_cannot_work_are_refused_by_name(report):
    fixes = ["the rest as frozen", "loss_fn(params, batch, state)", "Pass both state="]
    assert all(fix in said for fix, said in zip(fixes, report["refusals"], strict=True))
