"""The root's checks of a round's sums, and HedgedReduce's metrics of who did what."""

from typing import Any

import numpy as np

from crjax.errors import NoWeight, RunError
from crjax.gradient.prepared import PreparedProblem
from crjax.protocol.hedged import Outcome
from crjax.topology import Topology


def check_round(
    prepared: PreparedProblem,
    step: int,
    sums: np.ndarray,
    outcome: Outcome | None,
    topology: Topology | None = None,
) -> dict[str, Any]:
    problem = prepared.problem
    topology = topology or problem.topology
    metrics = _count(topology, problem.scheme.workers, step, sums, outcome) if outcome else {}
    if problem.scheme.exact and not problem.sampler.fixed_size:
        sums[-1] = problem.sampler.size_at(step)  # the divisor, free of a code's rounding
    if prepared.objective.lacks_weight(sums):
        raise NoWeight(
            f"The weights of the Weighted loss add up to 0 over step {step}'s batch, so it has no "
            "mean. Check the mask, drop the rows that have no weight, or raise batch_size."
        )
    return metrics


def _count(
    topology: Topology, workers: int, step: int, sums: np.ndarray, outcome: Outcome
) -> dict[str, Any]:
    """The workers' accounts must name each block once, and their sums count each row once."""
    scheme, sampler, seated, _ = topology
    drawn = sampler.rows_per_block(step, scheme.workers)
    blocks = np.array([block for some in outcome.work.values() for block in some], int)
    counted, named = float(sums[-1]), np.bincount(blocks, minlength=len(drawn))
    size = sampler.size_at(step)
    rounding = size * float(np.finfo(sums.dtype).eps)
    slack = 0 if rounding < 2 else workers * rounding  # up to there, whole numbers add exactly
    if (named != 1).any() or not abs(counted - size) <= slack:
        raise RunError(
            f"Step {step}'s sum is over {counted:.0f} rows of {size}, with "
            f"{(named == 0).sum()} blocks left out and {(named > 1).sum()} repeated, so it was not "
            "used. This is a fault in crjax or in the network: report it, and use scheme cr."
        )
    ranks = np.repeat(
        [seated[seat] for seat in outcome.work], list(map(len, outcome.work.values()))
    )
    return {
        "rows": np.bincount(ranks, drawn[blocks], workers + 1).astype(int).tolist(),
        "rescues": sorted(seated[seat] for seat in outcome.rescued),
        "slow": [found._asdict() | {"rank": seated[found.rank]} for found in outcome.slow],
    }
