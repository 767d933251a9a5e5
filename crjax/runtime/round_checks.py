"""The root's checks of each round's sum, and the metrics of who computed what."""

import numpy as np

from crjax.errors import NoWeight, RunError
from crjax.gradient.objective import Objective
from crjax.gradient.prepared import PreparedProblem
from crjax.protocol.node import WorkSummary
from crjax.topology import Topology

ROUNDINGS = 32  # allowed for in the weights, the coefficients and a chunk's sum together
LARGEST_ROUNDING = 0.25  # as a part of the batch; past that, a gradient is of no use anyway


def check_round(
    prepared: PreparedProblem,
    *,
    step: int,
    sums: np.ndarray,
    summary: WorkSummary | None,
    topology: Topology | None = None,
) -> dict[str, object]:
    """Raise unless the round's sum can be used, and return the scheme's own metrics.

    The last entry of `sums` is the sum of the weights with which the rows went into it. For an
    exact scheme that has to be the number of the step's rows.

    Args:
        topology: the tree that ran the round, if it may not be the problem's full one.
    """
    topology, objective = topology or prepared.problem.topology, prepared.objective
    if topology.scheme.exact:
        rows = topology.sampler.size_at(step)
        excess = abs(float(sums[-1]) - rows)
        if excess and not excess <= _rounding_error(topology, objective, rows):
            error = RunError(
                f"Step {step}'s sum is over {float(sums[-1]):.7g} rows of {rows}, so it was not "
                f"used. Either {topology.scheme} does not give each row the weight 1, or this is a "
                "fault in crjax or in the network, which you should report."
            )
            vars(error)["sums"] = sums  # for `assert_exact`, which reports the leaves that differ
            raise error
        sums[-1] = rows  # the divisor, free of a code's rounding
    if objective.lacks_weight(sums):
        raise NoWeight(
            f"The weights of the Weighted loss add up to 0 over step {step}'s batch, so it has no "
            "mean. Check the mask, drop the rows that have no weight, or raise batch_size."
        )
    workers = prepared.problem.scheme.workers
    return _work_metrics(topology, workers, step, summary) if summary else {}


def _rounding_error(topology: Topology, objective: Objective, rows: int) -> float:
    """How far rounding alone can take the sum of the weights from `rows`."""
    scheme, spacing = topology.scheme, rows * float(np.finfo(objective.dtype).eps)
    if spacing < 2 and scheme.has_unit_weights:
        return 0.0  # such whole numbers add up exactly
    additions = ROUNDINGS + scheme.workers + rows // objective.chunk_rows
    return min(additions * scheme.tree.amplification * spacing, LARGEST_ROUNDING * rows)


def _work_metrics(
    topology: Topology, workers: int, step: int, summary: WorkSummary
) -> dict[str, object]:
    """The metrics `rows`, `rescues` and `slow`. Each block with rows has to be named once."""
    block_rows = topology.sampler.rows_per_block(step, topology.scheme.workers)
    blocks = np.array([block for some in summary.work.values() for block in some], int)
    times_named = np.bincount(blocks, minlength=len(block_rows))
    left_out, repeated = (times_named == 0) & (block_rows > 0), times_named > 1
    if left_out.any() or repeated.any():
        raise RunError(
            f"Step {step}'s sum has {left_out.sum()} blocks left out and "
            f"{repeated.sum()} repeated, so it was not used. This is a fault in crjax or "
            "in the network: report it, and use scheme cr."
        )
    ranks = topology.ranks
    owners = np.repeat([ranks[x] for x in summary.work], list(map(len, summary.work.values())))
    return {
        "rows": np.bincount(owners, block_rows[blocks], workers + 1).astype(int).tolist(),
        "rescues": sorted(ranks[position] for position in summary.rescued),
        "slow": [
            {"rank": ranks[slow.position], "slowdown": slow.slowdown, "since": slow.since}
            | ({"link": True} if slow.slow_link else {})
            for slow in summary.slow
        ],
    }
