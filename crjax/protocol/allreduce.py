"""The root's part in the `rar` baseline: it adds zeros to each allreduce, and so gets the sum.

A run of steps begins with a broadcast of the model, and lasts until its last step or a halt. A
round "aside" belongs to no run, and updates nothing.
"""

import queue
import threading
from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np

from crjax.errors import RunError
from crjax.protocol.buffers import Vector
from crjax.protocol.link import Plan
from crjax.runtime.allreduce_sums import allreduce, halt_message, is_halt

if TYPE_CHECKING:
    from crjax.runtime.mpi_transport import MPITransport


class AllReduceRoot:
    """Offers what `RootNode` does. Collectives block, so a thread makes those calls."""

    def __init__(self, wire: "MPITransport", plan: Plan, generation: int) -> None:
        if not wire.allows_threads:
            raise RunError(
                "AllReduce (scheme rar) calls MPI from two threads, but MPI was started without "
                "MPI_THREAD_MULTIPLE. Leave mpi4py.rc.thread_level and MPI4PY_RC_THREAD_LEVEL "
                "unset, use an MPI that was built with threads, or choose another scheme."
            )
        self._wire, self._plan, self._generation = wire, plan, generation
        self._workers = list(range(1, wire.size))
        self._sum = np.empty(plan.message_size, plan.sum_dtype)
        self._zeros = np.zeros_like(self._sum)
        self._mid_run = False  # whether the workers will call allreduce again unasked
        self._waiting: tuple[int, Vector, bool] | None = None
        self.stopping = self.busy = False
        self._orders: queue.SimpleQueue[tuple[Vector | None, np.ndarray] | None]
        self._orders = queue.SimpleQueue()
        self._done = threading.Event()
        threading.Thread(target=self._call_collectives, daemon=True).start()

    def begin(self, round: int, step: int, model: Vector, aside: bool) -> None:
        self._waiting = step, model, aside

    def advance(self, now: float) -> None:
        if self.busy and self._done.is_set():
            self.busy = False
            self._mid_run &= not is_halt(self._plan, self._sum)
        if self.busy or not (self._waiting or self.stopping):
            return
        if self._mid_run and (self._waiting is None or self._waiting[2]):
            self._order(None, halt_message(self._plan))
        elif self._waiting:
            (step, model, aside), self._waiting = self._waiting, None
            for worker in () if self._mid_run else self._workers:
                self._wire.tell(worker, "allreduce", self._generation, step, aside)
            self._order(None if self._mid_run else model, self._zeros)
            self._mid_run = not aside and step < (self._plan.last_step or 0)
        else:
            self._orders.put(None)

    def wait(self) -> None:
        self._done.wait(0.1)

    def finish(self, out: np.ndarray) -> list[int] | None:
        if self.busy or is_halt(self._plan, self._sum):
            return None  # after a halt, the worker's error is on its way
        out[:] = self._sum
        return self._workers

    def lacking(self) -> list[int]:
        return self._workers  # MPI does not say who is missing from a collective

    def stop(self) -> None:
        self.stopping = True
        self.advance(0.0)

    @property
    def running_children(self) -> Collection[int]:
        return self._workers if self.busy else ()

    def _order(self, model: Vector | None, addend: np.ndarray) -> None:
        self.busy = True
        self._done.clear()
        self._orders.put((model, addend))

    def _call_collectives(self) -> None:
        while order := self._orders.get():
            model, addend = order
            for piece in self._plan.model_pieces if model is not None else ():
                self._wire.comm.Bcast(model[piece], 0)  # type: ignore[index]
            for piece in self._plan.message_pieces:
                allreduce(self._wire.comm, addend[piece], self._sum[piece])
            self._done.set()
