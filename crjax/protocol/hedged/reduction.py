"""The root's side of one attempt to add up the workers' sums."""

from collections.abc import Mapping, Sequence

import numpy as np

from crjax.coding.placement import Work
from crjax.protocol.buffers import combine
from crjax.protocol.hedged.ledger import Claim
from crjax.protocol.hedged.relays import IncomingSums
from crjax.protocol.hedged.routes import Routing, descendants
from crjax.protocol.payload import LABEL_ENTRIES, make_label


class Reduction:
    """A sum over claims that have every block once, on its way to the root.

    A worker sends its part as soon as it has computed its claims, which need not be accepted yet.
    The root gives the attempt up when it accepts any other claim.
    """

    def __init__(
        self, routing: Routing, round: int, attempt: int, claims: Mapping[int, Sequence[Claim]]
    ) -> None:
        self.claims, self.route = claims, routing.sums.route(list(claims))
        self._routing, self._label = routing, make_label(routing.plan.job, round, attempt)
        self.attempt, self._shape = attempt, routing.sums
        self._sums: IncomingSums | None = None

    def receive_early(self) -> None:
        """`receive`, while the workers may still be computing."""
        # An attempt that is given up keeps its buffer until the filler has come, so a large sum
        # gets one only when it is ready. In two trees, no piece could arrive any earlier.
        if self._routing.plan.networked or not self._shape.has_two_trees:
            self.receive()

    def receive(self) -> None:
        """Start to receive the sums, unless that is done."""
        if self._sums is None:
            self._total = self._routing.total_buffers.take()
            self._sums = IncomingSums(self._routing, self.route[0], self._label, self._total)

    def give_up(self) -> None:
        """What the workers send is received all the same. Filler touches none of its buffer."""
        self._sums = self._sums or IncomingSums(self._routing, self.route[0], self._label)

    def total(self) -> np.ndarray | None:
        """Once the sums are complete, add them up in the place of the first child's."""
        if not (self._sums and self._sums.complete):
            return None
        for sums, pieces in zip(self._sums.by_tree, self._shape.pieces, strict=True):
            if len(sums) > 1:
                whole = slice(pieces[0].start, pieces[-1].stop)
                combine([(1, x.vector[whole]) for x in sums.values()], self._total[whole])
        return self._total[:-LABEL_ENTRIES]

    def includes(self, claim: Claim) -> bool:
        return claim in self.claims.get(claim.position, ())

    def awaited(self) -> set[int]:
        """The workers whose sums have not reached the root."""
        if self._sums is None:
            return set(self.claims)
        return {
            position
            for tree, sums in enumerate(self._sums.by_tree)
            for child, payload in sums.items()
            if not payload.complete
            for position in descendants(self.route, tree, child)
        }

    def work(self) -> Work:
        """The blocks that each worker has put into the sum."""
        return {
            position: claims[0].blocks
            if len(claims) == 1
            else tuple(sorted(block for claim in claims for block in claim.blocks))
            for position, claims in self.claims.items()
        }
