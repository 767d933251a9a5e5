"""Lets a rank sleep until another rank on its host has told it something.

MPI waits by spinning. Where ranks outnumber cores, that takes time from the ranks that compute.
The bell carries no data: messages still go through MPI.
"""

import select
import socket
from contextlib import suppress


class Doorbell:
    def __init__(self, job: str, rank: int) -> None:
        self._job = job
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        self._socket.bind(self._address(rank))
        self._poller = select.poll()
        self._poller.register(self._socket, select.POLLIN)

    def ring(self, rank: int) -> None:
        with suppress(OSError):  # its bell is full, or it is dead
            self._socket.sendto(b"", self._address(rank))

    def sleep(self, seconds: float) -> None:
        """Until the bell rings. A ring since the last sleep counts."""
        while self._poller.poll(seconds * 1000):
            self._socket.recv(1)
            seconds = 0

    def _address(self, rank: int) -> str:
        return f"\0crjax-{self._job}-{rank}"  # Linux's abstract namespace, which leaves no file
