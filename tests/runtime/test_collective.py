"""`crjax.Collective` on five real ranks. Each case's report has an entry for each rank."""

import re
import sys

import pytest
from processes import PROGRAMS, run, run_program

QUICK = ["exact", "frozen", "leaving", "refusals", "subcommunicators", "threads_left"]
LONG = ["lagging", "own_messages", "numpy_in_float64", "kinds_of_function", "approximate"]
LONG += ["changing_calls", "unweighted_at_zero", "two_shapes_while_frozen"]


@pytest.fixture(scope="module")
def report():
    return run_program("collective.py", *QUICK, ranks=5)


@pytest.fixture(scope="module")
def long_report():
    return run_program("collective.py", *LONG, ranks=5)


def test_every_exact_scheme_gives_the_full_batch_gradient_of_uneven_rows(report):
    errors = report["exact"][0]
    assert len(errors) == 12 and max(errors.values()) < 1e-9


def test_a_frozen_rank_holds_up_neither_the_rounds_nor_the_end(report):
    assert len(report["frozen"][0]) == 8
    for error, used in report["frozen"][0].values():
        assert error < 1e-9 and 2 not in used


@pytest.mark.slow
def test_a_jitted_function_and_its_gradient_each_give_their_sum(long_report):
    assert long_report["changing_calls"][0]["grad"] == [650, [1300, 156]] * 6


@pytest.mark.slow
def test_two_partials_of_one_function_each_keep_their_type(long_report):
    half, double = ["float16", 78], ["float64", pytest.approx(78 + 12e-6, abs=1e-11)]
    assert long_report["changing_calls"][0]["types"] == [half, double] * 3


@pytest.mark.slow
def test_workers_get_the_static_fields_of_rank_0(long_report):
    assert long_report["changing_calls"][0]["static"] == [[78, 78], [650, 650], [6084, 6084]]


@pytest.mark.slow
def test_a_function_that_ignores_the_weights_is_refused_as_soon_as_that_shows(long_report):
    errors = long_report["unweighted_at_zero"][0]
    assert [step for step, _ in errors] == [1, 5]
    assert all("is not a weighted sum over the rows" in message for _, message in errors)


@pytest.mark.slow
def test_calls_of_two_shapes_share_one_job_and_so_wait_for_no_frozen_rank(long_report):
    totals, jobs_begun = long_report["two_shapes_while_frozen"][0]
    assert totals == [[15, 105, 15]] * 4 and jobs_begun == 0


def test_two_subcommunicators_run_side_by_side(report):
    assert report["subcommunicators"] == [[None], [None], [None], [42.0], [63.0]]


def test_no_thread_outlives_its_collective(report):
    assert report["threads_left"] == [["MainThread"]] * 5


@pytest.mark.parametrize("scheme", ["cr", "hr", "rar"])
def test_every_rank_leaves_with_a_clear_error_or_none(report, scheme):
    def errors(case):
        found = enumerate(by_rank[scheme][case] for by_rank in report["leaving"])
        return {rank: text for rank, text in found if isinstance(text, str)}

    assert not errors("root breaks") and not errors("all break")
    assert all((x[scheme]["root breaks"] or 0) <= 1 for x in report["leaving"])
    assert errors("root raises") == {0: "ZeroDivisionError: division by zero"}
    for case, rank in ("worker raises", 3), ("fn raises", 1):
        assert errors(case).keys() == {0, rank}
        assert errors(case)[rank].startswith("ZeroDivisionError")
        assert re.match(rf"WorkerError: Rank {rank} .*ZeroDivision", errors(case)[0], re.DOTALL)
    assert errors("worker breaks").keys() == {0}
    assert "Rank 1 has left the loop" in errors("worker breaks")[0]


def test_a_round_that_cannot_end_times_out_on_rank_0_and_ends_the_other_loops(report):
    root, *workers = (by_rank["timeouts"] for by_rank in report["leaving"])
    assert all(text.startswith("TooManyStragglers") for text in root) and workers == [[0, 0]] * 4


@pytest.mark.parametrize(
    ("case", "message"),
    [
        ("scheme", "the scheme: rank 2 has CodedReduce"),
        ("matrix", "the scheme: rank 4 has .*Bernoulli"),
        ("shape", r"rank 3 has float64\[3\]"),
        ("type", r"rank 0 has float32\[\]"),
        ("seed", "seed: rank 4 has 1"),
        ("source", "rank 1 has no rows"),
        ("other rows", "On rank 3: On the host .*, row 3 is not what rank 0 has read"),
        ("text", "On rank 4: data holds <U1"),
        ("no rows", "No rank has any rows"),
        ("size", "has 5 ranks, but the scheme has 3 workers"),
        ("heal", "heal does not go with Collective"),
        ("sgd", "does not go with IgnoreStragglers"),
    ],
)
def test_wrong_arguments_are_refused_on_every_rank(report, case, message):
    for by_rank in report["refusals"]:
        assert re.match(f"InputError: .*{message}", by_rank[case])


@pytest.mark.parametrize(
    ("case", "message"),
    [
        ("unweighted", "not a weighted sum"),
        ("mean", "not a weighted sum"),
        ("normalized", "not a weighted sum"),
        ("rounding", "can magnify the rounding of .*, in bfloat16,"),
        ("whole numbers", "Return floats"),
        ("result", r"Rank 2 .*shape \(2,\), where rank 0 has .*\(1,\)"),
    ],
)
def test_a_function_that_would_give_a_wrong_total_is_refused(report, case, message):
    assert re.search(message, report["refusals"][0][case], re.DOTALL)


@pytest.mark.slow
def test_a_lagging_worker_skips_to_the_newest_step(long_report):
    seen = long_report["lagging"][4]
    assert seen == sorted(set(seen)) and seen[-1] >= 300 and sum(step < 300 for step in seen) < 5


@pytest.mark.slow
def test_the_programs_own_messages_go_on_between_the_calls(long_report):
    assert long_report["own_messages"] == [[[105, 15]] * 18] * 5


@pytest.mark.slow
def test_numpy_keeps_its_float64(long_report):
    assert long_report["numpy_in_float64"][0] == pytest.approx([15e-9] * 4, rel=1e-3)


@pytest.mark.slow
def test_jitted_functions_may_be_new_in_each_step_and_take_keys_or_static_numbers(long_report):
    assert long_report["kinds_of_function"][0] == [*(210 * step for step in range(12)), 15, 1015]


@pytest.mark.slow
def test_an_approximate_code_reports_its_error(long_report):
    (total,), expected, error, lost = long_report["approximate"][0]
    assert total == expected < 105 and error == pytest.approx(lost)


@pytest.mark.slow
def test_an_uncaught_error_ends_the_job():
    output = run([sys.executable, PROGRAMS / "collective.py", "uncaught"], status=1, ranks=5)
    assert "ZeroDivisionError" in output


@pytest.mark.slow
def test_a_program_may_finalize_mpi_without_closing():
    output = run([sys.executable, PROGRAMS / "collective.py", "finalize_unclosed"], ranks=5)
    assert output.count("finalized") == 5
