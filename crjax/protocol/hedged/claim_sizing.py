"""Decides how finely a round's work is divided, by what would have been fastest of late."""

from collections import deque
from collections.abc import Collection
from statistics import fmean

from crjax.protocol.hedged.claim_costs import ClaimCosts, ClaimSizes

REMEMBERED_ROUNDS = 5
# A round with one claim each takes at most about so many times as long as planned, since others
# finish a claim that is later.
LONGEST_ROUND = 2


class ClaimSizer:
    """Chooses the sizes of claims by the round that it predicts for each choice.

    With one claim for each worker, a round waits for the slowest. With small claims, the workers
    finish within a claim of each other, but make more calls, and the root handles more messages.
    """

    def __init__(self, costs: ClaimCosts) -> None:
        self._costs, quarter = costs, max(1, round(costs.share / 4))
        self._choices = ClaimSizes(quarter, quarter), ClaimSizes(quarter, 1)
        self._imbalances: deque[float] = deque(maxlen=REMEMBERED_ROUNDS)
        """How many times as long as with perfect sharing a round took with one claim each."""

    def end_round(self, surprises: Collection[float]) -> None:
        """Take each worker's time for a block, over the time that its queue was planned for."""
        if surprises:
            ratios = [min(ratio, LONGEST_ROUND) for ratio in surprises]
            self._imbalances.append(max(ratios) * fmean(1 / ratio for ratio in ratios))

    def sizes(self, block_seconds: float, root_seconds: float) -> ClaimSizes | None:
        """The sizes for the next round, or None for one claim for each worker.

        Args:
            root_seconds: how long the root takes to give every worker a claim.
        """
        costs = self._costs
        if costs.turn_seconds or not block_seconds or not self._imbalances:
            return None  # workers that wait for the same cores gain nothing by sharing their work

        def predicted_work(sizes: ClaimSizes | None) -> float:
            if sizes is None:
                return costs.share * fmean(self._imbalances)
            last_claim = costs.work(sizes.smallest, None) / 2
            root_work = _count_claims(costs.share, sizes) * root_seconds / block_seconds
            return max(costs.work(costs.share, sizes) + last_claim, root_work)

        return min([None, *self._choices], key=predicted_work)


def _count_claims(blocks: int, sizes: ClaimSizes) -> int:
    return 0 if blocks <= 0 else 1 + _count_claims(blocks - sizes.next_size(blocks), sizes)
