"""How a rank starts MPI and meets the others, and how a worker's process runs and ends."""

import ctypes
import faulthandler
import itertools
import math
import os
import signal
import sys
import time
import traceback
from collections.abc import Callable
from typing import TYPE_CHECKING, NoReturn

from crjax.errors import InputError, RunError
from crjax.host import compile_cache, machine
from crjax.host.awake_clock import AwakeClock
from crjax.host.gpus import take_gpus
from crjax.launch import shutdown

if TYPE_CHECKING:
    from mpi4py import MPI

    from crjax.runtime.mpi_transport import MPITransport

SAVE_SECONDS = 20  # how long rank 0 may take to save a checkpoint after a signal
GRACE_SECONDS = 3.0  # how long the end of a run waits for ranks that lag
LOOKUP_SECONDS = 0.1  # how often a waiting rank checks whether another has exited


def await_ranks(comm: "MPI.Intracomm", seconds: float = math.inf) -> int | None:
    """A barrier that ends if a rank exits instead. Returns that rank's number in the world.

    Rank 0 looks for the exit of any rank, and the others for that of rank 0.

    Raises:
        RunError: after `seconds`.
    """
    from mpi4py import MPI

    peers = [0] if comm.rank else range(1, comm.size)
    watched = itertools.cycle(comm.group.Translate_ranks(peers, MPI.COMM_WORLD.group))
    barrier, clock, lookups = comm.Ibarrier(), AwakeClock(), 1
    while not barrier.Test():
        time.sleep(0.001)
        if clock.seconds() > seconds:
            raise RunError(
                f"Some ranks have not come to their Cluster in {seconds:.0f} s. Every rank must "
                "run the script that far; timeout_seconds allows for longer."
            )
        if clock.seconds() > lookups * LOOKUP_SECONDS:
            lookups += 1
            if shutdown.has_exited(rank := next(watched)):
                return rank
    return None


def connect(
    on_connected: Callable[[], None] = lambda: None, seconds: float | None = None
) -> "MPITransport":
    """Start MPI, and wait for the other ranks. Each of these two may take `seconds`."""
    machine.die_with_launcher()
    world = _start_mpi(seconds)
    launched = machine.world_rank()
    if launched and launched.size != world.size:
        raise InputError(
            f"The launcher started {launched.size} ranks, but MPI sees {world.size}: the launcher "
            "belongs to another MPI than the one that mpi4py loaded. Use the mpirun beside "
            f"{sys.executable}, or point mpi4py at your site's MPI (see docs/install.md)."
        )
    shutdown.set_exit_handler(shutdown.abort_at_exit)  # the ranks may be left half connected
    exited = await_ranks(world, seconds or math.inf)
    if exited:
        raise RunError(
            f"Rank {exited} exited before it reached its Cluster. Every rank must run the script "
            "that far."
        )
    # Rank 0 broadcasts whether it needs the workers. It says no in `dismiss_workers`.
    if exited == 0 or not world.bcast(True):
        _finalize_worker()  # the job ends with the status of rank 0
    from crjax.runtime.mpi_transport import MPITransport

    transport = MPITransport()
    on_connected()
    machine.bind_to_core(transport.rank)
    return transport


def dismiss_workers() -> None:
    """On rank 0, in place of `connect`: have the workers that are waiting there exit."""
    from mpi4py import MPI

    if await_ranks(MPI.COMM_WORLD) is None:
        MPI.COMM_WORLD.bcast(False)
    else:
        shutdown.announce_exit()
    MPI.Finalize()


def serve_and_exit(
    own_data: object = None,
    on_connected: Callable[[], None] = lambda: None,
    share_cache: Callable[[], None] = compile_cache.share,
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

        take_gpus(machine.host_rank().rank)
        share_cache()
        transport = transport or connect(on_connected)
    except InputError:
        time.sleep(GRACE_SECONDS)  # rank 0 reports it, and must not be ended before it has
        os._exit(2)
    try:
        state = WorkerState(transport, own_data)
        Worker(transport, state, has_root_exited=lambda: shutdown.has_exited(0)).serve()
        transport.close()
    except BaseException as error:
        report = f"Rank {transport.rank} failed.\n{traceback.format_exc()}"
        print(report, file=sys.stderr, flush=True)
        if machine.ulfm_enabled() and isinstance(error, OSError | MemoryError):
            os.kill(os.getpid(), signal.SIGKILL)  # the root decides whether to continue without it
        shutdown.abort(1)
    _finalize_worker()


def _start_mpi(seconds: float | None) -> "MPI.Intracomm":
    """The world communicator. MPI_Init would wait for ever for a rank that does not come."""
    import mpi4py

    if machine.ulfm_enabled():
        mpi4py.rc.finalize = False  # a job with dead ranks ends without it
    if seconds:  # MPI_Init holds the GIL, so that no Python thread could keep the time
        faulthandler.dump_traceback_later(seconds, exit=True, file=2)
    from mpi4py import MPI

    if seconds:
        faulthandler.cancel_dump_traceback_later()
    return MPI.COMM_WORLD


def _finalize_worker() -> NoReturn:
    """End a worker's process without running the rest of the script, which is for rank 0 alone."""
    from mpi4py import MPI

    shutdown.flush()
    MPI.Finalize()
    if machine.launcher() != machine.OPEN_MPI:
        # MPICH signs off from its launcher in a C exit handler. Without that, the launcher would
        # kill rank 0 and report success.
        shutdown.set_kill_timer(SAVE_SECONDS)
        ctypes.PyDLL(None).exit(0)
    os._exit(0)
