"""Up the tree: children offer, and the parent grants the first that together decode."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from crjax.protocol.buffers import Pool
from crjax.protocol.link import Incoming, Link, Plan

FIRST_PATIENCE = 1.0  # seconds that a granted child may stay silent, until a pace is known
LEAST_PATIENCE = 0.05


@dataclass
class _Stream:
    """One child's gradient on its way up."""

    data: Incoming
    used: int | None
    heard: float
    seen: int = 0

    def has(self, piece: int) -> bool:
        last = piece == len(self.data.pieces) - 1
        return piece < self.data.whole and not (last and self.used is None)


class Uplink:
    """A parent's side of one round at a time. Children count from 0 here, as in its code."""

    deadline = math.inf  # the owner's usual ticks are often enough

    def __init__(self, link: Link, plan: Plan, rank: int) -> None:
        self._link, self._plan = link, plan
        self._ranks = plan.tree.children(rank)
        self._code = plan.tree.codes[rank]
        self._buffers = Pool(plan.message_size, plan.sum_dtype)
        self._pace = FIRST_PATIENCE / 4  # the longest recent wait for a piece
        self._round: int | None = None
        self._offers: list[int] = []
        self._streams: dict[int, _Stream] = {}
        self.used = 0
        """The ranks, as bits, whose gradients went into this round's terms."""

    def open(self, round: int | None) -> None:
        """Begin a round, or with None end it. What is still on its way lands unread."""
        self._round, self._offers, self._streams = round, [], {}
        if round is not None:
            self.used = 0
            self._pace *= 0.8

    def on_message(self, peer: int, message: tuple[Any, ...], now: float) -> None:
        match message:
            case "offer", round, sending:
                self._on_offer(peer, round, sending, now)
            case "used", round, used:
                if round == self._round and (stream := self._streams.get(peer - self._ranks.start)):
                    stream.used = used
            case _:
                raise AssertionError(f"{message} from rank {peer} is no part of the protocol")

    def _on_offer(self, rank: int, round: int, sending: bool, now: float) -> None:
        child = rank - self._ranks.start
        if not sending:
            if round == self._round:
                self._offers.append(child)
        else:
            stream = self._receive(child, now)  # a late one too: a send cannot be cancelled
            if round == self._round:
                self._streams[child] = stream

    def forget(self, rank: int) -> None:
        child = rank - self._ranks.start
        self._streams.pop(child, None)
        self._offers = [other for other in self._offers if other != child]

    def advance(self, now: float) -> None:
        """Grant as many offers as decoding needs, not counting on children that have stalled."""
        if self._plan.small or self._code.needed == self._code.size:
            return
        for stream in self._streams.values():
            if stream.seen < stream.data.whole:
                self._pace = max(self._pace, min(now - stream.heard, 2 * self._patience))
                stream.seen, stream.heard = stream.data.whole, now
        if not self._offers:
            return
        last = len(self._plan.message_pieces) - 1
        moving = [
            child
            for child, stream in self._streams.items()
            if stream.has(last) or now - stream.heard < self._patience
        ]
        for child in self._code.choose(moving + self._offers):
            if child not in self._streams:
                self._offers.remove(child)
                self._streams[child] = self._receive(child, now)
                self._link.tell(self._ranks[child], "grant", self._round)

    def decode(self, piece: int) -> dict[int, float] | None:
        """Coefficients, by rank, of the first children whose pieces up to `piece` suffice."""
        if len(self._streams) < self._code.needed:
            return None
        row = self._code.decode(self._having(piece))
        return row if row is None else {self._ranks[child]: row[child] for child in row}

    def terms(self, row: dict[int, float], piece: int) -> list[tuple[float, np.ndarray]]:
        """One piece from each child in `row`, with its coefficient. They now count as used."""
        terms = []
        for rank, coefficient in row.items():
            stream = self._streams[rank - self._ranks.start]
            self.used |= stream.used or 1 << rank
            terms.append((coefficient, stream.data.piece(piece)))
        return terms

    def lacking(self) -> list[int]:
        """The ranks that hold up this round."""
        ready = self._having(len(self._plan.message_pieces) - 1) + self._offers
        return [self._ranks[child] for child in self._code.lacking(ready)]

    @property
    def _patience(self) -> float:
        return max(LEAST_PATIENCE, 4 * self._pace)

    def _having(self, piece: int) -> list[int]:
        return [child for child, stream in self._streams.items() if stream.has(piece)]

    def _receive(self, child: int, now: float) -> _Stream:
        rank = self._ranks[child]
        data = Incoming(self._buffers.take(), self._plan.message_pieces).receive(self._link, rank)
        return _Stream(data, None if self._plan.tree.children(rank) else 1 << rank, now)
