"""The root's side of sending one round's model to the workers."""

from collections.abc import Collection, Mapping, Sequence

from crjax.protocol.hedged.relays import ModelRelay
from crjax.protocol.hedged.routes import Route, Routing
from crjax.protocol.messages import Broadcast, ClaimBlocks
from crjax.protocol.node import RoundModel
from crjax.protocol.payload import make_label


class Broadcasts:
    """The broadcasts of one model. Another attempt follows if a worker that relays falls silent."""

    def __init__(self, routing: Routing, model: RoundModel) -> None:
        self._routing, self._model = routing, model
        self._relays: list[ModelRelay] = []
        self._latest: dict[int, Broadcast] = {}  # what each worker was last told
        self.confirmed: set[int] = set()
        """The workers that are known to have the whole model."""

    def start(self, workers: Sequence[int], claims: Mapping[int, ClaimBlocks], sums: Route) -> None:
        """Send the model to these workers, with any claims, and any route for the claims' sums."""
        routing, model, attempt = self._routing, self._model, len(self._relays)
        route = routing.models.route(workers)
        for relay in self._relays:
            relay.cancel(route)
        for position in workers:
            message = self._latest[position] = Broadcast(
                routing.plan.job,
                model.round,
                model.step,
                attempt=attempt,
                neighbours=route[position],
                piece_bytes=routing.piece_bytes,
                claims=claims.get(position, ()),
                sum_neighbours=sums.get(position, ()),
            )
            routing.link.send_message(position, message)
        label = make_label(routing.plan.job, model.round, attempt)
        self._relays.append(ModelRelay(routing, route[0], label, own=model.payload.vector))

    def start_again(self, without: Collection[int]) -> None:
        """Send the model to the workers that may still lack it, apart from these."""
        if workers := [x for x in self._latest if x not in self.confirmed and x not in without]:
            self.start(workers, claims={}, sums={})

    def is_awaited_by(self, position: int) -> bool:
        return position in self._latest and position not in self.confirmed

    def advance(self, now: float) -> None:
        for relay in self._relays:
            relay.advance(now)

    def cancel(self) -> None:
        for relay in self._relays:
            relay.cancel()

    def sources(self, position: int) -> set[int]:
        """The workers from which this one is to get the model."""
        return {parent for parent, _ in self._latest[position].neighbours} - {0}

    def targets(self, position: int) -> set[int]:
        """The workers that are to get the model from this one, and may still lack it."""
        trees = self._latest[position].neighbours if position in self._latest else ()
        return {child for _, children in trees for child in children} - self.confirmed

    def is_cut_off(self, position: int, silent: Collection[int]) -> bool:
        """Whether a source of this worker is silent, or has gone on to another attempt."""
        attempt = self._latest[position].attempt
        sources = self.sources(position)
        return any(x in silent or self._latest[x].attempt != attempt for x in sources)
