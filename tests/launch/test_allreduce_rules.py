"""Open MPI follows the rule for allreduce that self-started ranks get."""

import sys

import pytest
from processes import run

from crjax.launch.allreduce_rules import allreduce_settings

# The order of the additions shows the algorithm. The linear one goes from the last rank down.
PROGRAM = """
import numpy as np
from mpi4py import MPI
terms = np.random.default_rng(0).standard_normal((4, 300_000), np.float32)
for size in 1000, 300_000:
    total = np.empty(size, np.float32)
    MPI.COMM_WORLD.Allreduce(terms[MPI.COMM_WORLD.rank, :size], total)
    if MPI.COMM_WORLD.rank == 0:
        print("linear" if (total == sum(terms[::-1, :size])).all() else "other")
"""


@pytest.mark.slow
def test_small_sums_are_added_linearly_and_large_ones_are_not(tmp_path):
    def algorithms(ranks_share_cores):
        settings = allreduce_settings(tmp_path, ranks_share_cores)
        return run([sys.executable, "-c", PROGRAM], ranks=4, env=settings).split()

    assert algorithms(True) == ["linear", "other"] and algorithms(False) == ["other", "other"]


def test_the_users_own_choice_stays(tmp_path, monkeypatch):
    monkeypatch.setenv("OMPI_MCA_coll_tuned_allreduce_algorithm", "3")
    assert allreduce_settings(tmp_path, ranks_share_cores=True) == {}
