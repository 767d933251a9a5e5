"""The public class, which turns the program's loop into calls on its rank's `Side`."""

from collections.abc import Iterator, Mapping
from types import TracebackType
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from crjax.collective.agreement import agree
from crjax.collective.function import UserFunction
from crjax.collective.root_side import RootSide
from crjax.collective.rows import distribute_rows
from crjax.collective.session import Session
from crjax.collective.worker_side import WorkerSide
from crjax.errors import InputError, RunError, whole_number
from crjax.host import gpus, machine
from crjax.launch.ranks import await_ranks
from crjax.options import ClusterOptions, GradientOptions
from crjax.protocol.messages import ProgramPosition
from crjax.pytrees import PyTree
from crjax.schemes import Scheme

if TYPE_CHECKING:
    from mpi4py import MPI


class Collective:
    """A sum over the rows of all ranks that does not wait for slow ones, in place of an allreduce.

    Every rank of `comm` creates one, and runs the same loop over `steps`. Rank 0 gets the sums, and
    the others compute them. All messages go over a duplicate of `comm`.

    Args:
        scheme: who computes what. It has one worker for each rank but 0.
        data: this rank's own rows, as a pytree of arrays, or None. The data set is all ranks' rows
            in the order of the ranks. It may also be the same `Source` on every rank.
        comm: an mpi4py communicator; by default the world.
        batch_size, sampling, seed, delays, timeout_seconds: as for `Cluster`.
        transport: "mpi4jax" or "mpi4py". "auto" means mpi4py, which takes any dtype.
        check_loss: refuse a function whose result is not a weighted sum over independent rows.

    Examples:
        Under `mpirun -n 4`, this prints the mean of all ranks' rows::

            def weighted_sum(params, batch, weights):
                return weights @ batch

            with crjax.Collective(crjax.HedgedReduce(3, 1), my_rows) as tree:
                for step in tree.steps(1):
                    total = tree.reduce(weighted_sum, None)
                    if tree.rank == 0:
                        print(total / tree.count)
    """

    def __init__(
        self,
        scheme: Scheme,
        data: PyTree,
        comm: "MPI.Intracomm | None" = None,
        *,
        batch_size: int | None = GradientOptions.batch_size,
        sampling: str | None = GradientOptions.sampling,
        seed: int = GradientOptions.seed,
        delays: Mapping[str, Any] | None = ClusterOptions.delays,
        transport: str = ClusterOptions.transport,
        timeout_seconds: float = ClusterOptions.timeout_seconds,
        check_loss: bool = GradientOptions.check_loss,
        **unsupported: object,
    ) -> None:
        from crjax.runtime.mpi_transport import MPITransport, checked_comm  # which starts MPI

        gpus.take_gpus(machine.host_rank().rank)
        gpus.warn_if_preallocated()
        comm = checked_comm(comm)
        if (exited := await_ranks(comm)) is not None:
            raise RunError(f"Rank {exited} exited before it created its Collective.")
        mpi = MPITransport(comm)
        try:
            setup, own_rows = agree(
                mpi,
                scheme,
                data,
                sampling={"batch_size": batch_size, "sampling": sampling, "seed": seed},
                delays=delays,
                transport=transport,
                timeout_seconds=timeout_seconds,
                unsupported=unsupported,
            )
        except BaseException:
            mpi.close()
            raise
        rows = distribute_rows(mpi, setup, own_rows)
        self.rank: int = mpi.rank
        """This process's rank in `comm`."""
        self._sampler, self._step, self._loops = setup.topology.sampler, 0, 0
        self._position: ProgramPosition | None = None  # of the next `reduce`, inside a loop
        self._root = None if self.rank else RootSide(mpi, setup, rows, check_function=check_loss)
        self._session = Session(self._root or WorkerSide(mpi, setup, rows))

    def steps(self, n: int) -> Iterator[int]:
        """Yield the steps from 0 to n − 1. A worker that lags skips to the newest.

        Rank 0 decides: when it leaves the loop in any way, the workers' loops end.
        """
        return self._loop(whole_number("The number of steps", n, least=0))

    def reduce(self, fn: UserFunction, params: PyTree) -> PyTree:
        """Run one round at rank 0's `params`. Returns the sum on rank 0, and None elsewhere.

        Args:
            fn: `fn(params, batch, weights)` returns Σⱼ weights[j] · (something of row j), as a
                pytree of float or complex arrays. It may be jitted JAX or plain NumPy. Each rank
                calls its own, perhaps several times. Padding rows have the weight 0.
            params: a pytree of arrays. A worker gets rank 0's, and may pass None.

        Raises:
            RunError: on rank 0, if a worker has raised an exception or the round has timed out.
                Any exception closes the collective.
        """
        if (position := self._position) is None:
            raise InputError("reduce needs a step. Call it inside `for step in tree.steps(n):`.")
        with self._session.side() as side:
            self._position = position._replace(call=position.call + 1)
            return side.reduce(position, fn, params)

    @property
    def count(self) -> int:
        """The number of rows in the current step."""
        return self._sampler.size_at(self._step)

    def rows(self, step: int = 0) -> np.ndarray:
        """The rows that this step's sum is over, numbered through all ranks."""
        return self._sampler.draw(whole_number("step", step, least=0)).copy()

    @property
    def used(self) -> tuple[int, ...]:
        """On rank 0: the workers whose sums went into the latest result."""
        return self._root.used if self._root else ()

    @property
    def decoding_error(self) -> float | None:
        """On rank 0, under a code that is not exact: the latest mean of (a row's weight − 1)²."""
        return self._root.decoding_error if self._root else None

    def close(self) -> None:
        """Leave the collective, without waiting for any rank. A `with` block does so too."""
        self._session.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: object, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self._session.close(error)

    def _loop(self, steps: int) -> Iterator[int]:
        loop = self._loops = self._loops + 1
        try:
            yield from self._steps_of(loop, steps)
        finally:
            if loop == self._loops:
                self._position = None
                if self._session.is_idle:
                    with self._session.side() as side:
                        side.end_loop(loop)

    def _steps_of(self, loop: int, steps: int) -> Iterator[int]:
        # Apart from `_loop`, for the reason given in `TrainingLoop._take_steps`.
        step: int | None = -1
        while step is not None and loop == self._loops:
            with self._session.side() as side:
                step = side.next_step(loop, after=step, steps=steps)
            if step is not None:
                self._step, self._position = step, ProgramPosition(loop, step, call=0)
                yield step
