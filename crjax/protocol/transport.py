"""What the protocol needs from a network.

`runtime/mpi_transport.py` provides it on MPI, and `in_memory.py` within one process.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from crjax.protocol.messages import Message

Done = Callable[[], None]
"""Called once a send or a receive is complete."""

# A channel is an MPI tag: pieces on different channels never match each other's receives.
UPLOAD_CHANNEL = 0
TREE_CHANNELS = 8000  # they are numbered from 1
LANES = 4  # a job has so many channels, `TREE_CHANNELS` apart; MPI promises 32,767 tags
RENDEZVOUS_BYTES = 60_000  # over TCP, a longer piece moves only while its sender is inside MPI


class Collectives(Protocol):
    """MPI's blocking operations over all ranks."""

    allows_threads: bool  # whether a second thread may call them

    def broadcast(self, piece: np.ndarray) -> None:
        """Copy rank 0's piece into every other rank's."""

    def allreduce(self, addend: np.ndarray, total: np.ndarray) -> None:
        """Put the sum of all ranks' addends into every rank's `total`."""


class Transport(Protocol):
    """One rank's connection to the others. No send or receive blocks.

    Callbacks, `on_message` and `on_death` included, run only inside `poll` and `wait`.
    """

    rank: int
    size: int
    dead: set[int]
    """The ranks known to have died. Whatever is sent to one, or expected from it, is dropped."""
    on_message: Callable[[int, Message], None]
    on_death: Callable[[int], None]

    @property
    def collectives(self) -> Collectives | None:
        """None if this transport has none."""

    def listen(self, peer: int) -> None:
        """From now on, pass the messages of `peer` to `on_message`, earlier ones included."""

    def send_message(self, peer: int, message: Message) -> None:
        """Send a message. Those from one rank to another arrive in order."""

    def send(self, peer: int, piece: np.ndarray, done: Done | None, channel: int) -> None:
        """Start to send a piece of a payload, and call `done` once the peer has taken it."""

    def receive(self, peer: int, piece: np.ndarray, done: Done, channel: int) -> None:
        """Start to receive the next piece that `peer` sends on this channel, into `piece`.

        A shorter one fills only the beginning.
        """

    def drained(self, channel: int) -> bool:
        """Whether all of this rank's sends and receives on the channel are complete."""

    def poll(self) -> bool:
        """Handle what has happened, without waiting. Returns whether anything had."""

    def wait(self, longest: float) -> None:
        """Handle what happens next. It returns within about `longest` seconds, or sooner."""

    def wake(self) -> None:
        """From any thread: end the `wait` that is going on."""

    def now(self) -> float:
        """The time, in seconds."""

    def close(self) -> None:
        """Stop listening."""
