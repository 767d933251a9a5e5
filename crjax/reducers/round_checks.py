"""The caller's checks of each round's sum, and the metrics of who computed what."""

import pickle
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from crjax.coding.matrices import RELATIVE_TOLERANCE
from crjax.coding.tree import Decodings
from crjax.errors import Disagreement, NoWeight, RunError
from crjax.loss.prepared import PreparedProblem
from crjax.protocol.messages import JobMessage, RowsRead
from crjax.protocol.node import WorkSummary
from crjax.pytrees import PyTree
from crjax.reducers.row_weights import row_weights
from crjax.rows.identity import SAME_ROWS_ADVICE, differing_row, summarize
from crjax.rows.sampler import Sampler
from crjax.schemes import Scheme
from crjax.topology import Topology

ROUNDINGS = 32  # allowed for in the weights, the coefficients and a chunk's sum together
LARGEST_ROUNDING = 0.25  # as a part of the batch; past that, a gradient is of no use anyway


def check_round(
    prepared: PreparedProblem,
    *,
    step: int,
    sums: np.ndarray,
    summary: WorkSummary | None,
    decodings: Decodings | None = None,
    topology: Topology | None = None,
) -> dict[str, Any]:
    """`check_sums`, and a check that a `Weighted` loss has a mean.

    Args:
        topology: the tree that ran the round, if it may not be the problem's full one.
    """
    objective = prepared.objective
    metrics = check_sums(
        topology or prepared.problem.topology,
        step=step,
        sums=sums,
        summary=summary,
        decodings=decodings,
        chunk_rows=prepared.shapes.lengths[0],
        workers=prepared.problem.scheme.workers,
    )
    totals = objective.weight_totals(sums)
    if totals and not any(totals):
        if not (decodings and metrics.get("decoding_error")):
            raise NoWeight(
                f"The weights of the Weighted loss add up to 0 over step {step}'s batch, so it has "
                "no mean. Check the mask, drop the rows that have no weight, or raise batch_size."
            )
        totals[0][:] = 1  # the code has lost those rows, so the gradient is 0
    return metrics


def check_sums(
    topology: Topology,
    *,
    step: int,
    sums: np.ndarray,
    summary: WorkSummary | None,
    decodings: Decodings | None,
    chunk_rows: int,
    workers: int,
) -> dict[str, Any]:
    """Raise unless the round's sum can be used, and return the scheme's own metrics.

    The last entry of `sums` is the sum of the weights with which the rows went into it. For an
    exact scheme that has to be the number of the step's rows. It is replaced by the divisor.

    Args:
        chunk_rows: the rows of a call of the kernel, on which the rounding depends.
        workers: those of the full tree.
    """
    scheme, rows, metrics = topology.scheme, topology.sampler.size_at(step), dict[str, Any]()
    if not scheme.exact and decodings is None:
        # The sum is divided by the rows that are in it, so each has the weight rows / those.
        return {"decoding_error": rows / float(sums[-1]) - 1 if sums[-1] else 1.0}
    expected, magnitude = float(rows), 1.0
    if decodings and not scheme.exact:
        weights = row_weights(topology, decodings, step)
        expected, magnitude = weights.total, weights.magnitude
        metrics["decoding_error"] = weights.decoding_error
    excess = abs(float(sums[-1]) - expected)
    if excess and not excess <= _rounding_error(scheme, rows, chunk_rows, sums.dtype, magnitude):
        error = RunError(
            f"Step {step}'s sum is over {float(sums[-1]):.7g} rows of {expected:.10g}, so it was "
            f"not used. Either {scheme} does not give each row the weight 1, or this is a fault in "
            "crjax or in the network, which you should report."
        )
        vars(error)["sums"] = sums  # for `assert_exact`, which reports the leaves that differ
        raise error
    sums[-1] = rows  # free of a code's rounding
    return _work_metrics(topology, workers, step, summary) if summary else metrics


def check_rows_read(
    data: PyTree,
    reports: Sequence[tuple[int, JobMessage]],
    processes: Mapping[int, tuple[str, int]],
) -> None:
    """Raise unless the rows that workers have reported from their source are the caller's too."""
    by_rank = [(rank, pickle.loads(x.summaries)) for rank, x in reports if isinstance(x, RowsRead)]
    if not by_rank:
        return
    own = summarize(data, {row for _, summaries in by_rank for row in summaries})
    for rank, summaries in by_rank:
        if row := differing_row(own, summaries):
            raise Disagreement(
                f"Rank {rank} runs on the host {processes[rank][0]}, where {row} of the source is "
                f"not what the caller reads. {SAME_ROWS_ADVICE}"
            )


def _rounding_error(
    scheme: Scheme, rows: int, chunk_rows: int, dtype: np.dtype, magnitude: float
) -> float:
    """How far rounding alone can take the sum of the weights from what it should be."""
    spacing = rows * float(np.finfo(dtype).eps)
    if spacing < 2 and scheme.has_unit_weights:
        return 0.0  # such whole numbers add up exactly
    error = (ROUNDINGS + scheme.workers + rows // chunk_rows) * spacing
    if scheme.has_custom_code:
        error += rows * RELATIVE_TOLERANCE * scheme.tree.depth
    return min(error * max(magnitude, scheme.tree.amplification), LARGEST_ROUNDING * rows)


def _work_metrics(
    topology: Topology, workers: int, step: int, summary: WorkSummary
) -> dict[str, Any]:
    """The metrics `rows`, `rescues` and `slow`. Each block with rows has to be named once."""
    sampler, ranks = topology.sampler, topology.ranks
    block_rows = _block_rows(sampler, 0 if sampler.full_batch else step, topology.scheme.workers)
    named = [block for blocks in summary.work.values() for block in blocks]
    left_out, repeated = block_rows.keys() - named, len(named) - len(set(named))
    if left_out or repeated:
        raise RunError(
            f"Step {step}'s sum has {len(left_out)} blocks left out and "
            f"{repeated} repeated, so it was not used. This is a fault in crjax or "
            "in the network: report it, and use scheme cr."
        )
    rows = [0] * (workers + 1)
    for position, blocks in summary.work.items():
        rows[ranks[position]] = sum([block_rows.get(block, 0) for block in blocks])
    return {
        "rows": rows,
        "rescues": sorted(ranks[position] for position in summary.rescued),
        "slow": [
            {"rank": ranks[slow.position], "slowdown": slow.slowdown, "since": slow.since}
            | ({"link": True} if slow.slow_link else {})
            for slow in summary.slow
        ],
    }


@lru_cache(maxsize=1)
def _block_rows(sampler: Sampler, step: int, workers: int) -> dict[int, int]:
    """The number of rows in each block that has any."""
    counts = sampler.rows_per_block(step, workers).tolist()
    return {block: rows for block, rows in enumerate(counts) if rows}
