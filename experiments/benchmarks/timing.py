"""What the benchmarks share: a baseline for start-up, and the format of repeated measurements."""

import numpy as np

# The least that a rank does before its first step. Rank 1 then prints its resident bytes.
BARE_RANK = """
import os, sys, jax
from mpi4py import MPI
jax.jit(lambda x: 2 * x + 1)(jax.numpy.ones(8)).block_until_ready()
MPI.COMM_WORLD.Barrier()
if MPI.COMM_WORLD.rank == 1:
    print(int(open("/proc/self/statm").read().split()[1]) * os.sysconf("SC_PAGE_SIZE"), flush=True)
"""


def spread(ratios):
    """The median of these ratios, followed by their range."""
    return f"{np.median(ratios):.2f}x ({np.min(ratios):.2f} to {np.max(ratios):.2f})"
