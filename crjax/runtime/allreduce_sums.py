"""Messages under allreduce. Any rank can call a halt, with NaN as its count of rows."""

from functools import cache
from typing import Any

import numpy as np

from crjax.protocol import binned_sums
from crjax.protocol.buffers import combine
from crjax.protocol.link import Plan


def halt_message(plan: Plan) -> np.ndarray:
    message, nan = np.zeros(plan.message_size, plan.sum_dtype), np.full(1, np.nan, plan.dtype)
    message[-1:] = binned_sums.packed(binned_sums.split(nan)) if plan.binned else nan
    return message


def is_halt(plan: Plan, sums: np.ndarray) -> bool:
    return bool(
        np.isnan(binned_sums.rounded(sums[-1:], plan.dtype)[0] if plan.binned else sums[-1])
    )


def allreduce(comm: Any, addend: np.ndarray, total: np.ndarray) -> None:
    if addend.ndim == 1:
        comm.Allreduce(addend, total)
    else:
        entry, operation = _binned_addition(addend.shape[1])
        comm.Allreduce([addend, entry], [total, entry], operation)


@cache
def _binned_addition(width: int) -> tuple[Any, Any]:
    """With a datatype of its own, so that MPI never cuts an entry in two."""
    from mpi4py import MPI

    def add(theirs: Any, ours: Any, _datatype: Any) -> None:
        addend, total = (np.frombuffer(x, (np.int64, (width,))) for x in (theirs, ours))
        combine([(1, addend), (1, total)], total)

    return MPI.INT64_T.Create_contiguous(width).Commit(), MPI.Op.Create(add, commute=True)
