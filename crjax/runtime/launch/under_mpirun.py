"""Ranks that the user's launcher started: rank 0 runs the program, and the others serve it."""

import ctypes
import faulthandler
import itertools
import os
import pickle
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, NoReturn

from crjax.errors import InputError, RunError, log
from crjax.host import machine
from crjax.runtime.launch import shutdown

if TYPE_CHECKING:
    from crjax.runtime.mpi_transport import MPITransport

SAVE_SECONDS = 20
MIN_START_SECONDS = 600
GRACE_SECONDS = 3.0  # how long the end of a run waits for ranks that lag
_calls_on_root = itertools.count()


def join(ticking: bool = True) -> "MPITransport":
    """Start MPI, and check that it agrees with the launcher."""
    machine.die_with_launcher()
    from crjax.runtime.mpi_transport import MPITransport

    wire, place = MPITransport(ticking), machine.world_rank()
    if place and place.size != wire.size:
        wire.close()
        raise InputError(
            f"The launcher started {place.size} ranks, but MPI sees {wire.size}: the launcher "
            "belongs to another MPI than the one that mpi4py loaded. Use the mpirun beside "
            f"{sys.executable}, or point mpi4py at your site's MPI (see docs/install.md)."
        )
    machine.bind_to_core(wire.rank)
    return wire


def serve_if_worker(own_data: Callable[[], bytes | None] = lambda: None) -> bytes | None:
    """Under a launcher, every rank but 0 becomes a worker here, and never returns.

    `own_data` gives a digest of the data that this rank's script passed. Rank 0's first call
    returns its own digest, since that is the call which the workers have made too.
    """
    if (place := machine.world_rank()) is None or place.size == 1:
        return None
    if place.rank > 0:
        serve_and_exit(own_data)
    shutdown.dismiss_with(
        _dismiss
    )  # the workers now wait for this rank, even if it never needs them
    return own_data() if next(_calls_on_root) == 0 else None


def serve_and_exit(own_data: Callable[[], bytes | None] = lambda: None) -> NoReturn:
    """Be a worker until rank 0 is done."""
    machine.limit_threads()
    # A signal to the whole job is for rank 0, which needs a moment to save. mpirun would cut that
    # moment short as soon as a worker ended.
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: signal.alarm(SAVE_SECONDS))
    try:
        # No rank outlives a death before MPI has started. Otherwise, the import fills the wait.
        wire = join() if machine.ulfm_enabled() else None
        with machine.gc_paused():
            from crjax.runtime.worker import Worker
            from crjax.runtime.worker_state import WorkerState

        wire = wire or join()
    except InputError:
        time.sleep(GRACE_SECONDS)  # rank 0 reports it, and must not be ended before it has
        os._exit(2)
    from mpi4py import MPI

    try:
        Worker(wire, WorkerState(wire, own_data)).serve()
        wire.close()
    except BaseException as error:
        print(f"Rank {wire.rank} failed.\n{traceback.format_exc()}", file=sys.stderr, flush=True)
        if machine.ulfm_enabled() and isinstance(error, OSError | MemoryError):
            os.kill(os.getpid(), signal.SIGKILL)  # the root decides whether to go on without it
        shutdown.abort(1)
    sys.stdout.flush()
    sys.stderr.flush()
    MPI.Finalize()
    if machine.launcher() != machine.OPEN_MPI:
        # MPICH takes leave of its launcher in a C exit handler. Without that, the launcher would
        # kill rank 0 and report success.
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(SAVE_SECONDS)
        ctypes.PyDLL(None).exit(0)
    os._exit(0)  # the rest of the program, its `finally` blocks included, is rank 0's


class GivenRanks:
    """Rank 0's hold on the other ranks. They serve one cluster after another until it exits."""

    def __init__(self, wire: "MPITransport") -> None:
        from crjax.runtime.root import Root

        self._wire = wire
        self.root: Root = Root(wire)
        self.in_use, self._sound = False, True

    def close(self, reusable: bool) -> None:
        """Not reusable: an exception broke into the protocol, whose state is now unknown."""
        self.in_use, self._sound = not reusable, reusable

    def dismiss(self, status: int) -> None:
        """End the other ranks, so that the job can end with `status`."""
        from mpi4py import MPI

        from crjax.runtime.replies import Waiting

        shutdown.flush()
        self.root.open(heal=False)
        deadline = time.monotonic() + GRACE_SECONDS
        while time.monotonic() < deadline and self._sound and not self._wire.dead:
            with suppress(RunError):
                if not isinstance(self.root.places(), Waiting) and not (
                    self.root.stop() or self.root.shipped()
                ):
                    signal.alarm(SAVE_SECONDS)  # in case a rank freezes at the very end
                    self.root.leave()
                    MPI.Finalize()
                    signal.alarm(0)
                    return
        # A frozen or dead rank would never reach MPI_Finalize.
        if not machine.ulfm_enabled():
            shutdown.abort(status)
        self.root.scatter()  # under ULFM, an abort would wait for the frozen
        os._exit(status)


_joined: list[GivenRanks] = []


def given_ranks(timeout_seconds: float = 0) -> GivenRanks:
    """The first call waits for the other ranks to come to their `Cluster`."""
    if not _joined:
        shutdown.dismiss_with(_dismiss)
        machine.limit_threads()
        if warning := machine.idle_cores_warning():
            log.warning(warning)
        with _deadline(min(max(timeout_seconds, MIN_START_SECONDS), 1e8)):
            try:
                _joined.append(GivenRanks(join()))
            except KeyboardInterrupt:
                shutdown.dismiss_with(shutdown.abort)  # the ranks may be half joined
                raise
    return _joined[0]


def on_workers(call: Callable[[], object]) -> None:
    """Between two rounds, have every worker make this call, as a benchmark's peer needs."""
    root = given_ranks().root
    root.ship(list(range(1, machine.world_rank().size)), pickle.dumps(call))  # type: ignore[union-attr]
    while root.shipped():
        pass


@contextmanager
def _deadline(seconds: float) -> Iterator[None]:
    """MPI cannot be made to give up on a rank that has left, so this ends the job."""
    watchdog = threading.Timer(seconds, _give_up, [seconds])
    watchdog.start()
    # Should MPI hold the GIL, no Python thread runs.
    faulthandler.dump_traceback_later(seconds + SAVE_SECONDS, exit=True, file=2)
    try:
        yield
    finally:
        faulthandler.cancel_dump_traceback_later()
        watchdog.cancel()


def _give_up(seconds: float) -> None:
    print(
        f"error: Some ranks have not come to their Cluster in {seconds:.0f} s. Every rank must run "
        "the script that far; timeout_seconds allows for longer.",
        file=sys.stderr,
    )
    shutdown.flush()
    machine.unlink_shared_memory()
    os._exit(1)


def _dismiss(status: int) -> None:
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    if _joined:
        _joined[0].dismiss(status)
    else:
        # The workers are waiting inside MPI, and only there can they be told to leave. Open MPI's
        # launcher would end them after a failure, but may crash if one is just connecting to it.
        shutdown.flush()
        signal.alarm(MIN_START_SECONDS)
        with suppress(InputError):  # another MPI's launcher, whose ranks wait for nobody
            GivenRanks(join(ticking=False)).dismiss(status)  # an exiting Python starts no thread
        signal.alarm(0)
