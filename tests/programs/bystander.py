"""Rank 1 dies while rank 0 awaits a vector from rank 2, of which it has a message to read."""

import json
import os
import signal
import time

import numpy as np

from crjax.runtime.mpi_transport import MPITransport

wire, heard, landed = MPITransport(), [], []
wire.on_message = lambda peer, message: heard.append(message)
if wire.rank == 1:
    wire.comm.Recv(bytearray(), 0, 99)
    os.kill(os.getpid(), signal.SIGKILL)
if wire.rank == 2:
    wire.tell(0, "first")
    wire.comm.Send(b"", 0, 99)
    wire.comm.Recv(bytearray(), 0, 99)
    wire.send(0, np.ones(100_000), None)
    wire.tell(0, "second")
    wire.comm.Recv(bytearray(), 0, 99)
    os._exit(0)

vector = np.zeros(100_000)
wire.listen(1)
wire.receive(2, vector, lambda: landed.append(vector.sum()))
wire.listen(2)
wire.comm.Recv(bytearray(), 2, 99)
wire.comm.Send(b"", 1, 99)
while not wire.comm.Get_failed().size:  # MPI learns of the death before the wire next looks
    wire.comm.Iprobe(0, 99)
while not wire.dead:
    wire.wait()
wire.comm.Send(b"", 2, 99)
deadline = time.monotonic() + 20
while not (landed and len(heard) == 2) and time.monotonic() < deadline:
    wire.wait()
print("REPORT", json.dumps({"dead": [*wire.dead], "heard": heard, "landed": landed}), flush=True)
wire.comm.Send(b"", 2, 99)
os._exit(0)
