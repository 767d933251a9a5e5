"""HedgedReduce on real MPI ranks."""

import pytest
from processes import run_program

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def both(tmp_path_factory):
    return run_program("hedged.py", tmp_path_factory.mktemp("hedged"), ranks=7)


@pytest.fixture(params=["mpi4py", "mpi4jax"])
def report(both, request):
    return both[request.param]


def test_a_bad_day_ends_where_one_process_optax_does(report):
    assert report["bad_day"]["error"] <= 1e-9
    assert {sum(line["rows"]) for line in report["bad_day"]["metrics"]} == {403}


def test_work_leaves_a_slow_rank_and_comes_back(report):
    rows = [line["rows"][3] for line in report["bad_day"]["metrics"]]
    assert min(rows[8:20]) < 403 / 6 / 2 and max(rows[25:]) > 403 / 6 * 0.8


def test_with_few_groups_it_leaves_and_comes_back_too(report):
    rows = [line["rows"][3] for line in report["few_groups"]["metrics"]]
    assert min(rows[8:20]) == 0 < max(rows[25:]) and report["few_groups"]["error"] <= 1e-9


def test_a_sudden_pause_is_rescued(report):
    assert any(line["rescues"] for line in report["bad_day"]["metrics"][22:])


def test_workers_compile_nothing_after_step_0(report):
    after_the_first, after_the_last = report["bad_day"]["compiled"]
    assert 0 < after_the_first == after_the_last


def test_minibatches_keys_and_aux(report):
    assert report["minibatches_keys_and_aux"] <= 1e-9


def test_a_line_search_finds_the_least_squares(report):
    assert report["line_search"] <= 1e-6


def test_tiny_and_large_gradients(report):
    assert report["sizes"] <= 1e-9


def test_a_worker_answers_in_the_middle_of_a_long_call(report):
    last = report["long_call"]
    assert last["rows"][1] == 0 and min(last["rows"][3:5]) > 0  # its children go on
    (slowdown,) = [slow["slowdown"] for slow in last["slow"] if slow["rank"] == 1]
    assert slowdown is not None and slowdown > 2
