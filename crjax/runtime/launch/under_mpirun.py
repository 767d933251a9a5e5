"""Ranks that the user's launcher started: rank 0 runs the program, and the others are workers."""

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
from crjax.host.awake_clock import AwakeClock, wait_awake
from crjax.host.threads import in_daemon_thread
from crjax.runtime.launch import exit_status, shutdown

if TYPE_CHECKING:
    from crjax.runtime.mpi_transport import MPITransport

SAVE_SECONDS = 20  # how long rank 0 may take to save a checkpoint after a signal
GRACE_SECONDS = 3.0  # how long the end of a run waits for ranks that lag
_calls_on_root = itertools.count()


def connect(on_connected: Callable[[], None] = lambda: None) -> "MPITransport":
    """Start MPI, wait for the other ranks, and check that MPI agrees with the launcher."""
    machine.die_with_launcher()
    from mpi4py import MPI

    from crjax.runtime.mpi_transport import MPITransport

    launched, size = machine.world_rank(), MPI.COMM_WORLD.size
    if launched and launched.size != size:
        raise InputError(
            f"The launcher started {launched.size} ranks, but MPI sees {size}: the launcher "
            "belongs to another MPI than the one that mpi4py loaded. Use the mpirun beside "
            f"{sys.executable}, or point mpi4py at your site's MPI (see docs/install.md)."
        )
    if (exited := shutdown.announce_arrival()) == 0:
        _finalize_worker()  # the job ends with the status of rank 0
    if exited:
        shutdown.set_exit_handler(lambda status: shutdown.abort(status or 1))
        raise RunError(
            f"Rank {exited} exited before it reached its Cluster. Every rank must run the script "
            "that far."
        )
    transport = MPITransport()
    on_connected()
    machine.bind_to_core(transport.rank)
    return transport


def serve_if_worker(own_data: object = None) -> bool:
    """Under a launcher, every rank but 0 becomes a worker here, and never returns.

    `own_data` is what this rank's script has passed as data. Rank 0's first call returns True,
    since that is the call which the workers have made too.
    """
    if (world := machine.world_rank()) is None or world.size == 1:
        return False
    if world.rank > 0:
        serve_and_exit(own_data)
    if not _connected:  # the workers now wait for this rank, even if it never needs them
        shutdown.set_exit_handler(_release_waiting_workers)
    return next(_calls_on_root) == 0


def serve_and_exit(
    own_data: object = None, on_connected: Callable[[], None] = lambda: None
) -> NoReturn:
    """Be a worker until rank 0 is done, and then end the process."""
    machine.limit_threads()
    # A signal to the whole job is meant for rank 0, which needs a moment to save. mpirun would cut
    # that moment short as soon as a worker ended.
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: signal.alarm(SAVE_SECONDS))
    try:
        # ULFM protects a job only once MPI has started, so with it MPI starts first. Without it,
        # importing first makes use of the time in which rank 0 loads its data.
        transport = connect(on_connected) if machine.ulfm_enabled() else None
        with machine.gc_paused():
            from crjax.runtime.worker import Worker
            from crjax.runtime.worker_state import WorkerState

        transport = transport or connect(on_connected)
    except InputError:
        time.sleep(GRACE_SECONDS)  # rank 0 reports it, and must not be ended before it has
        os._exit(2)
    try:
        Worker(transport, WorkerState(transport, own_data)).serve()
        transport.close()
    except BaseException as error:
        report = f"Rank {transport.rank} failed.\n{traceback.format_exc()}"
        print(report, file=sys.stderr, flush=True)
        if machine.ulfm_enabled() and isinstance(error, OSError | MemoryError):
            os.kill(os.getpid(), signal.SIGKILL)  # the root decides whether to continue without it
        shutdown.abort(1)
    _finalize_worker()


class LauncherRanks:
    """Rank 0's handle on the launcher's ranks, which serve one cluster after another."""

    def __init__(self, transport: "MPITransport") -> None:
        from crjax.runtime.root import Root

        self._transport = transport
        self.root: Root = Root(transport)
        self._in_use, self._reusable = False, True

    def acquire(self) -> None:
        """Reserve the ranks for a new cluster."""
        if self._in_use:
            raise InputError(
                "The launcher's ranks are taken, by a cluster that is open or was interrupted "
                "in mid-round. Close it, or start the job again."
            )
        self._in_use = True
        exit_status.stop_tracing()

    def close(self, reusable: bool) -> None:
        """Release the ranks. They are not `reusable` if an exception left their state unknown."""
        self._reusable = False  # until the end, in case this call is interrupted too
        if exit_status.needs_tracing() and (
            not reusable or self._transport.dead or not self._stop_workers()
        ):
            exit_status.trace_system_exit()  # `shut_down` will probably have to abort
        self._in_use, self._reusable = not reusable, reusable

    def shut_down(self, status: int | None) -> None:
        """End the other ranks, so that the job ends with this program's `status`."""
        from mpi4py import MPI

        shutdown.flush()
        clock = AwakeClock()
        while clock.seconds() < GRACE_SECONDS and self._reusable and not self._transport.dead:
            if self._stop_workers():
                shutdown.set_kill_timer(SAVE_SECONDS)  # in case a rank freezes at the very end
                self.root.release_workers()
                MPI.Finalize()
                shutdown.set_kill_timer(0)
                return
        # A frozen or dead rank would never reach MPI_Finalize.
        if not machine.ulfm_enabled():
            shutdown.abort(status)
        status = shutdown.status_or_failure(status)
        self.root.terminate_workers()  # under ULFM, an abort would wait for the frozen ranks
        os._exit(status)

    def _stop_workers(self) -> bool:
        """End the current job, and wait briefly. Returns whether every worker is now idle."""
        from crjax.runtime.replies import Waiting

        self.root.open(heal=False)
        with suppress(RunError):
            started = not isinstance(self.root.processes(), Waiting)
            return started and not (self.root.stop() or self.root.finish_uploads())
        return False


_connected: list[LauncherRanks] = []  # at most one


def launcher_ranks(timeout_seconds: float = 0) -> LauncherRanks:
    """Rank 0's handle on the other ranks. The first call waits for them to reach a `Cluster`."""
    if not _connected:
        shutdown.set_exit_handler(_release_waiting_workers)
        machine.limit_threads()
        if warning := machine.idle_cores_warning():
            log.warning(warning)
        with _start_deadline(min(max(timeout_seconds, shutdown.MIN_START_SECONDS), 1e8)):
            try:
                _connected.append(LauncherRanks(connect()))
            except KeyboardInterrupt:
                shutdown.set_exit_handler(shutdown.abort)  # the ranks may be half connected
                raise
        shutdown.set_exit_handler(_connected[0].shut_down)
        _save_and_die_with_launcher()
    return _connected[0]


def _save_and_die_with_launcher() -> None:
    """When the launcher ends, send this rank SIGTERM, and SIGKILL once it has had time to save.

    Open MPI's launcher exits without signalling its ranks when it loses a host.
    """
    launcher = os.getppid()

    def kill_later() -> None:
        while os.getppid() == launcher:
            time.sleep(1)
        time.sleep(SAVE_SECONDS)
        os.kill(os.getpid(), signal.SIGKILL)

    in_daemon_thread(kill_later)
    machine.die_with_launcher(by=signal.SIGTERM)


def on_workers(call: Callable[[], object]) -> None:
    """Have every worker make this call between two rounds. Benchmarks run their baselines so."""
    root, world = launcher_ranks().root, machine.world_rank()
    assert world
    root.upload(list(range(1, world.size)), pickle.dumps(call))
    while root.finish_uploads():
        pass


def _finalize_worker() -> NoReturn:
    """End a worker's process without running the rest of the script, which is for rank 0 alone."""
    from mpi4py import MPI

    sys.stdout.flush()
    sys.stderr.flush()
    MPI.Finalize()
    if machine.launcher() != machine.OPEN_MPI:
        # MPICH signs off from its launcher in a C exit handler. Without that, the launcher would
        # kill rank 0 and report success.
        shutdown.set_kill_timer(SAVE_SECONDS)
        ctypes.PyDLL(None).exit(0)
    os._exit(0)


def _release_waiting_workers(status: int | None) -> None:
    """The exit handler of a rank 0 that never connected to its workers.

    They wait inside MPI, and only there can they be told to exit. Open MPI's launcher would end
    them after a failure, but it may crash if one of them is just connecting to it.
    """
    shutdown.flush()
    shutdown.set_kill_timer(shutdown.MIN_START_SECONDS)
    from mpi4py import MPI

    shutdown.announce_exit()
    MPI.Finalize()
    shutdown.set_kill_timer(0)


@contextmanager
def _start_deadline(seconds: float) -> Iterator[None]:
    """End the job if the block takes longer, since MPI would wait for a missing rank for ever."""
    ended = threading.Event()

    def watch() -> None:
        if not wait_awake(ended.wait, seconds):
            _give_up(seconds)

    in_daemon_thread(watch)
    if "mpi4py.MPI" not in sys.modules:  # MPI_Init holds the GIL, so that no Python thread runs
        faulthandler.dump_traceback_later(seconds + SAVE_SECONDS, exit=True, file=2)
    try:
        yield
    finally:
        faulthandler.cancel_dump_traceback_later()
        ended.set()


def _give_up(seconds: float) -> None:
    print(
        f"error: Some ranks have not come to their Cluster in {seconds:.0f} s. Every rank must run "
        "the script that far; timeout_seconds allows for longer.",
        file=sys.stderr,
    )
    shutdown.flush()
    machine.unlink_shared_memory()
    os._exit(1)
