"""Transports for ranks that all live in one process and one thread."""

from collections import defaultdict, deque
from collections.abc import Callable
from functools import partial

import numpy as np

from crjax.protocol.messages import Message
from crjax.protocol.transport import Done

_Transfer = tuple[np.ndarray, Done | None]
_Line = tuple[int, int]  # a peer and a channel


class InMemoryNetwork:
    """Connects `size` transports. Its clock advances only when a rank waits."""

    def __init__(self, size: int) -> None:
        self.size, self.clock = size, 0.0
        self.due: set[int] = set()
        """The ranks for which `poll` has something to do."""
        self._transports: dict[int, InMemoryTransport] = {}

    def __getitem__(self, rank: int) -> "InMemoryTransport":
        if rank not in self._transports:
            self._transports[rank] = InMemoryTransport(self, rank)
        return self._transports[rank]


class InMemoryTransport:
    """A `Transport` whose ranks never die. A piece is copied once both sides have posted it."""

    collectives = None

    def __init__(self, network: InMemoryNetwork, rank: int) -> None:
        self._network, self.rank, self.size = network, rank, network.size
        self.dead: set[int] = set()
        self.on_message: Callable[[int, Message], None] = _ignore
        self.on_death: Callable[[int], None] = _ignore
        self._listening: set[int] = set()
        self._unread: defaultdict[int, list[Message]] = defaultdict(list)
        self._events: deque[Done] = deque()
        self._sends: defaultdict[_Line, deque[_Transfer]] = defaultdict(deque)
        self._receives: defaultdict[_Line, deque[_Transfer]] = defaultdict(deque)

    def listen(self, peer: int) -> None:
        self._listening.add(peer)
        for message in self._unread.pop(peer, ()):
            self.deliver(peer, message)

    def send_message(self, peer: int, message: Message) -> None:
        self._network[peer].deliver(self.rank, message)

    def send(self, peer: int, piece: np.ndarray, done: Done | None, channel: int) -> None:
        self._sends[peer, channel].append((piece, done))
        self.transfer_to(peer, channel)

    def receive(self, peer: int, piece: np.ndarray, done: Done, channel: int) -> None:
        self._receives[peer, channel].append((piece, done))
        self._network[peer].transfer_to(self.rank, channel)

    def drained(self, channel: int) -> bool:
        lines = [*self._sends.items(), *self._receives.items()]
        return not self._events and not any(queue for line, queue in lines if line[1] == channel)

    def poll(self) -> bool:
        happened = bool(self._events)
        while self._events:
            self._events.popleft()()
        self._network.due.discard(self.rank)
        return happened

    def wait(self, longest: float) -> None:
        if not self.poll():
            self._network.clock += min(longest, 0.1)

    def wake(self) -> None:
        pass

    def now(self) -> float:
        return self._network.clock

    def close(self) -> None:
        """Also drops the callbacks, so that their owners are freed without a garbage collection."""
        self.on_message, self.on_death = _ignore, _ignore
        for queue in self._listening, self._events, self._sends, self._receives:
            queue.clear()

    # What the other transports of the network call.

    def deliver(self, sender: int, message: Message) -> None:
        """Take a message from `sender`."""
        if sender in self._listening:
            self._schedule(partial(self.on_message, sender, message))
        else:
            self._unread[sender].append(message)

    def transfer_to(self, peer: int, channel: int) -> None:
        """Complete the oldest send to `peer`, if that has posted a receive for it."""
        sends = self._sends[peer, channel]
        if sends and self._network[peer].accept(self.rank, channel, sends[0][0]):
            self._schedule(sends.popleft()[1])

    def accept(self, sender: int, channel: int, piece: np.ndarray) -> bool:
        """Complete the oldest receive from `sender` with this piece, if there is one."""
        if not (receives := self._receives[sender, channel]):
            return False
        target, done = receives.popleft()
        target[: len(piece)] = piece
        self._schedule(done)
        return True

    def _schedule(self, event: Done | None) -> None:
        if event:
            self._events.append(event)
            self._network.due.add(self.rank)


def _ignore(*_: object) -> None:
    pass
