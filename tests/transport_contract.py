"""What every `Transport` must do, as a script for each of two ranks.

A script yields a condition, and continues once that holds. Run as a program, it uses MPI.
"""

import json
import time
from functools import partial

import numpy as np

from crjax.protocol.messages import Blocked, StopRounds
from crjax.protocol.payload import LABEL_ENTRIES, Payload, WrongPayload, make_label

LONG = Blocked(job=1, round=2, ranks=list(range(50_000)))  # longer than one MPI control buffer
LARGE = np.arange(200_000.0)
PIECES = [slice(0, 16), slice(16, 20)]


def sender(transport):
    heard, taken = [], []
    transport.on_message = lambda peer, message: heard.append(message)
    transport.listen(1)
    for message in StopRounds(1), LONG, StopRounds(2):
        transport.send_message(1, message)

    transport.send(1, LARGE, partial(taken.append, "large"), channel=1)
    transport.send(1, np.ones(2), partial(taken.append, "short"), channel=1)
    transport.send(1, np.full(3, 7.0), None, channel=2)
    yield lambda: heard == [StopRounds(3)]  # the receiver has read channel 2, and not yet channel 1
    assert not taken and not transport.drained(1)
    transport.send_message(1, StopRounds(4))
    yield lambda: len(taken) == 2 and transport.drained(1) and transport.drained(2)

    for job, round in (5, 8), (5, 7), (4, 8):
        payload = Payload(np.arange(20.0), PIECES, make_label(job, round))
        for index in range(len(PIECES)):
            transport.send(1, payload.piece_to_send(index), None, channel=1)
    yield lambda: heard[-1] == StopRounds(5)


def receiver(transport):
    heard, arrived = [], []
    transport.on_message = lambda peer, message: heard.append((peer, message))
    other, large, short = np.zeros(3), np.zeros_like(LARGE), np.zeros(4)
    transport.receive(0, other, partial(arrived.append, "other"), channel=2)
    yield lambda: arrived == ["other"]
    assert not heard and (other == 7).all()  # channels are apart, and it has not listened yet
    transport.listen(0)
    yield lambda: len(heard) == 3
    assert heard == [(0, StopRounds(1)), (0, LONG), (0, StopRounds(2))]

    transport.send_message(0, StopRounds(3))
    yield lambda: len(heard) == 4
    transport.receive(0, large, partial(arrived.append, "large"), channel=1)
    transport.receive(0, short, partial(arrived.append, "short"), channel=1)
    assert len(arrived) == 1 and not transport.drained(1)  # callbacks run only in poll and wait
    yield lambda: len(arrived) == 3 and transport.drained(1)
    assert (large == LARGE).all() and short.tolist() == [1, 1, 0, 0]

    refusals = []

    def post(piece, done):
        def checked():
            try:
                done()
            except WrongPayload as error:
                refusals.append(str(error))

        transport.receive(0, piece, checked, channel=1)

    expected = make_label(job=5, round=8)
    payloads = [
        Payload.receive(post, np.empty(20 + LABEL_ENTRIES), PIECES, expected) for _ in range(3)
    ]
    yield lambda: transport.drained(1)
    assert [payload.complete for payload in payloads] == [True, False, False]
    assert (payloads[0].vector == np.arange(20)).all()
    assert sorted(text.split(" arrived")[0] for text in refusals) == [
        "A payload of job 4, round 8",
        "A payload of job 5, round 7",
    ]
    transport.send_message(0, StopRounds(5))


def run(scripts):
    """Drive each transport's script to its end. Returns how many conditions came to hold."""
    conditions, met = dict.fromkeys(scripts, lambda: True), 0
    deadline = time.monotonic() + 60
    while conditions:
        assert time.monotonic() < deadline, "a condition never came to hold"
        for transport in list(conditions):
            transport.wait(0.01)
            if conditions[transport]():
                met += 1
                conditions[transport] = next(scripts[transport], None)
                if conditions[transport] is None:
                    del conditions[transport]
    return met - len(scripts)


if __name__ == "__main__":
    from crjax.runtime.mpi_transport import MPITransport

    own = MPITransport()
    met = own.comm.allreduce(run({own: (receiver if own.rank else sender)(own)}))
    own.close()
    if own.rank == 0:
        print("REPORT", json.dumps(met))
