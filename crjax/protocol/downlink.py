"""Down the tree: the newest model wins."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from crjax.protocol.link import Incoming, Link

# A child used this often in a row skips the grant, which on a slow link queues behind models.
TRUSTED_STREAK = 3


class RoundModel(NamedTuple):
    round: int  # counts reductions, of which a line search makes several in one step
    step: int
    data: Incoming
    blocks: tuple[int, ...] | None = None  # which to compute at it; None: the whole shard


@dataclass
class _Feed:
    """One model on its way to one child."""

    model: RoundModel
    sent: int = 0
    taken: int = 0

    def confirm(self) -> None:
        self.taken += 1


class Downlink:
    """Keeps at most one model in flight to each child, so one that lags skips to the newest."""

    def __init__(self, link: Link, children: Iterable[int]) -> None:
        self._link = link
        self._latest = dict.fromkeys(children, -1)  # the round that each child was last sent
        self._streaks: dict[int, int] = {}  # for how many rounds in a row each was used
        self._feeds: dict[int, _Feed] = {}

    @property
    def idle(self) -> bool:
        return not self._feeds

    def was_sent(self, child: int, round: int | None) -> bool:
        """Whether this round's model is on its way to the child, or there."""
        return self._latest.get(child, -1) == round

    def holders(self, round: int) -> list[int]:
        """The children that have taken the whole model of this round."""
        return [c for c, sent in self._latest.items() if sent == round and c not in self._feeds]

    def prefer(self, children: Iterable[int]) -> None:
        """Serve these first from now on: who was in time last round is likely to be again."""
        self._streaks = {child: self._streaks.get(child, 0) + 1 for child in children}
        first = {child: self._latest[child] for child in self._streaks if child in self._latest}
        self._latest = first | self._latest

    def forget(self, child: int) -> None:
        self._latest.pop(child, None)
        self._feeds.pop(child, None)

    def fill_up(self) -> None:
        """No more pieces will come, but the children's receives stay posted: send them zeros."""
        for data in (feed.model.data for feed in self._feeds.values()):
            for index in range(data.whole, len(data.pieces)):
                data.piece(index).fill(0)
            data.whole = len(data.pieces)

    def announce(self, model: RoundModel | None) -> None:
        """Start `model` for each child that is free."""
        for child, latest in self._latest.items():
            feed = self._feeds.get(child)
            if feed and feed.taken == len(feed.model.data.pieces):
                del self._feeds[child]
                feed = None
            if feed is None and model and model.round > latest:
                trusted = self._streaks.get(child, 0) >= TRUSTED_STREAK
                self._link.tell(child, "model", model.round, model.step, trusted)
                self._latest[child] = model.round
                self._feeds[child] = _Feed(model)

    def feed(self) -> None:
        """Pass on the pieces that have come."""
        for child in self._latest:
            feed = self._feeds.get(child)
            while feed and feed.sent < feed.model.data.whole:
                self._link.send(child, feed.model.data.piece(feed.sent), feed.confirm)
                feed.sent += 1
