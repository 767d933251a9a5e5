"""Large vectors, which travel in pieces and end in a label that names their job and round.

Sends and receives on a channel pair up by their order. The label proves that they paired up as
intended, so that an old model or sum is never taken for a new one. It is part of the last piece,
and not an MPI tag, because mpi4jax needs its tag at compile time.
"""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from crjax.errors import RunError
from crjax.protocol.buffers import Vector
from crjax.protocol.transport import Done

LABEL_ENTRIES = 8
Label = list[int]
"""The numbers of a job, an attempt and a round, a byte in each entry so that any dtype holds it."""


class WrongPayload(RunError):
    """A payload that belongs to another job or round than its receiver expected."""


@lru_cache(maxsize=4)
def make_label(job: int, round: int, attempt: int = 0) -> Label:
    number = job % 2**24 + (attempt % 2**8 << 24) + (round % 2**32 << 32)
    return list(number.to_bytes(LABEL_ENTRIES, "little"))


def write_label(buffer: np.ndarray, label: Label) -> np.ndarray:
    """Put the label into the last entries of `buffer`, and return the buffer."""
    _label_entries(buffer)[:] = label
    return buffer


class Payload:
    """A vector that is here, or is arriving piece by piece.

    A sender that has to give up in the middle of a payload sends filler without a label for the
    rest, because MPI cannot cancel the posted receives. Such a payload is never `complete`.
    """

    def __init__(self, vector: Vector, pieces: list[slice], label: Label) -> None:
        self.vector, self.pieces, self._label = vector, pieces, label
        self.arrived = len(pieces)
        """How many leading pieces can be passed on."""
        self.usable = len(pieces)
        """How many leading pieces can be read: all that arrived, but for an unlabelled last one."""
        self._labelled_end: np.ndarray | None = None
        self._ends_apart = False  # whether the label would overwrite another part of the vector
        self._early: set[int] = set()

    @classmethod
    def receive(
        cls,
        post: Callable[[np.ndarray, Done], None],
        buffer: np.ndarray,
        pieces: list[slice],
        label: Label,
    ) -> "Payload":
        """Start to receive a payload that has to carry this label.

        Args:
            post: starts to receive the sender's next piece.
            buffer: has room for the vector and `LABEL_ENTRIES` more.
            pieces: those of the whole vector, or of a part whose rest comes in another payload.
        """
        payload = cls(buffer[:-LABEL_ENTRIES], pieces, label)
        payload.arrived = payload.usable = 0
        last = pieces[-1]
        payload._ends_apart = last.stop < len(buffer) - LABEL_ENTRIES
        end = buffer[last.start : last.stop + LABEL_ENTRIES]
        payload._labelled_end = np.empty_like(end) if payload._ends_apart else end
        payload._labelled_end[-LABEL_ENTRIES:] = 0
        for index, piece in enumerate(pieces):
            place = payload._labelled_end if piece is last else buffer[piece]
            post(place, partial(payload._on_arrival, index))
        return payload

    @property
    def complete(self) -> bool:
        return self.usable == len(self.pieces)

    def piece(self, index: int) -> np.ndarray:
        return self.vector[self.pieces[index]]

    def piece_to_send(self, index: int) -> np.ndarray:
        """A piece as it travels: the last one is followed by the label."""
        if index < len(self.pieces) - 1:
            return self.piece(index)
        if self._labelled_end is None:
            last = self.piece(index)
            self._labelled_end = np.concatenate([last, np.array(self._label, last.dtype)])
        return self._labelled_end

    def fill_rest(self) -> None:
        """Replace the pieces that will never arrive by filler, which can be passed on."""
        for index in range(self.arrived, len(self.pieces)):
            self.piece_to_send(index).fill(0)
        self.arrived = len(self.pieces)

    def _on_arrival(self, index: int) -> None:
        self._early.add(index)
        while self.arrived in self._early:
            self.arrived += 1
        self.usable = min(self.arrived, len(self.pieces) - 1)
        if self.arrived == len(self.pieces) and self._has_label():
            self.usable = self.arrived
            if self._ends_apart:
                self.piece(self.arrived - 1)[:] = self.piece_to_send(self.arrived - 1)[
                    :-LABEL_ENTRIES
                ]

    def _has_label(self) -> bool:
        """False for filler. It raises for the label of another payload."""
        assert self._labelled_end is not None
        found = _label_entries(self._labelled_end).tolist()
        if found == self._label:
            return True
        if not any(entry > 0 for entry in found):
            return False
        raise WrongPayload(
            f"A payload of {_describe(found)} arrived in place of that of "
            f"{_describe(self._label)}, so it was not used. This is a fault in crjax or in MPI: "
            "report it, and resume from the last checkpoint."
        )


def _label_entries(buffer: np.ndarray) -> np.ndarray:
    """A view of the label. An entry of a binned sum has several numbers, hence the flattening."""
    end = buffer[-LABEL_ENTRIES:]
    return end if end.ndim == 1 else end.reshape(-1)[:LABEL_ENTRIES]


def _describe(label: Label) -> str:
    if not all(entry in range(256) for entry in label):
        return "another size"
    round, rest = divmod(int.from_bytes(bytes(map(int, label)), "little"), 2**32)
    attempt, job = divmod(rest, 2**24)
    return f"job {job}, round {round}" + (f", attempt {attempt}" if attempt else "")
