"""Rank 1 dies while rank 0 awaits a vector from rank 2, of which it has a message to read."""

import json
import os
import signal
import time

import numpy as np

from crjax.protocol.messages import StopRounds
from crjax.runtime.mpi_transport import MPITransport

transport, heard, arrived = MPITransport(), [], []
transport.on_message = lambda peer, message: heard.append(message.job)
if transport.rank == 1:
    transport.comm.Recv(bytearray(), 0, 99)
    os.kill(os.getpid(), signal.SIGKILL)
if transport.rank == 2:
    transport.send_message(0, StopRounds(job=1))
    transport.comm.Send(b"", 0, 99)
    transport.comm.Recv(bytearray(), 0, 99)
    transport.send(0, np.ones(100_000), None, channel=1)
    transport.send_message(0, StopRounds(job=2))
    transport.comm.Recv(bytearray(), 0, 99)
    os._exit(0)

vector = np.zeros(100_000)
transport.listen(1)
transport.receive(2, vector, lambda: arrived.append(vector.sum()), channel=1)
transport.listen(2)
transport.comm.Recv(bytearray(), 2, 99)
transport.comm.Send(b"", 1, 99)
while (
    not transport.comm.Get_failed().size
):  # MPI learns of the death before the transport next looks
    transport.comm.Iprobe(0, 99)
while not transport.dead:
    transport.wait()
transport.comm.Send(b"", 2, 99)
deadline = time.monotonic() + 20
while not (arrived and len(heard) == 2) and time.monotonic() < deadline:
    transport.wait()
print(
    "REPORT",
    json.dumps({"dead": [*transport.dead], "heard": heard, "arrived": arrived}),
    flush=True,
)
transport.comm.Send(b"", 2, 99)
os._exit(0)
