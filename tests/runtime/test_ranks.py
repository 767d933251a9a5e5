"""The collective on real MPI ranks."""

import sys

import pytest
from processes import PROGRAMS, run, run_program


@pytest.fixture(scope="module")
def coded():
    return run_program("both_libraries.py", "coded", ranks=7)


@pytest.mark.parametrize("transport", ["mpi4py", "mpi4jax"])
class TestTransport:
    def test_fifty_steps_equal_one_process_optax(self, coded, transport):
        assert coded[transport]["cyclic"] <= 1e-9
        assert coded[transport]["repetition"] <= 1e-9

    def test_repetition_is_bit_identical_whoever_straggles(self, coded, transport):
        assert coded[transport]["identical"]

    def test_stragglers_are_left_out(self, coded, transport):
        assert coded[transport]["used"].count([1, 4, 5, 6]) > 25

    def test_tiny_and_large_gradients(self, coded, transport):
        assert coded[transport]["sizes"] <= 1e-9


def test_a_death_costs_no_message_of_the_living():
    report = run_program("bystander.py", ranks=3, ulfm=True)
    assert report == {"dead": [1], "heard": [1, 2], "arrived": [100_000]}


@pytest.mark.parametrize(
    "ranks", [None, pytest.param(4, marks=pytest.mark.slow)], ids=["self-started", "mpirun"]
)
def test_an_exception_ends_the_run_and_is_shown_once(ranks):
    output = run([sys.executable, PROGRAMS / "raising.py"], status=1, ranks=ranks)
    assert output.count("Rank 2 raised an exception") == 1
    assert "ZeroDivisionError: no luck" in output.split("Rank 2 raised")[1]


@pytest.fixture(scope="module")
def baselines():
    return run_program("both_libraries.py", "baselines", ranks=7)


@pytest.mark.slow
@pytest.mark.parametrize("transport", ["mpi4py", "mpi4jax"])
class TestBaselines:
    @pytest.mark.parametrize("name", ["gc", "umw", "rar"])
    def test_exact_ones_end_where_optax_does(self, baselines, transport, name):
        assert baselines[transport][name]["error"] <= 1e-9

    def test_who_waits_for_a_pausing_worker(self, baselines, transport):
        waits = {name: baselines[transport][name]["waits"] for name in ("gc", "umw", "rar", "sgd")}
        assert waits == {"gc": False, "umw": True, "rar": True, "sgd": False}

    def test_sgd_ends_elsewhere(self, baselines, transport):
        assert baselines[transport]["sgd"]["error"] > 1e-4

    def test_allreduce_outside_training_and_after_an_early_stop(self, baselines, transport):
        assert baselines[transport]["rar alone"] <= 1e-9


@pytest.mark.slow
def test_ranks_that_each_pass_their_own_part_of_the_data_are_refused():
    first, second, *later = run_program("own_data.py", "parts", ranks=3)
    assert first == second and "wrong on ranks 1, 2" in first and "use crjax.Collective" in first
    assert later == [1, 1] and run_program("own_data.py", "alike", ranks=3) == [5.5, 5.5, 1, 1]
