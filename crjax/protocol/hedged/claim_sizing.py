"""Decides whether a round's work is divided into small claims, from the last few rounds."""

from collections import deque
from collections.abc import Collection
from statistics import fmean

from crjax.protocol.hedged.claim_costs import ClaimCosts

CLAIMS_IN_A_SHARE = 4  # so that a claim is one chunk; more balance the load no better
REMEMBERED_ROUNDS = 5
# A round with one claim each takes at most about so many times as long as planned, since others
# finish a claim that is later.
LONGEST_ROUND = 2


class ClaimSizer:
    """Chooses between one claim for each worker and small claims, by which should be faster.

    With one claim each, a round waits for the slowest worker. With small claims, the workers finish
    within about a block of the slowest, but make more calls, and the root handles more messages.
    """

    def __init__(self, costs: ClaimCosts) -> None:
        self._costs, self._size = costs, max(1, round(costs.share / CLAIMS_IN_A_SHARE))
        # How many times as long as with perfect sharing each round would take with one claim each.
        self._imbalances: deque[float] = deque(maxlen=REMEMBERED_ROUNDS)

    def end_round(self, slowdowns: Collection[float]) -> None:
        """Take each worker's time for a block, over the time that its queue was planned for."""
        if ratios := [min(ratio, LONGEST_ROUND) for ratio in slowdowns]:
            self._imbalances.append(max(ratios) * fmean(1 / ratio for ratio in ratios))

    def claim_size(self, block_seconds: float, root_seconds: float) -> int | None:
        """The most blocks in a claim of the next round, or None for one claim for each worker.

        Args:
            root_seconds: how long the root takes to give every worker a claim.
        """
        costs, size = self._costs, self._size
        if costs.turn_seconds or not self._imbalances:
            return None  # workers that wait for the same cores gain nothing by sharing their work
        imbalance, further_claims = fmean(self._imbalances), costs.share / size - 1
        with_one_claim = costs.share * imbalance * block_seconds
        work = costs.work(costs.share, size) + imbalance * costs.work(1)
        with_small_claims = work * block_seconds + further_claims * root_seconds
        return size if with_small_claims < with_one_claim else None
