"""Refuses a batch whose row numbers do not fit in memory.

Rows from a source are read a chunk at a time, but a process holds arrays with an entry for each
row that it draws or computes. The sizes here are at or just below the measured peaks, so that a
batch which fits is not refused.
"""

from crjax.errors import InputError
from crjax.host import machine
from crjax.host.memory import free_memory
from crjax.rows.groups import GroupSampler
from crjax.rows.sampler import Sampler
from crjax.schemes import Scheme

_LISTED_BYTES = 16  # for each row: its number and its weight
_DRAWN_BYTES = 24  # for each row of a random minibatch
_SHUFFLED_BYTES = 120  # for each row that goes through a permutation, as for groups and epochs
_ALWAYS_FITS = 64 << 20  # below this, the system is not asked for its free memory


def index_bytes(sampler: Sampler, rows: int) -> int:
    """The memory with which one process lists `rows` of a step's rows."""
    is_grouped = isinstance(sampler, GroupSampler)
    listing = rows * (_SHUFFLED_BYTES if is_grouped else _LISTED_BYTES)
    if sampler.full_batch:
        return listing
    # Every process draws the whole minibatch, and then picks its own rows from it.
    drawing = sampler.size * (_SHUFFLED_BYTES if is_grouped or sampler.epochs else _DRAWN_BYTES)
    return max(listing, drawing)


def check_gradient_fits(sampler: Sampler, scheme: Scheme, one_process: bool) -> None:
    """Refuse a batch that this host's workers cannot list. With `one_process`, count one."""
    if one_process:
        workers = 1
    elif machine.launcher():
        workers = min(scheme.workers, machine.host_rank().size - 1)
    else:
        workers = scheme.workers
    _require(sampler, workers * index_bytes(sampler, int(scheme.load * sampler.size)))


def check_rows_fit(sampler: Sampler) -> None:
    """Refuse to list all the rows of a step if they do not fit."""
    _require(sampler, index_bytes(sampler, sampler.size))


def check_groups_fit(sampler: Sampler) -> None:
    """Refuse to list a step's groups if they do not fit. Without groups, each row is an array."""
    _require(sampler, _SHUFFLED_BYTES * sampler.size)


def _require(sampler: Sampler, needed: int) -> None:
    if needed <= _ALWAYS_FITS:
        return
    free = free_memory()
    if needed > free:
        batch = "A full batch" if sampler.full_batch else "A batch"
        fix = "Pass a batch_size" if sampler.full_batch else "Use a smaller batch_size"
        raise InputError(
            f"{batch} of {sampler.size:,} rows needs {needed / 1e9:,.1f} GB on this machine for "
            f"the row numbers alone, and {free / 1e9:,.1f} GB of memory is free. {fix}, such as "
            "batch_size=1024."
        )
